# Every target sets up what it needs, in a virtual environment of its own.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow audit lint docs notebooks bench clean

demo: $(VENV)/.core
	@$(BIN)/python examples/eight_schools.py

# Most of a test's time is compilation, so the workers and both suites share what they compile.
PYTEST := OPENBLAS_NUM_THREADS=1 JAX_COMPILATION_CACHE_DIR="$(abspath $(VENV))/compiled" \
	JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS=0 $(BIN)/python -m pytest -n auto --dist worksteal

test: $(VENV)/.test
	$(PYTEST) -m "not slow and not audit"

test-slow: $(VENV)/.test
	$(PYTEST) -m "slow and not audit"

audit: $(VENV)/.test
	$(PYTEST) -m audit

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict
	@echo "The manual is in site/index.html"

notebooks: $(VENV)/.notebooks
	$(BIN)/jupyter lab notebooks

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks $(ONLY)

clean:
	rm -rf $(VENV) site .pytest_cache .mypy_cache .ruff_cache .hypothesis

$(VENV)/.core: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "stochax needs Python 3.11 or newer: name one, as in make PYTHON=python3.12")'
	@echo "Installing stochax and JAX into $(VENV)"
	@$(PYTHON) -m venv $(VENV)
	@$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	@touch $@

$(addprefix $(VENV)/.,test lint docs notebooks bench): $(VENV)/.%: $(VENV)/.core
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	@touch $@
