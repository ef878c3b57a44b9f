PYTHON ?= python3
BIN := .venv/bin

# Modules are compiled as they are first imported, which is far quicker than compiling all on installing.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint

demo: .venv/.run
	$(BIN)/lhwr demo --out out/demo

# Two processes with one thread each finish sooner than one process with two.
test: .venv/.dev
	OMP_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist worksteal

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

.venv/.run: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile -c constraints.txt -e .
	touch $@

.venv/.dev: .venv/.run
	$(BIN)/pip install --quiet --no-compile -c constraints.txt -e '.[dev]'
	touch $@
