PYTHON ?= python3
BIN := .venv/bin

.PHONY: setup demo test lint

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

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
