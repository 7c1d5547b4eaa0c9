# Every target builds what it needs in $(VENV). To choose the interpreter:
#   make test PYTHON=python3.12 VENV=.venv-3.12
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# FLOORS=1 installs each library at its lower bound in pyproject.toml, which needs Python 3.11.
CONSTRAINTS := $(if $(FLOORS),$(VENV)/floors.txt)

.DELETE_ON_ERROR:
.PHONY: demo test test-all lint docs bench

demo: $(VENV)/.has-plots
	$(BIN)/python examples/ais.py

test: $(VENV)/.has-test
	$(BIN)/python -m pytest -m "not slow" $(ARGS)

test-all: $(VENV)/.has-test
	$(BIN)/python -m pytest $(ARGS)

# mypy reads the optional dependencies too, so this needs the test environment.
lint: $(VENV)/.has-test $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --cache-dir $(VENV)/mypy-cache

SITE ?= site
docs: $(VENV)/.has-docs
	$(BIN)/mkdocs build --strict --site-dir $(SITE)

bench: $(VENV)/.has-plots
	$(BIN)/python -m benchmarks $(ARGS)

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed: run make with PYTHON=/path/to/python")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/floors.txt: pyproject.toml .ci/floors.py | $(BIN)/pip
	$(BIN)/python .ci/floors.py > $@

# One stamp for each installed extra, renewed when the dependencies change.
$(VENV)/.has-%: pyproject.toml $(CONSTRAINTS) | $(BIN)/pip
	$(BIN)/python -m pip install --quiet $(addprefix --constraint ,$(CONSTRAINTS)) --editable ".[$*]"
	@touch $@
