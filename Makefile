# Every target sets up its own virtual environment on first use.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet
# The tests run in parallel, so each worker gets one BLAS thread.
PYTEST := OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto

.PHONY: demo test test-oldest lint benchmarks format clean

demo: $(VENV)/.base
	$(BIN)/python examples/against_grid_search.py

test: $(VENV)/.with-test
	$(PYTEST)

test-oldest:
	POLARS_ALLOW_FORKING_THREAD=1 PIP_CONSTRAINT=$(CURDIR)/.ci/oldest.txt $(MAKE) test VENV=.venv-oldest

lint: $(VENV)/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# For example: make benchmarks ARGS="--data ~/data". It takes about an hour.
benchmarks: $(VENV)/.with-benchmarks
	$(BIN)/python benchmarks/speed.py --threads 1 $(ARGS)
	$(BIN)/python benchmarks/speed.py --threads -1 $(ARGS)
	$(BIN)/python benchmarks/words.py $(ARGS)
	$(BIN)/python benchmarks/backends.py $(ARGS)
	$(BIN)/python benchmarks/scale.py $(ARGS)

format: $(VENV)/.with-lint
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .

clean:
	rm -rf .venv .venv-oldest build dist skbilevel.egg-info

$(VENV)/.base: pyproject.toml .ci/oldest.txt
	$(PYTHON) -m venv $(VENV)
	$(PIP) -e .
	touch $@

$(VENV)/.with-%: $(VENV)/.base
	$(PIP) -e ".[$*]"
	touch $@
