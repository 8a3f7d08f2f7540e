PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint

demo: .venv/plot
	$(BIN)/pyhf-mfc interval examples/workspace.json --seed 1

test: .venv/test
	$(BIN)/pytest

lint: .venv/test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# .venv/EXTRA marks an environment that has the package with that extra.
.venv/plot .venv/test: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[$(@F)]'
	touch $@
