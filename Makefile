# demo, test and lint each do their own set-up, in .venv and target. They need Python and Rust.

PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip --disable-pip-version-check
TARGET := $(or $(CARGO_TARGET_DIR),target)
CBINDGEN := cbindgen --quiet --config rust/wsrs-c/cbindgen.toml rust/wsrs-c/src/lib.rs
HEADER := rust/wsrs-c/include/wsrs.h

# The build back end looks for maturin on the path, and cargo should choose its own job count.
BUILD := PATH="$(CURDIR)/$(BIN):$$PATH" MAKEFLAGS=
# Cargo merges the features of the packages that it is asked for. Asking for them all gives the
# extension's, so everything here shares one optimised build of the crate.
EVERYTHING := --release --workspace --locked

MAKEFLAGS += --no-print-directory
.DELETE_ON_ERROR:
.PHONY: demo test setup test-rust test-python lint header check-header pin clean
.PHONY: extension programs editable

# Each set-up downloads while it compiles.
demo:
	$(MAKE) -j2 extension .venv/has-dependencies
	$(MAKE) editable
	$(BIN)/wsrs demo -o demo-output

setup:
	$(MAKE) -j2 programs .venv/has-tools
	$(MAKE) editable

test: setup
	$(MAKE) test-rust
	$(MAKE) test-python

test-rust:
	$(BUILD) cargo test $(EVERYTHING)

# The workers fill the cores, so BLAS's own threads would only spin.
test-python:
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses=auto --maxprocesses=8 --dist=worksteal

# Not with --release: PyO3 is set up differently here, and the extension would be compiled again.
lint: .venv/has-tools
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	cargo fmt --all --check
	$(BIN)/mypy
	$(BUILD) cargo clippy --workspace --locked --all-targets -- --deny warnings
	$(BUILD) RUSTDOCFLAGS='--deny warnings' cargo doc --workspace --locked --no-deps

header:
	$(CBINDGEN) --output $(HEADER)

check-header:
	@$(CBINDGEN) | diff -ub $(HEADER) - || { echo 'The header is stale; run make header'; exit 1; }

# Accepts the public Python names and command-line flags as they are now.
pin: setup
	$(BIN)/python tests/test_public_interface.py

clean:
	rm -rf .venv target dist demo-output python/wsrs/_core.*.so

extension: .venv/has-maturin
	$(BUILD) maturin build --release --locked --interpreter $(BIN)/python

# The Rust tests, the examples and the C libraries. The Python tests read where they are.
programs: extension
	$(BUILD) cargo test $(EVERYTHING) --no-run --message-format=json-render-diagnostics \
		> "$(TARGET)/programs.jsonl"

editable: .venv/has-dependencies
	$(BUILD) $(PIP) install --quiet --no-deps --no-build-isolation --editable .

.venv/pyvenv.cfg:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo 'wsrs needs Python 3.11 or later; name one, as in make PYTHON=python3.12'; exit 1; }
	$(PYTHON) -m venv .venv

# pip cannot install a project's requirements without first building the project.
define install_requirements
	$(BIN)/python .ci/requirements.py $(1) > $@.txt
	$(PIP) install --quiet --requirement $@.txt
	@mv $@.txt $@
endef

.venv/has-maturin: pyproject.toml .venv/pyvenv.cfg
	@command -v cargo > /dev/null || { echo 'wsrs needs Rust: see https://rustup.rs'; exit 1; }
	$(call install_requirements,build)

.venv/has-dependencies: .venv/has-maturin
	$(call install_requirements,run)

.venv/has-tools: .venv/has-dependencies
	$(call install_requirements,dask jax test lint)
