PYTHON ?= python3
BIN := .venv/bin
NICE :=
PYTEST := $(BIN)/pytest -q -n 2 --dist loadgroup --no-loadscope-reorder

.PHONY: run test test-slow test-all lint docs wheel check

run: .venv/.installed
	$(BIN)/dopf run local-feedback

test: .venv/.installed-dev
	$(PYTEST) -m "not slow"

test-slow: .venv/.installed-dev
	$(PYTEST) -m slow

test-all: test
	$(MAKE) test-slow

lint: .venv/.installed-dev
	$(NICE) $(BIN)/ruff check .
	$(NICE) $(BIN)/ruff format --check .
	$(NICE) $(BIN)/mypy
	$(NICE) $(BIN)/lint-imports

docs: .venv/.installed-dev
	$(NICE) $(BIN)/mkdocs build --quiet
	$(NICE) $(BIN)/python docs/tools/examples.py

wheel:
	$(NICE) $(PYTHON) .ci/check_wheel.py

# All at once, so that no core is ever idle. The tests have priority, and the rest fill their gaps.
check:
	$(MAKE) --jobs --keep-going NICE="nice -n 19" test-all lint docs wheel

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@ .venv/.installed
