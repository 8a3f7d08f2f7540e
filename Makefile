PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-slow test-scripts lint

demo: .venv/plot
	$(BIN)/pyhf-mfc interval examples/workspace.json --seed 1

test: .venv/test
	$(PYTEST) -m 'not slow'

test-slow: .venv/test
	$(PYTEST) -m slow

test-scripts: .venv/test
	$(BIN)/python -m validation.tiny

lint: .venv/test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# .venv/EXTRA marks an environment that has the package with that extra.
.venv/plot .venv/test: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[$(@F)]'
	touch $@
