PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint docs check-install bench studies

demo: $(VENV)/installed-base
	$(BIN)/python docs/demo.py

test: $(VENV)/installed-test
	PYTHONDONTWRITEBYTECODE= $(BIN)/python -m pytest -q -n auto --dist loadfile

lint: $(VENV)/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/installed-docs
	$(BIN)/sphinx-build -q -W --keep-going docs docs/_build

check-install: $(VENV)/installed-lint
	VENV=$(VENV) bash .ci/check-install wheel

# These two install nothing: they use the environment of `make demo` and the peers that they find.
bench:
	$(BIN)/python -m benchmarks speed

studies:
	$(BIN)/python -m benchmarks studies

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed-all: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[lint,docs,test]"
	touch $@ $(addprefix $(VENV)/installed-,base lint docs test)

$(VENV)/installed-%: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".$(if $(filter base,$*),,[$*])"
	touch $@
