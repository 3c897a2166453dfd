PYTHON ?= python3
VENV ?= .venv
CONSTRAINTS ?= constraints.txt
BIN := $(VENV)/bin
CORE := $(wildcard torch_oasis/_native/src/*)

.PHONY: demo test test-oldest test-newest sanitize test-install lint docs benchmark

demo: $(VENV)/with-sklearn
	$(BIN)/torch-oasis demo

# make test ARGS="--device cuda"
test: $(VENV)/with-test
	$(BIN)/pytest -n 2 --dist loadfile $(ARGS)

test-oldest test-newest: test-%:
	$(MAKE) test VENV=.venv-$* CONSTRAINTS=constraints-$*.txt

sanitize: $(VENV)/with-test
	bash .ci/sanitize $(BIN)/python

test-install: $(VENV)/with-test $(VENV)/with-lint
	bash .ci/install $(BIN)/python

lint: $(VENV)/with-test $(VENV)/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/clang-format --dry-run --Werror $(CORE) benchmarks/*.cpp
	$(BIN)/mypy

docs: $(VENV)/with-test $(VENV)/with-docs
	$(BIN)/mkdocs build --strict

# make benchmark NAME=speed DATA=folder
NAME ?= speed
benchmark: $(VENV)/with-benchmarks
	$(BIN)/python -m benchmarks.$(NAME) --data "$(DATA)" $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/with-%: pyproject.toml setup.py $(CORE) $(CONSTRAINTS) | $(BIN)/python
	$(BIN)/pip install --quiet -c $(CONSTRAINTS) -e ".[$*]"
	@touch $@
