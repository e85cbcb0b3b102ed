# Each target makes the virtual environment that it needs, in .venv.
PYTHON ?= python3
BIN = .venv/bin
# One more than the cores, as many tests wait for a daemon in real time.
WORKERS ?= $(shell expr $$(nproc) + 1)

.PHONY: demo install test lint bench accuracy oldest

demo: install
	$(BIN)/bms demo $(ARGS)

install: .venv/.demo

test: .venv/.dev
	$(BIN)/pytest -n $(WORKERS) $(ARGS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.dev
	$(BIN)/python -m bench.ways
	$(BIN)/python -m bench.speed

accuracy: .venv/.dev
	$(BIN)/python -m bench.accuracy $(ARGS)

oldest: .venv/.dev
	$(BIN)/uv venv --quiet --clear .venv/oldest
	$(BIN)/uv pip install --quiet --python .venv/oldest --resolution lowest-direct --editable '.[alerts,demo,serial,mf4,parquet]'
	$(BIN)/uv pip install --quiet --python .venv/oldest --editable '.[dev]'
	.venv/oldest/bin/pytest -n auto $(ARGS)

# Debian's python3 lacks ensurepip until python3-venv is installed; then any pip can fill the environment.
$(BIN)/pip:
	$(PYTHON) -m venv .venv || { $(PYTHON) -m venv --clear --without-pip .venv \
	  && $(PYTHON) -m pip --python $(BIN)/python install pip; } \
	  || { echo "Python cannot make a virtual environment. Run: sudo apt install python3-venv" >&2; exit 1; }

.venv/.%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --editable '.[$*]'
	touch $@
