PYTHON ?= python3
BIN := .venv/bin

.PHONY: train sweep test lint install

train: install
	$(BIN)/python train.py optimizer=bb momentum=true $(ARGS)
ifndef ARGS
	@echo "Those are the thesis's settings. For a run that keeps most of its BB rates:"
	@echo "  $(BIN)/python train.py optimizer=bb_scaled"
endif

sweep: install
	$(BIN)/python train.py -m optimizer=sgd,bb momentum=false,true seed=0,1,2,3,4 $(ARGS)

test: install
	$(BIN)/python -m pytest -n 2 --dist worksteal $(ARGS)

lint: install
	$(BIN)/pip install --quiet -e ".[dev]"
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

install: .venv/.installed

.venv/.installed: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install -e ".[test]"
	touch $@
