PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt --editable

.PHONY: run test lint constraints

# Options go in ARGS: make run ARGS="--port 8080"
run: .venv/has-tvpfit
	$(BIN)/tvpfit serve --demo $(ARGS)

test: .venv/has-tools
	$(BIN)/pytest --numprocesses 2 --dist loadfile $(ARGS)

lint: .venv/has-tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Pins the newest versions that pyproject.toml allows, for every Python and system that it supports.
constraints: .venv/has-tools
	$(BIN)/uv pip compile pyproject.toml --extra dev --universal --python-version 3.11 --upgrade --quiet \
		--no-header --no-annotate --output-file constraints.txt

.venv/has-pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "tvpfit needs Python 3.11 or later; try: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	@touch $@

.venv/has-tvpfit: .venv/has-pip pyproject.toml constraints.txt
	@echo "Installing tvpfit into .venv; the first time, this takes a minute or two."
	$(INSTALL) '.[sbml]'
	@touch $@

.venv/has-tools: .venv/has-pip pyproject.toml constraints.txt
	@echo "Installing tvpfit and its test tools into .venv; the first time, this takes a few minutes."
	$(INSTALL) '.[dev]'
	@touch $@ .venv/has-tvpfit
