PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: demo test quick lint compile docs benchmarks

demo: $(VENV)/.package
	$(BIN)/gpytorch-sde demo

# The cache is filled first, so that the test processes do not each compile.
test: $(VENV)/.dev
	$(MAKE) --jobs 2 compile lint docs
	$(PYTEST)

# Leaves out the tests that sample a posterior, train a network or start other processes.
quick: $(VENV)/.dev
	$(MAKE) --jobs 2 compile lint
	$(PYTEST) $(addprefix tests/,algebra compiled/test_sweeps.py data io operators kernels models release)

compile: $(VENV)/.package
	$(BIN)/gpytorch-sde compile

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

benchmarks: $(VENV)/.benchmarks
	for script in likelihood limits startup gp_models outputs exposures sites fits ages coherence neural catalogue reading; do \
		$(BIN)/python examples/benchmarks/$$script.py || exit; \
	done

$(VENV)/.package: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) torch
	$(INSTALL) --editable .
	touch $@

$(VENV)/.dev: $(VENV)/.package
	$(INSTALL) --editable '.[dev]'
	touch $@

# EzTao caps NumPy and SciPy below the pinned versions, and runs with them all the same.
$(VENV)/.benchmarks: $(VENV)/.dev
	$(INSTALL) --editable '.[benchmarks]'
	$(INSTALL) --no-deps eztao
	touch $@
