VENV ?= .venv
PYTHON ?= python3
BIN := $(VENV)/bin
PINS := torch==2.14.1 torchvision==0.29.1

.PHONY: demo test

demo: $(VENV)/.cli
	$(BIN)/torchbm3d demo --force

# Or glibc hands large tensors back to the system, and page faults take a tenth of the time.
test: export GLIBC_TUNABLES = glibc.malloc.mmap_threshold=1073741824:glibc.malloc.trim_threshold=1073741824
test: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

# A virtual environment with the extra that the stamp is named after.
$(VENV)/.%: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet $(PINS) --editable ".[$*]"
	touch $@
