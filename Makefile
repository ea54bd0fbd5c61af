PYTHON ?= python3
BIN := .venv/bin

.PHONY: bench test lint

bench: .venv/core
	$(BIN)/layerbench run --profile quick

test: .venv/full
	$(BIN)/pytest

lint: .venv/full
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/basedpyright --pythonpath $(BIN)/python

.venv/core: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "layerbench needs Python 3.11+: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -c constraints.txt -e .
	@touch $@

.venv/full: .venv/core
	$(BIN)/pip install --quiet -c constraints.txt -e '.[dev,peers,dask,mosek,yfinance]'
	@touch $@
