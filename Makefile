PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow lint bench

demo: $(VENV)/.has-base
	$(BIN)/jaxdrift demo --report demo.html

test: $(VENV)/.has-test
	$(BIN)/pytest -q -n auto --maxprocesses 4

test-slow: $(VENV)/.has-test
	$(BIN)/pytest -q -n auto --maxprocesses 4 -m slow

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks.detectors

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e '.$(if $(filter base,$*),,[$*])'
	touch $@
