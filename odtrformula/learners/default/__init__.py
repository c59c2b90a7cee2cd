"""The learners of the "auto" library."""
