PYTHON ?= python3
BIN = .venv/bin
# pip takes many minutes to reconcile the S3 client with its test server.
INSTALL = $(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python --editable

.PHONY: demo quick test test-oldest lint bench calibrate reference

$(BIN)/uv:
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet uv

.venv/.base: pyproject.toml | $(BIN)/uv
	$(INSTALL) .
	$(BIN)/python -m compileall -q bigglmm
	touch $@

.venv/.%: .venv/.base
	$(INSTALL) '.[$*]'
	touch $@

demo: .venv/.base
	$(BIN)/bigglmm demo

# Leaves out the tests that are marked slow, and takes two cases of each of the others.
quick: .venv/.test
	$(BIN)/pytest --numprocesses 2 --dist loadfile --quick

test: .venv/.test
	$(BIN)/pytest --numprocesses 2 --dist loadfile

# Every lower bound in pyproject.toml, as the exact version. PYTHON should be 3.11.
test-oldest: | $(BIN)/uv
	$(BIN)/uv venv --quiet --clear --seed --python $(PYTHON) .venv/oldest
	grep -oE '[a-z0-9]+(\[[a-z]+\])?>=[0-9a-z.]+' pyproject.toml | grep -v setuptools | sed 's/>=/==/' >.venv/oldest/pins.txt
	$(BIN)/uv pip install --quiet --compile-bytecode --python .venv/oldest/bin/python -r .venv/oldest/pins.txt -e '.[test]'
	.venv/oldest/bin/pytest --numprocesses 2 --dist loadfile

lint: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Needs Rscript with conda-forge's r-mgcv, r-lme4 and r-glmmtmb; 16 GB of memory for bam; 45 GB of disk for a billion rows.
bench: .venv/.bench
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.fields
	$(BIN)/python -m benchmarks.report
	$(BIN)/python -m benchmarks.scale billion

calibrate: .venv/.base
	$(BIN)/python -m benchmarks.calibrate

reference: .venv/.base
	$(BIN)/python docs/reference.py
