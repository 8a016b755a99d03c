PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint bench clean

demo: .venv/.base
	$(BIN)/qddc demo

test: .venv/.test .venv/esphome
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --dist worksteal

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/.bench .venv/esphome
	$(BIN)/python -m benchmarks

clean:
	rm -rf .venv build dist .mypy_cache .pytest_cache .ruff_cache

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	$(BIN)/python -m compileall -q qddc_hil
	touch $@

# Only the C++ of its PID is used. Its own requirements clash with ours, so it is kept apart.
.venv/esphome: | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-deps --no-compile --target $@ "esphome>=2026.6,<2026.7"

.venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[$*]"
	$(BIN)/python -m compileall -q qddc_hil
	touch $@
