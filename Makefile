VENV ?= .venv
PYTHON ?= python3
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal
PINS := torch==2.14.1 torchvision==0.29.1

.PHONY: demo test test-all lint quick docs

demo: $(VENV)/.cli
	$(BIN)/torchbm3d demo --force

test: $(VENV)/.dev
	$(MAKE) --no-print-directory --jobs 2 lint quick

test-all: test
	$(PYTEST) -m slow

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

quick: $(VENV)/.dev
	$(PYTEST) -m 'not slow'

docs: $(VENV)/.dev
	rm -rf build/docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs . build/docs

# A virtual environment with the extra that the stamp is named after.
$(VENV)/.%: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet $(PINS) --editable ".[$*]"
	touch $@
