PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

.PHONY: run test test-all lint bench paper studies

run: $(VENV)/.installed
	$(BIN)/hstc sweep --out results/example

test: $(VENV)/.installed-dev
	$(PYTEST) -m "not optimised and not slow" --quick-compile
	$(PYTEST) -m "optimised and not slow"

test-all: test
	$(PYTEST) -m "slow and not optimised" --quick-compile
	$(PYTEST) -m "slow and optimised"

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.installed-dev
	$(BIN)/python -m benchmarks

paper: $(VENV)/.installed-dev
	$(BIN)/python -m experiments.paper

studies: $(VENV)/.installed-dev
	$(BIN)/python -m experiments.studies.sum_rate_policy
	$(BIN)/python -m experiments.studies.fair_policy
	$(BIN)/python -m experiments.studies.power_control

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "hstc_jax needs Python 3.11 or later: try make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@ $(VENV)/.installed
