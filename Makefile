PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest -q -n 2 --dist loadgroup --no-loadscope-reorder --max-worker-restart 0

.PHONY: run test test-slow lint docs notebooks check-experiments paper-quick

run: .venv/.core
	$(BIN)/cedagp run rastrigin --method ceda-gp --seeds 20 --vectorize

test: .venv/.dev
	$(PYTEST) -m "not slow"

test-slow: .venv/.dev
	$(PYTEST) -m slow

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/.dev
	$(BIN)/sphinx-build -q -E --fail-on-warning -c docs -d build/sphinx . build/site

check-experiments: .venv/.dev
	$(BIN)/pytest -q -n 2 experiments/checks

notebooks: .venv/.dev
	$(BIN)/python notebooks/execute.py

paper-quick: .venv/.dev
	$(BIN)/python -m experiments.paper --quick

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

.venv/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[dev]"
	touch $@
