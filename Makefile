PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --no-deps --no-compile
# The tests start many processes, and each would compile the libraries again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint bench install pins

demo: install
	$(BIN)/resest demo

# Faster than pip's own compiling: on all cores, and without the libraries' tests.
install: .venv/kernels
	$(BIN)/python -m compileall -qq -j 0 -x '/tests?/' .venv/lib || true

test: .venv/installed-dev .venv/kernels
	$(BIN)/pytest --numprocesses 2 --dist loadfile

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	mkdir -p build/mypy/resest
	for room in conf flows tasks; do ln -sfn ../../../$$room build/mypy/resest/$$room; done
	PYTHONPATH=build/mypy $(BIN)/lint-imports --no-cache --no-logo
	$(BIN)/mypy

bench: .venv/installed-dev .venv/kernels
	$(BIN)/python -m tests.benchmarks.run $(ONLY)

# Needs uv. Run it after changing the dependencies in pyproject.toml.
PIN := uv pip compile --quiet pyproject.toml --universal --python-version 3.11 --no-header --no-annotate
pins:
	$(PIN) --extra dev --output-file requirements-dev.txt
	$(PIN) --constraints requirements-dev.txt --output-file requirements.txt

.venv/installed: requirements.txt pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "resest needs Python 3.11 or newer: try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	@echo "Installing into .venv; this takes a few minutes."
	$(INSTALL) --requirement requirements.txt
	$(INSTALL) --editable .
	touch $@

.venv/kernels: .venv/installed
	$(BIN)/python -m resest_core.warm_up
	touch $@

.venv/installed-dev: .venv/installed requirements-dev.txt
	$(INSTALL) --requirement requirements-dev.txt
	touch $@
