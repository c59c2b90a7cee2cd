# Every target builds its own environment, from Python 3.11 or later and pip.
PYTHON ?= python3
VENV ?= .venv
BAYES_VENV ?= .venv-bayes
PYTMLE_VENV ?= .venv-pytmle
PYSEQTARGET_VENV ?= .venv-pyseqtarget
LOWEST_VENV ?= .venv-lowest
RUN = $(VENV)/bin/python

.PHONY: docs outputs example examples example-bayes test test-lowest test-bayes lint paper validate validate-bayes bench bench-learners validate-cohort validate-best-possible bench-cohort

example: $(VENV)/.examples
	$(RUN) examples/rossi.py

examples: example
	$(RUN) examples/colon.py
	$(RUN) examples/thornton_hiv.py
	$(RUN) examples/nhefs.py
	$(RUN) examples/stages.py
	$(RUN) examples/heart.py

test: $(VENV)/.test
	$(RUN) -m pytest -q -n auto --maxprocesses 4 --dist loadfile

# The pages quote figures from current versions, and dask is not part of the core.
test-lowest: $(LOWEST_VENV)/installed
	$(LOWEST_VENV)/bin/python -m pytest -q -n auto --maxprocesses 4 --dist loadfile \
		-k "not test_docs and not test_examples and not dask"

lint: $(VENV)/.lint
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy
	$(VENV)/bin/lint-imports --no-cache

# Any warning fails the build, and a broken link is one.
docs: $(VENV)/.docs
	$(RUN) -m sphinx --fail-on-warning --fresh-env --quiet --conf-dir docs . build/docs

# Runs the pages that show output, and rewrites that output and their figures.
outputs: $(VENV)/.examples
	$(RUN) tests/doc_pages.py

paper: $(VENV)/.examples
	$(RUN) examples/paper/rebuild.py

validate: $(VENV)/.examples
	$(RUN) tests/benchmarks/personalising.py
	$(RUN) tests/benchmarks/false_verdicts.py
	$(RUN) tests/benchmarks/validation.py
	$(RUN) tests/benchmarks/censoring.py
	$(RUN) tests/benchmarks/exact_times.py
	$(RUN) tests/benchmarks/stages.py
	$(RUN) tests/benchmarks/explaining.py

bench: $(VENV)/acic $(PYTMLE_VENV)/installed
	$(RUN) tests/benchmarks/speed.py
	$(RUN) tests/benchmarks/against_release.py
	$(RUN) tests/benchmarks/censored_against_release.py
	$(RUN) tests/benchmarks/scaling.py
	$(RUN) tests/benchmarks/staged_speed.py
	$(RUN) tests/benchmarks/censored_speed.py --pytmle $(PYTMLE_VENV)/bin/python

validate-best-possible: $(VENV)/.examples
	$(RUN) tests/benchmarks/best_possible.py

validate-cohort: $(VENV)/.examples
	$(RUN) tests/benchmarks/cohort_coverage.py

bench-cohort: $(VENV)/.examples $(PYSEQTARGET_VENV)/installed
	$(RUN) tests/benchmarks/cohort_speed.py --pyseqtarget $(PYSEQTARGET_VENV)/bin/python

bench-learners: $(VENV)/acic
	$(RUN) tests/benchmarks/regret.py --n-jobs -1
	$(RUN) tests/benchmarks/acic.py --n-jobs -1
	$(RUN) tests/benchmarks/learner_accuracy.py
	$(RUN) tests/benchmarks/confounding.py power

# Only causallib's data files are read, and its code would hold pandas back.
$(VENV)/acic: $(VENV)/.bench
	$(RUN) -m pip install --quiet --no-deps "causallib>=0.10"
	touch $@

$(PYTMLE_VENV)/installed:
	$(PYTHON) -m venv $(PYTMLE_VENV)
	$(PYTMLE_VENV)/bin/python -m pip install --quiet "pytmle>=0.6"
	touch $@

$(PYSEQTARGET_VENV)/installed:
	$(PYTHON) -m venv $(PYSEQTARGET_VENV)
	$(PYSEQTARGET_VENV)/bin/python -m pip install --quiet "pySEQTarget==0.14.3"
	touch $@

# PyMC holds some shared packages back, so it gets an environment of its own.
example-bayes: $(BAYES_VENV)/installed
	$(BAYES_VENV)/bin/python examples/rossi_bayes.py

test-bayes: $(BAYES_VENV)/installed
	$(BAYES_VENV)/bin/python -m pytest -q tests/bayes/test_samplers.py

validate-bayes: $(BAYES_VENV)/installed
	$(BAYES_VENV)/bin/python tests/benchmarks/posterior_coverage.py

$(BAYES_VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(BAYES_VENV)
	$(BAYES_VENV)/bin/python -m pip install --quiet --editable ".[bayes,examples]" pytest
	touch $@

# Each dependency at its floor in pyproject.toml. The floors have wheels for Python 3.11 and 3.12.
$(LOWEST_VENV)/installed: pyproject.toml
	$(PYTHON) -m venv --clear $(LOWEST_VENV)
	$(LOWEST_VENV)/bin/python -m pip install --quiet uv
	$(LOWEST_VENV)/bin/python -m uv pip install --quiet --resolution lowest-direct \
		--requirements pyproject.toml --extra test --editable .
	touch $@

$(VENV)/pyvenv.cfg:
	$(PYTHON) -m venv $(VENV)

.PRECIOUS: $(VENV)/.%
$(VENV)/.%: pyproject.toml | $(VENV)/pyvenv.cfg
	$(RUN) -m pip install --quiet --editable ".[$*]"
	touch $@
