PYTHON ?= python3
BIN := .venv/bin
# Speed first. Choose others with `make bench BENCHMARKS=benchmarks/links.py`.
BENCHMARKS ?= benchmarks/speed.py $(filter-out benchmarks/speed.py benchmarks/baseline.py,$(sort $(wildcard benchmarks/*.py)))

# Modules are compiled when first imported, not all at installation. Without that cache, every process that a test
# starts would compile numpy and scipy again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint bench

demo: .venv/.installed
	$(BIN)/rishil demo

test: .venv/.dev
	$(BIN)/pytest -n 2 --dist worksteal -m "not slow"

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.dev
	$(BIN)/pip install -q --no-compile -e ".[bench]"
	@status=0; for script in $(BENCHMARKS); do echo "== $$script"; $(BIN)/python $$script || status=1; done; exit $$status

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q --no-compile -e .
	touch $@

.venv/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q --no-compile -e ".[dev]"
	touch $@ .venv/.installed
