PYTHON ?= python3
BIN := .venv/bin
SEEDS ?= 1000
FIRST_SEED ?= 0
BROKERS ?= 1
# Schemathesis needs newer versions than the lowest.
LOWEST_TESTS ?= tests/log tests/web tests/client --ignore tests/web/test_openapi.py

# Installs skip compiling to bytecode, which Python then does once for the modules that are used.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install demo test test-all test-lowest lint simulate kafka bench bench-quick clean

install: .venv/.installed

demo: .venv/.installed
	$(BIN)/helios demo $(DEMO_FLAGS)

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Kernels check no bounds, so the tests that reach them in-process run once more with checks compiled in.
test: lint
	NUMBA_BOUNDSCHECK=1 HELIOS_SIMULATOR_SEEDS=25 $(BIN)/pytest -q tests/kernels tests/tables tests/wire tests/simulator
	$(BIN)/pytest -q

test-all: .venv/.installed-pyg test

# The oldest version of each direct dependency that pyproject.toml allows, in an environment that is thrown away.
test-lowest:
	folder=$$(mktemp -d) && trap 'rm -rf "$$folder"' EXIT && $(PYTHON) -m venv "$$folder" && . "$$folder/bin/activate" && \
	pip install --quiet uv && uv pip install --quiet --resolution lowest-direct --editable '.[onnx]' && \
	uv pip freeze --exclude-editable > "$$folder/lowest.txt" && \
	uv pip install --quiet --constraint "$$folder/lowest.txt" hypothesis pandas pytest pytest-timeout && \
	NUMBA_CACHE_DIR="$$folder/kernels" pytest -q $(LOWEST_TESTS)

simulate: .venv/.installed-dev
	$(BIN)/python -m tests.simulator --first $(FIRST_SEED) --seeds $(SEEDS)

kafka: .venv/.installed-dev
	$(BIN)/python -m tests.broker --brokers $(BROKERS)

bench: .venv/.installed-bench .venv/.installed-pyg
	$(BIN)/python -m load_tests.bench

bench-quick: .venv/.installed-bench
	$(BIN)/python -m load_tests.bench --quick

clean:
	rm -rf .venv dist .cache .hypothesis .*_cache

$(BIN)/python:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Helios needs Python 3.11 or later: make PYTHON=python3.11 ...")'
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable .
	touch $@

.venv/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[dev,onnx,$*]'
	touch $@ .venv/.installed
