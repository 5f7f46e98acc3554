PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test lint notebooks paper-quick

run: .venv/.core
	$(BIN)/cedagp run rastrigin --method ceda-gp --seeds 20

test: .venv/.dev
	$(BIN)/pytest -q -n 2 --dist loadgroup --no-loadscope-reorder

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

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
