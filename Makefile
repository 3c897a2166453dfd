PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint docs benchmark

demo: $(VENV)/with-sklearn
	$(BIN)/torch-oasis demo

test: $(VENV)/with-test
	$(BIN)/pytest -n 2 --dist loadfile

lint: $(VENV)/with-test $(VENV)/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/with-test $(VENV)/with-docs
	$(BIN)/mkdocs build --strict

# make benchmark NAME=speed DATA=folder
NAME ?= speed
benchmark: $(VENV)/with-benchmarks
	$(BIN)/python -m benchmarks.$(NAME) --data "$(DATA)"

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/with-%: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install --quiet -c constraints.txt -e ".[$*]"
	@touch $@
