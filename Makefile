PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# uv is quicker, but only pip reads pip.conf, where a mirror may be set.
install = $(BIN)/uv pip install --python $(BIN)/python --compile-bytecode -c constraints.txt -e '$(1)' \
	|| $(BIN)/pip install -c constraints.txt -e '$(1)'

# Most of the tests' time is compilation. The other targets compile as users do.
QUICK_COMPILE := --xla_backend_optimization_level=1 --xla_cpu_use_fusion_emitters=false

.PHONY: demo test test-slow test-all test-newest lint docs wheel

demo: $(VENV)/.core
	$(BIN)/mfcbf demo

test: $(VENV)/.dev
	XLA_FLAGS='$(QUICK_COMPILE)' $(BIN)/pytest -n 2 --dist loadfile -m 'not slow'

test-slow: $(VENV)/.dev
	$(BIN)/pytest -n 2 --dist loadfile -m slow

test-newest: $(VENV)/.dev
	UV=$(abspath $(BIN)/uv) bash .ci/check-newest

test-all: $(VENV)/.dev
	$(BIN)/pytest -n 2 --dist loadfile

lint: $(VENV)/.dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/lint-imports --no-cache --no-logo
	$(BIN)/mypy mfcbf_jax experiments

docs: $(VENV)/.dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

wheel: $(VENV)/.dev
	UV=$(abspath $(BIN)/uv) PYTHON=$(PYTHON) bash .ci/check-wheel

$(BIN)/uv:
	@$(PYTHON) -c 'import sys; sys.exit("Python 3.11 or newer is needed: make PYTHON=python3.11" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --disable-pip-version-check uv

$(VENV)/.core: pyproject.toml constraints.txt | $(BIN)/uv
	$(call install,.)
	touch $@

$(VENV)/.dev: pyproject.toml constraints.txt | $(BIN)/uv
	$(call install,.[dev])
	touch $@ $(VENV)/.core
