VENV ?= .venv
PYTHON ?= python3
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal
PINS := torch==2.14.1 torchvision==0.29.1
# That of torch 2.9, the oldest that the package admits.
OLD_TRITON := $(abspath $(VENV))/triton-3.5.0

.PHONY: demo test test-all lint quick docs

demo: $(VENV)/.cli
	$(BIN)/torchbm3d demo --force

test: $(VENV)/.dev
	$(MAKE) --no-print-directory --jobs 2 lint quick

test-all: test $(OLD_TRITON)
	$(PYTEST) -m slow
	PYTHONPATH=$(OLD_TRITON) $(PYTEST) tests/backends -k triton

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

$(OLD_TRITON): | $(VENV)/.dev
	$(BIN)/pip install --quiet --no-deps --target $@ $(subst -,==,$(@F))
