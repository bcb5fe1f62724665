PYTHON ?= python3
OLDEST_PYTHON ?= python3.11
NEWEST_PYTHON ?= python3.13
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal
# Python compiles a module when it is first used, and each later process of the tests reuses that.
unexport PYTHONDONTWRITEBYTECODE
WITH_GPU_COMPILER := PYTHONPATH=$(abspath $(VENV))/gpu-compiler

# Runs module $(2) in your own Python if that has every package and the extra $(1), as on a prepared
# machine with no network. Otherwise it sets up the environment, with JAX for any NVIDIA GPU.
define run_on_the_device
set -e; python=$(PYTHON); is_ready() { $$python -m benchmarks.device.needs $(1) 2>/dev/null; }; \
is_ready || { $(MAKE) --no-print-directory $(VENV)/.installed; python=$(BIN)/python; }; \
if ! is_ready; then \
	extras=$$($$python -c "from hstc_jax.cli._devices import gpu_extras; print(*gpu_extras(), *'$(1)'.split(), sep=',')"); \
	test -z "$$extras" || (set -x; $(BIN)/pip install --quiet --editable ".[$$extras]"); \
fi; \
set -x; $$python -m $(2)
endef

.PHONY: run check-device test test-slow test-pairs test-all test-sizes test-gpu test-limits test-intervals test-gradients test-searches test-newest newest-jax gpu-compiler test-oldest lint docs bench bench-gpu paper studies

run:
	@$(call run_on_the_device,,hstc_jax sweep --out results/example)

check-device:
	@$(call run_on_the_device,check,benchmarks.device $(PARTS))

test: $(VENV)/.installed-dev
	$(PYTEST) -m "not (optimised or slow or sizes or gpu_compiler)" --quick-compile
	$(PYTEST) -m "optimised and not slow"

test-slow: $(VENV)/.installed-dev
	$(PYTEST) -m "slow and not (optimised or other_pairs)" --quick-compile
	$(PYTEST) -m "slow and optimised"

test-pairs: $(VENV)/.installed-dev
	$(PYTEST) tests/system/test_pairs.py -m other_pairs --quick-compile

test-all: test test-slow test-pairs

test-sizes: $(VENV)/.installed-dev
	$(PYTEST) tests/sizes -m sizes

test-gpu: gpu-compiler
	$(WITH_GPU_COMPILER) $(PYTEST) tests/sizes -m "gpu_compiler and not every_limit"

test-limits: gpu-compiler
	$(WITH_GPU_COMPILER) $(PYTEST) tests/sizes -m every_limit

test-intervals: $(VENV)/.installed-dev
	$(BIN)/python -m tests.cdi.coverage

test-gradients: $(VENV)/.installed-dev
	$(BIN)/python -m tests.system.gradients

test-searches: $(VENV)/.installed-dev
	$(BIN)/python -m tests.system.quality schedule select

test-newest: newest-jax
	$(MAKE) test-all test-sizes VENV=.venv-newest

# gymnax holds JAX and Gymnasium back, so they are upgraded past its limits afterwards.
newest-jax:
	$(MAKE) .venv-newest/.installed-dev VENV=.venv-newest PYTHON=$(NEWEST_PYTHON)
	.venv-newest/bin/pip install --quiet --upgrade --no-warn-conflicts jax gymnasium

# Each "name>=version" in pyproject.toml is installed at exactly that version. pip takes minutes
# to solve for the rest. Only import-linter, which is not run here, needs a later rich.
test-oldest:
	$(MAKE) .venv-oldest/bin/pip VENV=.venv-oldest PYTHON=$(OLDEST_PYTHON)
	.venv-oldest/bin/pip install --quiet uv
	grep -oE 'rich>=[0-9.]+' pyproject.toml | sed 's/>=/==/' > .venv-oldest/override.txt
	.venv-oldest/bin/uv pip install --quiet --python .venv-oldest --editable '.[dev]' \
		--override .venv-oldest/override.txt \
		$$(grep -oE '[a-z0-9-]+>=[0-9.]+' pyproject.toml | sed 's/>=/==/')
	touch .venv-oldest/.installed-dev
	$(MAKE) test VENV=.venv-oldest

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/.installed-docs
	rm -rf docs/reference build/site
	mkdir docs/reference
	$(BIN)/typer hstc_jax.cli._app utils docs --name hstc --title "The hstc command" \
		--output docs/reference/commands.md
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --doctree-dir build/doctrees docs build/site
	@echo "Open build/site/index.html in a browser."

bench: $(VENV)/.installed-dev
	$(BIN)/python -m benchmarks $(if $(AGAINST),--against $(AGAINST))

bench-gpu: gpu-compiler
	$(WITH_GPU_COMPILER) $(BIN)/python -m benchmarks.gpu $(if $(AGAINST),--against $(AGAINST))

paper: $(VENV)/.installed-dev
	$(BIN)/python -m experiments.paper

studies: $(VENV)/.installed-dev
	$(BIN)/python -m experiments.studies.stale_policy
	$(BIN)/python -m experiments.studies.sum_rate_policy
	$(BIN)/python -m experiments.studies.fair_policy
	$(BIN)/python -m experiments.studies.power_control
	$(BIN)/python -m experiments.studies.assumptions
	$(BIN)/python -m experiments.studies.diversity
	$(BIN)/python -m experiments.studies.relaying

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "hstc_jax needs Python 3.11 or later: try make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

# It is kept apart, where JAX will not take it for a GPU. It must be of JAX's own version, but can
# be published later than JAX. Until it is, the newest one comes with a JAX that matches it.
gpu-compiler: $(VENV)/.installed-dev
	set -e; folder=$(VENV)/gpu-compiler; install="$(BIN)/pip install --quiet --target $$folder"; \
	version_of() { PYTHONPATH=$$2 $(BIN)/python -c "import importlib.metadata as m; print(m.version('$$1'))"; }; \
	wanted=$$(version_of jaxlib); \
	if ! test -f $$folder/for-$$wanted; then \
		rm -rf $$folder; \
		$$install "jax-cuda12-plugin<=$$wanted" \
			nvidia-cuda-nvcc-cu12 nvidia-cuda-runtime-cu12 nvidia-nvjitlink-cu12; \
		found=$$(version_of jax-cuda12-plugin $$folder); \
		test $$found = $$wanted || $$install --no-deps jax==$$found jaxlib==$$found; \
		touch $$folder/for-$$wanted; \
	fi; \
	echo "The GPU's compiler is that of JAX $$(version_of jaxlib $$folder); this environment has $$wanted."

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable '.[dev]'
	touch $@ $(VENV)/.installed

$(VENV)/.installed-docs: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable '.[docs]'
	touch $@ $(VENV)/.installed
