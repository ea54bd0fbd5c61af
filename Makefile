PYTHON ?= python3
PINS ?= -c constraints.txt
GPU_OUT ?= runs/gpu
BIN := .venv/bin

.PHONY: bench plot gpu gpu-with test lint

bench: .venv/core
	$(BIN)/layerbench run --profile quick --layers mdfp,bpqp,cvxpylayers,cvxpylayers+defaults --sample-seconds 0.5 \
	  --intervals mdfp --against bpqp,cvxpylayers,cvxpylayers+defaults --budget-seconds 3 --tuning-seconds 30

plot: .venv/core
	$(BIN)/layerbench run --profile horizons --sample-seconds 0.2 --timeout 15 --oracle-timeout 120

# It uses PYTHON's own environment if that has layerbench, and then installs nothing.
gpu:
	@if $(PYTHON) -P -c 'import layerbench' 2>/dev/null; then $(MAKE) --no-print-directory gpu-with GPU_PYTHON=$(PYTHON); \
	elif command -v nvidia-smi >/dev/null; then $(MAKE) --no-print-directory .venv/cuda gpu-with GPU_PYTHON=$(BIN)/python; \
	else echo "make gpu needs a GPU, and this machine has no NVIDIA driver" >&2; exit 1; fi

gpu-with:
	@$(GPU_PYTHON) -c 'import sys, torch; sys.exit(0 if torch.cuda.is_available() else "make gpu needs a GPU, and PyTorch finds none")'
	$(GPU_PYTHON) -m pytest -q -m cuda --numprocesses 4 --benchmark-disable -o addopts= tests/cuda tests/speed
	$(GPU_PYTHON) -m layerbench run --profile gpu --sample-seconds 0.3 --timeout 20 --oracle-timeout 60 --skip-larger \
	  --tuning-seconds 0 --out $(GPU_OUT) $(GPU_FLAGS)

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

.venv/cuda: .venv/full
	$(BIN)/pip install --quiet $(PINS) -e '.[cuda]' nvidia-cuda-nvcc
	@touch $@
