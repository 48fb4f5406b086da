PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint proof simulate install

demo: install
	$(BIN)/vsps demo $(ARGS)

test: .venv/.test
	$(BIN)/pytest -n 3 --dist worksteal $(ARGS)

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

proof: install
	cd benchmarks && ../$(BIN)/python -m proof $(ARGS)

simulate: install
	cd benchmarks && ../$(BIN)/python -m simulation $(ARGS)

install: .venv/.install

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "vsps needs Python 3.11 or later: set PYTHON=...")'
	$(PYTHON) -m venv .venv

.venv/.install: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	@touch $@

.venv/.test: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[test]'
	@touch $@ .venv/.install

.venv/.lint: .venv/.test
	$(BIN)/pip install --quiet --editable '.[lint]'
	@touch $@
