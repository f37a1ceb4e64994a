PYTHON ?= python3
BIN := .venv/bin
export PATH := $(CURDIR)/$(BIN):$(PATH)

.PHONY: demo test lint export docs check-docs faults
.PHONY: accuracy random_designs designs reports survival experiments targets coverage utility audit bench cluster studies stroke planning

demo: .venv/.runtime
	@$(BIN)/dpate demo

test: lint
	$(BIN)/pytest -n 2 --dist worksteal

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

export: .venv/.dev
	$(BIN)/python -m tools.readme
	$(BIN)/nbdev_clean
	$(BIN)/python -m tools.export

docs: .venv/.docs
	$(BIN)/python -m tools.docs

check-docs: docs
	$(BIN)/python -m tools.check_site $(ARGS)

faults: .venv/.dev
	$(BIN)/python -m tools.faults $(ARGS)

# Long runs, which store their results in nbs/evidence/results. ARGS=--help lists each one's flags.
experiments: .venv/.dev
	$(BIN)/python -m benchmarks.paper $(ARGS)

bench: .venv/.dev
	$(BIN)/python -m benchmarks.speed $(ARGS)

accuracy survival: .venv/.dev
	$(BIN)/python -m benchmarks.$@ $(if $(DATA),"$(DATA)") $(ARGS)

designs: .venv/.dev
	$(BIN)/python -m benchmarks.designs $(if $(DATA),--data "$(DATA)") $(ARGS)

random_designs targets coverage utility audit cluster: .venv/.dev
	$(BIN)/python -m benchmarks.$@ $(ARGS)

studies stroke planning reports: .venv/.dev
	$(if $(DATA),,$(error Name the folder that holds the studies' CSV files: make $@ DATA=FOLDER))
	$(BIN)/python -m benchmarks.$@ "$(DATA)" $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.runtime: settings.ini setup.py | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

.venv/.docs: settings.ini setup.py | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[docs]'
	@touch $@ .venv/.runtime

.venv/.dev: settings.ini setup.py | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev,docs,dask,econml,formats]'
	@touch $@ .venv/.runtime .venv/.docs
