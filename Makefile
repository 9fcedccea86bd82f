PYTHON ?= python3
BIN := .venv/bin
SEEDS ?= 1000
FIRST_SEED ?= 0
BROKERS ?= 1
JOBS ?= 2
FUZZ_SECONDS ?= 120
DAMAGE_ROUNDS ?= 20
PYTEST := $(BIN)/pytest -q --durations=15 -m 'not soak'

# These mostly wait for leases, timeouts and restarts, so they run beside the tests that compute.
FAILURE_TESTS := tests/failures
BROKER_TESTS := tests/replicated tests/log/kafka tests/upgrades
KERNEL_TESTS := tests/kernels tests/tables tests/wire tests/simulator
STORE_TESTS := tests/store tests/offline/test_graph.py tests/offline/test_traversal_cases.py
BOUNDS_TESTS := $(KERNEL_TESTS) $(STORE_TESTS)
# These run in one process and wait for nothing.
COMPUTING_TESTS := tests/simulator tests/embeddings tests/query tests/sampling_worker tests/schema \
	$(patsubst %,tests/offline/test_%.py,traversals traversal_statistics) \
	$(patsubst %,tests/pyg/test_%.py,convert embedding_refusals export export_embedding loader pagerank whole_graph)
SOURCE_TESTS := tests/sources/debezium tests/sources/test_init.py tests/sources/test_service.py
HTTP_TESTS := tests/web tests/serving_worker/http
# `make check` runs all but these.
SLOW_TESTS := $(FAILURE_TESTS) $(BROKER_TESTS) tests/cli tests/client tests/docker tests/docs tests/process \
	tests/pyg tests/real_graphs tests/serving_worker/console tests/serving_worker/traversals tests/offline/test_live.py \
	$(SOURCE_TESTS) tests/categories tests/embeddings/test_drift.py tests/embeddings/test_zoo_in_the_simulator.py \
	tests/serving_worker/embeddings $(patsubst %,tests/serving_worker/http/test_%.py,large_answers openapi waiting)
QUICK := $(PYTEST) -k 'not kafka' $(addprefix --ignore=,$(SLOW_TESTS))
FUZZED_TESTS = $(shell grep -rl --include='test_*.py' '^@fuzzed' tests)
# Schemathesis needs newer versions than the lowest.
LOWEST_TESTS ?= tests/kernels tests/process/test_compiling.py tests/log tests/client $(HTTP_TESTS) \
	--ignore=tests/serving_worker/http/test_openapi.py

# Installs skip compiling to bytecode, which Python then does once for the modules that are used.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install demo lint check check-kernels check-http check-rest
.PHONY: test test-failures test-brokers test-bounds test-computing test-rest test-all test-lowest
.PHONY: soak soak-unchecked soak-scenarios soak-damage soak-fuzzing simulate kafka bench bench-quick clean

install: .venv/.installed

demo: .venv/.installed
	$(BIN)/helios demo $(DEMO_FLAGS)

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

check: .venv/.installed-dev
	$(MAKE) -j$(JOBS) lint check-rest check-http check-kernels

check-kernels: .venv/.installed-dev
	HELIOS_SIMULATOR_SEEDS=10 $(QUICK) $(KERNEL_TESTS)

check-http: .venv/.installed-dev
	$(QUICK) $(HTTP_TESTS)

check-rest: .venv/.installed-dev
	$(QUICK) $(addprefix --ignore=,$(KERNEL_TESTS) $(HTTP_TESTS))

# The longest parts go first, so that both jobs end at about the same time. A third job slows the others by more.
test: .venv/.installed-dev
	$(MAKE) -j$(JOBS) --keep-going test-rest test-failures test-brokers test-computing test-bounds lint

test-failures: .venv/.installed-dev
	$(PYTEST) $(FAILURE_TESTS)

test-brokers: .venv/.installed-dev
	$(PYTEST) $(BROKER_TESTS)

test-rest: .venv/.installed-dev
	$(PYTEST) $(addprefix --ignore=,$(FAILURE_TESTS) $(BROKER_TESTS) $(BOUNDS_TESTS) $(COMPUTING_TESTS))

test-computing: .venv/.installed-dev
	$(PYTEST) $(COMPUTING_TESTS)

# Kernels check no bounds, so the tests that reach them in-process run with checks compiled in.
test-bounds: .venv/.installed-dev
	NUMBA_BOUNDSCHECK=1 HELIOS_SIMULATOR_SEEDS=25 $(PYTEST) $(BOUNDS_TESTS)

test-all: .venv/.installed-pyg test

soak: .venv/.installed-dev
	$(MAKE) -j$(JOBS) --keep-going soak-fuzzing simulate soak-damage soak-scenarios soak-unchecked

soak-unchecked: .venv/.installed-dev
	$(PYTEST) $(filter-out $(COMPUTING_TESTS),$(BOUNDS_TESTS))

soak-scenarios: .venv/.installed-dev
	$(PYTEST) -m soak

soak-damage: .venv/.installed-dev
	HELIOS_DAMAGE_ROUNDS=$(DAMAGE_ROUNDS) $(PYTEST) --timeout=0 tests/damage tests/serving_worker/cache/test_damage.py

soak-fuzzing: .venv/.installed-dev
	NUMBA_BOUNDSCHECK=1 HELIOS_FUZZ_SECONDS=$(FUZZ_SECONDS) $(PYTEST) -s --showlocals $(FUZZED_TESTS)

# The oldest version of each direct dependency that pyproject.toml allows, in an environment that is thrown away.
test-lowest:
	folder=$$(mktemp -d) && trap 'rm -rf "$$folder"' EXIT && $(PYTHON) -m venv "$$folder" && . "$$folder/bin/activate" && \
	pip install --quiet uv && uv pip install --quiet --resolution lowest-direct --editable '.[onnx]' && \
	uv pip freeze --exclude-editable > "$$folder/lowest.txt" && \
	uv pip install --quiet --constraint "$$folder/lowest.txt" hypothesis pandas pytest pytest-timeout scipy && \
	NUMBA_CACHE_DIR="$$folder/kernels" pytest -q $(LOWEST_TESTS)

simulate: .venv/.installed-dev
	$(BIN)/python -m tests.simulator --first $(FIRST_SEED) --seeds $(SEEDS) $(addprefix --models ,$(MODELS))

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
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[dev,avro,onnx,$*]'
	touch $@ .venv/.installed .venv/.installed-dev
