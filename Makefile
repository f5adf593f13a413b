PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test core-studies studies lowest newest lint notebooks check-notebooks figures docs bench install-check

demo: .venv/.runtime
	$(BIN)/hedojax demo

test: .venv/.dev
	$(BIN)/pytest -q -n 2 --dist loadfile -m "not slow"

# The long tests of errors, of the model and of saved fits, which nearly any change can break.
CORE_STUDIES := tests/inference/test_grid.py tests/demand/test_model.py tests/demand/test_saved.py

core-studies: .venv/.dev
	$(BIN)/pytest -q -n 2 --dist loadfile -m slow $(CORE_STUDIES)

studies: .venv/.dev
	$(BIN)/pytest -q -n 2 --dist loadfile -m slow $(addprefix --ignore=,$(CORE_STUDIES))

lowest:
	PYTHON=$(PYTHON) bash .ci/lowest-versions

newest:
	PYTHON=$(PYTHON) bash .ci/newest-versions

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

EXECUTE := PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/jupyter-execute

notebooks: .venv/.dev
	$(EXECUTE) --inplace notebooks/*.ipynb

check-notebooks: .venv/.dev
	$(EXECUTE) notebooks/*.ipynb

figures: .venv/.dev
	$(BIN)/python docs/refresh.py

docs: .venv/.dev
	$(BIN)/sphinx-build -q -W --keep-going -E docs build/docs

bench: .venv/.dev
	$(BIN)/python -m bench

install-check:
	PYTHON=$(PYTHON) bash .ci/install-check

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.runtime: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -qq -e .
	touch $@

.venv/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -qq -e ".[dev]"
	touch $@ .venv/.runtime
