# Each target makes the virtual environment that it needs.
VENV ?= .venv
# The newest Python that is here, since it gets the newest JAX. `PYTHON=...` names another.
PYTHONS := $(shell for p in python3 python $$(seq -f 'python3.%g' 11 30) "$${PYENV_ROOT:-$$HOME/.pyenv}"/versions/3.*/bin/python; do \
	$$p -c 'import sys, venv; v = sys.version_info; v >= (3, 11) and v[3] == "final" and print(v[1], sys.executable)' 2>/dev/null; \
	done | sort -n | cut -d' ' -f2-)
PYTHON ?= $(lastword $(PYTHONS))
OLDEST_PYTHON ?= $(firstword $(PYTHONS))
OLDEST_JAX := jax==0.10.1 jaxlib==0.10.1
BIN := $(VENV)/bin

.PHONY: run quick quick-oldest test test-oldest smoke smoke-oldest lint paper notebooks docs pictures wheel benchmark quality gpu-check

run: $(VENV)/.core
	$(BIN)/jaxdcop run $(ARGS)

test: $(VENV)/.extra-test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist loadgroup $(ARGS)

# What to run after each edit: see `pytest_collection_modifyitems` in tests/conftest.py.
quick: $(VENV)/.extra-test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist loadgroup -m "not slow and not quality" $(ARGS)

quick-oldest test-oldest:
	$(MAKE) $(@:-oldest=) VENV=$(VENV)-oldest PYTHON=$(OLDEST_PYTHON) PINS="$(OLDEST_JAX)"

# The wheel, installed in a new environment outside the checkout.
smoke-oldest: PYTHON := $(OLDEST_PYTHON)
smoke-oldest: PINS := $(OLDEST_JAX)
smoke smoke-oldest: wheel
	set -e; folder=$$(mktemp -d); trap 'rm -rf "$$folder"' EXIT; cd "$$folder"; \
	$(PYTHON) -m venv venv; venv/bin/pip install -q "$(CURDIR)"/dist/jaxdcop-*.whl $(PINS); \
	test -e venv/lib/python*/site-packages/jaxdcop/py.typed; \
	venv/bin/jaxdcop run --problems g06,g24 --runs 3; venv/bin/jaxdcop report results; test -s results/report.html; \
	sed -n '/^```python/,/^```$$/{/^```/!p;}' "$(CURDIR)/README.md" > readme.py; grep -q jd.solve readme.py; venv/bin/python readme.py; \
	venv/bin/python "$(CURDIR)/tests/smoke/run_installed.py"

lint: $(VENV)/.extra-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

paper: $(VENV)/.core
	$(BIN)/python experiments/paper.py $(ARGS)

# Runs each notebook and saves it with its outputs; ARGS="--output-dir DIR" saves copies instead.
notebooks: $(VENV)/.extra-notebooks
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/jupyter-nbconvert --to notebook --execute \
		--Exporter.preprocessors=nbconvert.preprocessors.CoalesceStreamsPreprocessor \
		--ExecutePreprocessor.record_timing=False --ExecutePreprocessor.kernel_name=python3 \
		$(or $(ARGS),--inplace) notebooks/*.ipynb

# The manual, in site/. Any warning or broken link is an error.
docs: $(VENV)/.extra-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build $(ARGS)

pictures: $(VENV)/.extra-benchmark
	$(BIN)/python experiments/pictures.py $(ARGS)

wheel: $(VENV)/.extra-lint
	rm -rf dist
	$(BIN)/python -m build --wheel

benchmark: $(VENV)/.extra-benchmark
	$(BIN)/python experiments/benchmark.py $(ARGS)

quality: $(VENV)/.extra-benchmark $(VENV)/.extra-test
	$(if $(ARGS),,JAX_DISABLE_MOST_OPTIMIZATIONS=0 $(BIN)/python -m pytest -q -m quality)
	$(BIN)/python experiments/quality.py $(ARGS)

# An environment of its own, since JAX would look for a GPU wherever it finds the CUDA plugin.
# It gets the newest JAX for which there is a plugin.
gpu-check:
	$(MAKE) VENV=$(VENV)-gpu $(VENV)-gpu/.core PINS="'jax[cuda12-local]' nvidia-cuda-nvcc-cu12"
	$(VENV)-gpu/bin/python experiments/gpu_check.py $(ARGS)

$(BIN)/python:
	@test -n "$(PYTHON)" || { echo "Python 3.11 or newer is needed; name one with PYTHON=..."; exit 1; }
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e . $(PINS)
	@touch $@

$(VENV)/.extra-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]" $(PINS)
	@touch $@ $(VENV)/.core
