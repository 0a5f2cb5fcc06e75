PYTHON ?= python3
BIN = .venv/bin

.PHONY: demo test lint bench calibrate

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	$(BIN)/python -m compileall -q bigglmm
	touch $@

.venv/.%: .venv/.base
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@

demo: .venv/.base
	$(BIN)/bigglmm demo

test: .venv/.test
	$(BIN)/pytest --numprocesses 2 --dist loadfile

lint: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Needs Debian's r-cran-mgcv, r-cran-lme4 and r-cran-glmmtmb, and 16 GB of memory for bam.
bench: .venv/.bench
	$(BIN)/python -m benchmarks.speed

calibrate: .venv/.base
	$(BIN)/python -m benchmarks.calibrate
