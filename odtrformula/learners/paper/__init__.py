"""The five flexible learners of the paper, each beside its compiled kernel."""
