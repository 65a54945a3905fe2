PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --constraint constraints.txt

.PHONY: demo docs test lint install wheel

demo: install
	$(BIN)/tomokit run --solver gan --repr hb -o runs/demo --force

# The tests use small arrays, so they run side by side with one thread each.
test: lint
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile

lint: .venv/.development
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

# Builds the manual into site/, and fails on any warning. The variable hides the theme's notice about its successor.
docs: .venv/.development
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

install: .venv/.installed

# Builds the wheel, installs it in a new environment outside the checkout, and runs every part there.
wheel: .venv/.development
	bash .ci/wheel

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "tomokit needs Python 3.11 or later. Try: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

.venv/.development: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable '.[dev]'
	touch .venv/.installed $@
