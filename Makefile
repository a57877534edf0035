PYTHON ?= python3
BIN := .venv/bin
# Three workers keep two cores busy, since many tests wait. Each takes whole files, in the order of tests/conftest.py.
WORKERS ?= 3
PYTEST := $(BIN)/pytest --numprocesses $(WORKERS) --dist loadfile --no-loadscope-reorder

.PHONY: setup demo test test-gpu lint check docs

setup: .venv/installed

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@

# A new folder each time, since a finished run is not trained again.
demo: setup
	$(BIN)/accelerate launch --config_file launch/cpu.yaml --num_processes 2 \
		-m pcn_dist train digits-local run.dir=runs/demo-$$(date +%Y%m%d-%H%M%S)

test: setup
	$(PYTEST)

# The tests that skip without a GPU, the doctor and the main benchmarks. All that they print goes into gpu-report.txt.
test-gpu: setup
	$(BIN)/python -m benchmarks.gpu_report

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# What to run before a commit. tests/conftest.py lists the slow tests.
check: lint
	$(PYTEST) -m 'not slow'

# mkdocstrings lays out the signatures with the ruff on PATH.
docs: setup
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/mkdocs build --strict
