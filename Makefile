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

# PAIRS, PICTURES and RAW name your own data in place of modelled scenes: see docs/speed.md.
bench: $(READY)
	$(BIN)/python benchmarks/quality.py $(if $(PAIRS),--pairs "$$PAIRS") $(if $(PICTURES),--pictures "$$PICTURES")
	$(BIN)/python benchmarks/speed.py $(if $(RAW),--raw "$$RAW")
	$(BIN)/python benchmarks/scaling.py
