PYTHON ?= python3
VENV ?= .venv
SEEDS ?= 0 2000
BIN := $(VENV)/bin

.PHONY: demo test test-slow test-all test-oldest differential lint bench results gpu-check

demo: $(VENV)/.installed
	$(BIN)/sweep demo

test: $(VENV)/.installed-test
	$(BIN)/pytest -q -n 2 --dist worksteal -m "not slow"

test-slow: $(VENV)/.installed-test
	$(BIN)/pytest -q -n 2 --dist worksteal -m slow

test-all: $(VENV)/.installed-test
	$(BIN)/pytest -q -n 2 --dist worksteal

# With the lowest version of each dependency that pyproject.toml admits.
test-oldest: | $(BIN)/python
	$(BIN)/python -m pip install -q uv
	$(BIN)/uv venv -q --clear --python $(BIN)/python $(VENV)/oldest
	$(BIN)/uv pip compile -q pyproject.toml --extra cluster --resolution lowest-direct -o $(VENV)/oldest/versions.txt
	$(BIN)/uv pip install -q --python $(VENV)/oldest -c $(VENV)/oldest/versions.txt -e ".[test]"
	$(VENV)/oldest/bin/pytest -q -n 2 --dist worksteal

differential: $(VENV)/.installed-test
	$(BIN)/python tests/differential.py $(SEEDS)

lint: $(VENV)/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: $(VENV)/.installed-bench
	$(BIN)/python benchmarks/run.py $(ONLY)

results: $(VENV)/.installed
	$(BIN)/python benchmarks/remake_results.py

# It needs NVIDIA's ptxas, but no GPU. The CUDA plugin gets an environment of its own.
gpu-check: | $(BIN)/python
	$(BIN)/python -m venv $(VENV)/gpu
	$(VENV)/gpu/bin/pip install -q -e ".[bench]" "jax[cuda13-local]"
	$(VENV)/gpu/bin/python tools/gpu_check.py $(ONLY)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
