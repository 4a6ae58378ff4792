PYTHON ?= python3
BIN := .venv/bin

.PHONY: lab check test docs benchmarks

lab: .venv/installed
	$(BIN)/jupyter lab $(LAB_OPTIONS) notebooks/01_five_minutes_to_a_brain_map.ipynb

check: TESTS = -m "not slow"
check: test

test: .venv/installed-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	OMP_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 4 $(TESTS)

docs: .venv/installed-dev
	$(BIN)/mkdocs build --strict

benchmarks: .venv/installed-dev
	$(BIN)/python -m benchmarks $(PAGES)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "meg_nb needs Python 3.11 or later. Try: make lab PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --editable .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --editable ".[dev]"
	touch $@ .venv/installed
