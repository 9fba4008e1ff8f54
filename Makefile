PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PANDAS2 := $(VENV)/pandas2

.PHONY: demo precompile test test-pandas2 lint docs check-install bench studies

demo: $(VENV)/installed-base
	$(BIN)/python docs/demo.py

precompile: $(VENV)/installed-base
	$(BIN)/python -c "import ordqr; ordqr.precompile()"

test: $(VENV)/installed-test
	PYTHONDONTWRITEBYTECODE= $(BIN)/python -m pytest -q -n auto --dist loadfile

# pandas 2 goes ahead of the environment's own on the path, so the compiled kernels are reused.
test-pandas2: export PYTHONPATH := $(abspath $(PANDAS2))
test-pandas2: $(VENV)/installed-test $(PANDAS2)/pandas
	$(BIN)/python -c "import pandas; assert pandas.__version__.startswith('2.'), pandas.__file__"
	PYTHONDONTWRITEBYTECODE= $(BIN)/python -m pytest -q -n auto --dist loadfile \
		tests/design tests/*/test_saving.py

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

$(PANDAS2)/pandas: | $(BIN)/python
	$(BIN)/python -m pip install -q --no-deps --target $(PANDAS2) pandas==2.3.3 pytz tzdata

$(VENV)/installed-all: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[lint,docs,test]"
	touch $@ $(addprefix $(VENV)/installed-,base lint docs test)

$(VENV)/installed-%: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".$(if $(filter base,$*),,[$*])"
	touch $@
