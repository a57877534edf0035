PYTHON ?= python3
BIN := .venv/bin

.PHONY: setup demo test test-gpu lint check docs

setup: .venv/installed

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@

# A new folder each time, since a finished run is not trained again.
demo: setup
	$(BIN)/accelerate launch --config_file launch/cpu.yaml --num_processes 2 \
		-m pcn_dist train digits run.dir=runs/demo-$$(date +%Y%m%d-%H%M%S)

test: setup
	$(BIN)/pytest --numprocesses 2 --dist loadgroup

# The tests that skip without a GPU, the doctor and the main benchmarks. All that they print goes into gpu-report.txt.
test-gpu: setup
	$(BIN)/python -m benchmarks.gpu_report

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# What to run before a commit. tests/conftest.py lists the slow tests.
check: lint
	$(BIN)/pytest --numprocesses 2 --dist loadgroup -m 'not slow'

# mkdocstrings lays out the signatures with the ruff on PATH.
docs: setup
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/mkdocs build --strict
