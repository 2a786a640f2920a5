# Each target does its own set-up, in .venv and target. It needs only Python and Rust.

PYTHON ?= python3
VENV := $(CURDIR)/.venv
export PATH := $(VENV)/bin:$(PATH)
PIP := $(VENV)/bin/python -m pip --disable-pip-version-check

# Cargo merges the features of the packages that it is asked for. Asking for all of them each time
# lets everything here share one optimised build of the crate. Cargo chooses its own job count.
CARGO := MAKEFLAGS= cargo
EVERYTHING := --release --workspace --locked
export PYO3_PYTHON := $(VENV)/bin/python
export PYO3_BUILD_EXTENSION_MODULE := 1

.PHONY: demo test setup test-rust test-python lint compile editable clean

demo:
	$(MAKE) -j2 compile .venv/has-dependencies
	$(MAKE) editable
	$(VENV)/bin/wsrs demo -o demo-output

test: setup
	$(MAKE) test-rust
	$(MAKE) test-python

# Downloads while it compiles.
setup:
	$(MAKE) -j2 compile .venv/has-tools
	$(MAKE) editable

test-rust: .venv/pyvenv.cfg
	$(CARGO) test $(EVERYTHING)

test-python:
	$(VENV)/bin/pytest --numprocesses=auto --maxprocesses=8 --dist=worksteal

lint: .venv/has-tools
	$(VENV)/bin/ruff check
	$(VENV)/bin/ruff format --check
	$(CARGO) fmt --all --check
	$(VENV)/bin/mypy
	$(CARGO) clippy $(EVERYTHING) --all-targets -- --deny warnings

compile: .venv/pyvenv.cfg
	$(CARGO) build $(EVERYTHING)

editable: .venv/has-dependencies
	MAKEFLAGS= $(PIP) install --quiet --no-deps --no-build-isolation --editable .

.venv/pyvenv.cfg:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo 'wsrs needs Python 3.11 or later; name one, as in make PYTHON=python3.12'; exit 1; }
	$(PYTHON) -m venv .venv

# pip cannot install a project's requirements without first building the project.
define install_requirements
	$(VENV)/bin/python .ci/requirements.py $(1) > $@.txt
	$(PIP) install --quiet --requirement $@.txt
	mv $@.txt $@
endef

.venv/has-dependencies: pyproject.toml .venv/pyvenv.cfg
	$(call install_requirements)

.venv/has-tools: .venv/has-dependencies
	$(call install_requirements,clean dask test lint)

clean:
	rm -rf .venv target dist demo-output python/wsrs/_core.*.so
