PYTHON ?= python3
PINS ?= -c constraints.txt
BIN := .venv/bin

.PHONY: bench plot test lint

bench: .venv/core
	$(BIN)/layerbench run --profile quick

plot: .venv/core
	$(BIN)/layerbench run --profile horizons --sample-seconds 0.2 --timeout 15 --oracle-timeout 120

# An idle thread of one worker would otherwise spin on the core that the other needs.
test: .venv/full
	OMP_WAIT_POLICY=PASSIVE OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist worksteal

lint: .venv/full
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/basedpyright --pythonpath $(BIN)/python
	$(BIN)/check-jsonschema --builtin-schema vendor.github-workflows .github/workflows/*.yml docs/examples/project/workflow.yml

.venv/core: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "layerbench needs Python 3.11+: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet $(PINS) -e .
	@touch $@

.venv/full: .venv/core
	$(BIN)/pip install --quiet $(PINS) -e '.[dev,peers,dask,mosek,yfinance]'
	$(BIN)/pip install --quiet $(PINS) --no-deps qpth
	@touch $@
