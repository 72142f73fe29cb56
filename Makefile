# `make demo` and `make test` set up all that they need in .venv. They need Python 3.11 or later.

# The first of these that is new enough. Choose another with `make PYTHON=...`.
PYTHON ?= $(shell for python in python3 python3.14 python3.13 python3.12 python3.11 python; do \
	$$python -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null \
	&& echo $$python && break; done)
BIN := .venv/bin
# Two workers fill two cores, so more threads would only spin.
ONE_THREAD := OMP_NUM_THREADS=1 NPROC=1
# In their own order, the files of few but long tests do not come last.
PYTEST := $(ONE_THREAD) $(BIN)/python -m pytest -n 2 --dist loadfile --no-loadscope-reorder
QUICK ?= not slow and not long
# The newest JAX needs a newer Python than elvjax does.
NEWEST_PYTHON ?= python3.13

.PHONY: demo test test-all test-optimised test-newest lint clean

demo: .venv/.core
	$(BIN)/elvjax demo
	@echo; echo "For the elvjax command in this shell, run:  . $(BIN)/activate"

test: .venv/.test
	$(PYTEST) -m '$(QUICK)'

test-all: .venv/.test
	$(PYTEST) -m 'not heavy'
	XLA_LEVEL=1 $(PYTEST) -m heavy

# The published tables, compiled as a user's programs are.
test-optimised: .venv/.test
	XLA_FLAGS= $(ONE_THREAD) $(BIN)/python -m pytest -m 'optimised and not slow'

test-newest: .venv-newest/.test
	$(ONE_THREAD) .venv-newest/bin/python -m pytest -p no:cacheprovider -m 'smoke and not slow'

lint: .venv/.test .venv/.lint
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/pyright
	$(BIN)/lint-imports

clean:
	rm -rf .venv .venv-newest .jax_cache build dist *.egg-info

$(BIN)/pip:
	@test -n "$(PYTHON)" || { echo "elvjax needs Python 3.11 or later." >&2; exit 1; }
	$(PYTHON) -m venv .venv

.venv/.core: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	@touch $@

.venv/.test .venv/.lint: .venv/.%: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[$*]'
	@touch $@

.venv-newest/.test: pyproject.toml
	$(NEWEST_PYTHON) -m venv .venv-newest
	.venv-newest/bin/python -m pip install --quiet --disable-pip-version-check --upgrade \
		--no-compile jax jaxlib --editable '.[test]'
	@touch $@
