PYTHON ?= python3
BIN := .venv/bin
FLOORS ?= .venv-floors

# A few minutes of tests that reach the dependencies' interfaces.
FLOOR_TESTS ?= tests/readers tests/design/formula tests/design/test_labels.py tests/plot tests/field \
	tests/support/test_modes.py tests/cli/test_usage.py tests/cli/test_other_commands.py \
	tests/embeddings/test_graphs.py tests/embeddings/test_tree_files.py \
	tests/local/test_layer.py tests/local/test_propagation.py tests/inference/test_averages.py \
	tests/model/test_fit.py tests/model/test_regressor.py tests/model/test_saving.py \
	tests/model/test_saved_labels.py tests/model/test_parallel.py

# Modules are compiled as they are first imported, which is far quicker than compiling all on installing.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo quick test test-floors lint

demo: .venv/.run
	$(BIN)/lhwr demo --out out/demo

# Two processes with one thread each finish sooner than one process with two.
test: .venv/.dev
	OMP_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist worksteal

quick: .venv/.dev
	OMP_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist worksteal -m "not slow"

# The oldest versions that pyproject.toml allows. On Linux, that torch is a download of several GB.
# Old releases call what their own dependencies have since deprecated, which Python does not show to users.
test-floors: $(FLOORS)/.floors
	OMP_NUM_THREADS=1 $(FLOORS)/bin/pytest -n 2 --dist worksteal -W ignore::DeprecationWarning $(FLOOR_TESTS)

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

# The oldest narwhals cannot read the categories of polars 2.
$(FLOORS)/.floors: pyproject.toml .ci/floors.py
	$(PYTHON) -m venv $(FLOORS)
	$(FLOORS)/bin/python .ci/floors.py > $(FLOORS)/floors.txt
	$(FLOORS)/bin/pip install --quiet --no-compile -r $(FLOORS)/floors.txt -e . pytest pytest-xdist hypothesis mpmath 'polars<2' igraph dendropy
	touch $@
