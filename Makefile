PYTHON ?= python3
BIN := .venv/bin
NEWEST_PYTHON := 3.14
# One BLAS thread for each test process: the matrices are small, and the cores are shared. And glibc
# keeps the memory that is freed, since on a virtual machine it is slow to get it back.
LEAN := OMP_NUM_THREADS=1 MALLOC_MMAP_THRESHOLD_=33554432 MALLOC_TRIM_THRESHOLD_=268435456
PYTEST := $(LEAN) $(BIN)/pytest -q
ON_ALL_CORES := -n auto --maxprocesses 8 --dist worksteal
SANITIZERS := -fsanitize=address,undefined -fno-sanitize-recover=all -D_GLIBCXX_ASSERTIONS -O0 -g1

.PHONY: demo test test-slow test-all test-xla test-newest sanitize cross-compile lint notebooks \
	gallery docs wheel bench benchmarks

demo: .venv/installed
	$(BIN)/cayley-jax cnot --out out

test: .venv/installed-test
	$(PYTEST) $(ON_ALL_CORES)

# A share of the slow tests, which the commit's hash draws. To repeat a draw, pass its DRAW.
test-slow: .venv/installed-slow
	DRAW=$(or $(DRAW),$(shell git rev-parse --short=12 HEAD),none) \
	$(PYTEST) $(ON_ALL_CORES) -m slow

test-all: .venv/installed-slow
	$(PYTEST) $(ON_ALL_CORES) -m ""

# The quick tests on a new Python from conda-forge, for which pip installs the newest JAX.
test-newest: .venv/installed-newest
	$(LEAN) .venv/newest/bin/python -m pytest -q $(ON_ALL_CORES)

# The other tests switch most of XLA's optimisations off, which users do not.
test-xla: .venv/installed-test
	TEST_WITH_XLA_DEFAULTS=1 $(PYTEST) $(ON_ALL_CORES) \
	tests/test_command.py tests/test_models.py tests/release tests/optimization/methods \
	tests/engines/test_agreement.py tests/systems/test_lindbladian.py

# GCC on Linux. Python is not instrumented, so the sanitiser's runtime is loaded ahead of it,
# and leaks are not looked for: the interpreter never frees everything.
sanitize: .venv/installed-test
	CAYLEY_JAX_CXXFLAGS="$(SANITIZERS)" ASAN_OPTIONS=detect_leaks=0 \
	LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
	$(PYTEST) --capture=sys tests/engines/test_kernel.py tests/engines/test_series.py

# Object files for ARM Linux and Apple silicon, where no test runs.
cross-compile: .venv/installed-zig
	PYTHONPATH=.venv/zig $(BIN)/python tests/engines/cross_compile.py

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright
	$(BIN)/clang-format --dry-run --Werror cayley_jax/engines/native/src/*

# To store their outputs: make notebooks ARGS=--save
notebooks: .venv/installed-dev
	$(LEAN) $(BIN)/python notebooks/run.py $(ARGS)

# Each script asserts its result, and a warning of the library's counts as a failure.
gallery: .venv/installed
	for script in gallery/*.py; do echo $$script && \
	$(LEAN) $(BIN)/python -W error::UserWarning $$script || exit 1; done

docs: .venv/installed-docs
	$(BIN)/mkdocs build --strict

# Builds dist/, and tries the wheel as a new user would: in an empty environment, with no cache.
wheel: .venv/installed-dev
	rm -rf dist
	$(BIN)/python -m build
	trial=$$(mktemp -d) && trap 'rm -rf "$$trial"' EXIT && unset PYTHONPATH && \
	$(BIN)/python -m venv "$$trial" && "$$trial/bin/pip" install --quiet dist/*.whl && \
	cd "$$trial" && CAYLEY_JAX_CACHE_DIR=cache bin/cayley-jax cnot --out out > report && \
	cat report && grep -q '^engine *native' report && ls lib/*/site-packages/cayley_jax/py.typed

# For a part of it: make bench ARGS="qubit chain --only native Dopri8"
bench: .venv/installed-bench
	$(BIN)/python benchmarks/speed.py $(ARGS)

benchmarks: bench
	$(BIN)/python benchmarks/designs.py
	$(BIN)/python benchmarks/default_call.py
	$(BIN)/python benchmarks/mesolve.py
	$(BIN)/python benchmarks/qft.py
	$(BIN)/python benchmarks/cores.py
	$(BIN)/python benchmarks/scaling.py
	$(BIN)/python benchmarks/startup.py
	$(BIN)/python benchmarks/memory.py
	$(BIN)/python benchmarks/example1.py
	$(BIN)/python benchmarks/example2.py
	$(BIN)/python benchmarks/laser.py
	$(BIN)/python benchmarks/splitting.py
	$(BIN)/python benchmarks/grids.py

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/installed-test: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[test]'
	touch $@ .venv/installed

# weylchamber asks for a NumPy that is too old for JAX, but works with a new one.
.venv/installed-slow: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[slow]'
	$(BIN)/pip install --quiet --no-deps weylchamber==0.6.0
	touch $@ .venv/installed .venv/installed-test

.venv/installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@ .venv/installed

.venv/installed-docs: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[docs]'
	touch $@ .venv/installed

.venv/installed-bench: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[bench]'
	touch $@ .venv/installed

# Apart from the rest, so that no test falls back on it.
.venv/installed-zig: | .venv/installed
	$(BIN)/pip install --quiet --upgrade --target .venv/zig ziglang
	touch $@

.venv/installed-newest: pyproject.toml | $(BIN)/pip
	micromamba create --quiet --yes --prefix "$(CURDIR)/.venv/newest" --channel conda-forge \
	python=$(NEWEST_PYTHON) pip
	.venv/newest/bin/python -m pip install --quiet --editable '.[test]'
	touch $@
