PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed

.PHONY: install demo test lint bench

install: $(READY)

$(READY): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@

demo: $(READY)
	$(BIN)/isp demo --out out/demo

test: $(READY)
	$(BIN)/python -m pytest

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# PAIRS names a folder of NAME_rgb and NAME_nir pictures; without it, scenes are modelled.
bench: $(READY)
	$(BIN)/python benchmarks/quality.py $(if $(PAIRS),"$(PAIRS)")
	$(BIN)/python benchmarks/speed.py
