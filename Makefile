PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/pip install --quiet --constraint constraints.txt
# Huge pages, and freed blocks kept for reuse, spare the tests most page faults. Only glibc reads it.
MALLOC := GLIBC_TUNABLES=glibc.malloc.hugetlb=1:glibc.malloc.trim_threshold=268435456:glibc.malloc.mmap_threshold=33554432
# Two workers with a thread each. A worker's dense references take up to 7 GB.
PYTEST := OMP_NUM_THREADS=1 $(MALLOC) $(BIN)/python -m pytest --numprocesses 2 --dist worksteal

.PHONY: demo test quick lint docs bench bench-all

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra, so that the demo does not wait for the test tools.
$(VENV)/installed-%: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) torch
	$(INSTALL) --editable ".[$*]"
	touch $@

demo: $(VENV)/installed-plot
	$(BIN)/python tutorials/demo.py

test: $(VENV)/installed-dev
	$(PYTEST)

quick: $(VENV)/installed-dev
	$(PYTEST) -m "not slow"

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/installed-docs
	$(BIN)/mkdocs build --strict

bench: $(VENV)/installed-bench
	$(BIN)/python -m benchmarks $(ARGS)

bench-all: $(VENV)/installed-bench
	$(BIN)/python -m benchmarks --all $(ARGS)
