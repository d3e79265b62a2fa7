PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable

.PHONY: demo test lint benchmark

demo: .venv/.train
	$(BIN)/cosim train --out figures/policy.safetensors
	$(BIN)/cosim reproduce cartpole --policy figures/policy.safetensors --out figures

test: .venv/.test
	$(BIN)/pytest --numprocesses 2 --dist worksteal

lint: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# gymnax brings JAX and its own limits on Gymnasium, so it gets a separate environment.
benchmark: .venv/.train .venv/peers/.installed
	$(BIN)/python benchmarks/speed.py --gymnax-python .venv/peers/bin/python
	$(BIN)/python benchmarks/against_release.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.train .venv/.test: .venv/.%: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) ".[$*]"
	touch $@

.venv/peers/.installed: benchmarks/requirements.txt | $(BIN)/python
	$(PYTHON) -m venv .venv/peers
	.venv/peers/bin/python -m pip install --quiet --requirement $<
	touch $@
