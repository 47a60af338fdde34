PYTHON ?= python3
BIN := .venv/bin
# The tests start many processes, which would each compile the package's bytecode again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-quick test-soak test-gpu test-wheel gpu-report lint docs
.PHONY: paper accuracy language fine-tuning step-times overhead devices swarm race

demo: .venv/examples.installed
	$(BIN)/python examples/mnist.py

# On a fresh checkout, type checking and compiling the loops each keep one core busy.
test: .venv/dev.installed
	$(MAKE) -j 2 loops-broadcast lint loops-pairwise
	$(BIN)/pytest -q -n 3 --dist worksteal -m "not soak"

test-quick: .venv/dev.installed
	$(BIN)/pytest -q -n 2 --dist worksteal -m "not processes and not slow and not soak"

test-soak: .venv/dev.installed
	$(BIN)/pytest -q -n 2 -m soak

lint: .venv/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

loops-%: .venv/dev.installed
	$(BIN)/python -m tests.support.warm $*

# With PYTHON=..., it uses that Python as it is and installs nothing, so it needs no network.
ifeq ($(origin PYTHON),file)
test-gpu gpu-report: .venv/dev.installed
test-gpu gpu-report: GPU_PYTHON := $(BIN)/python
else
test-gpu gpu-report: GPU_PYTHON := $(PYTHON)
endif
test-gpu:
	$(GPU_PYTHON) -m pytest -q -rs -m gpu $(shell grep -rl --include='test_*.py' mark.gpu tests)

# A failed test does not stop the measurements, but still fails the target.
gpu-report:
	$(MAKE) test-gpu PYTHON=$(GPU_PYTHON); failed=$$?; \
		$(GPU_PYTHON) -m benchmarks.gpu_report && exit $$failed

test-wheel:
	PYTHON=$(PYTHON) .ci/wheel

docs: .venv/dev.installed
	$(BIN)/python docs/make_api.py
	$(BIN)/python -m benchmarks.publish

paper: .venv/examples.installed
	$(BIN)/python -m benchmarks.paper

accuracy language fine-tuning step-times overhead devices: .venv/benchmarks.installed
	$(BIN)/python -m benchmarks.$(subst -,_,$@)

swarm: .venv/benchmarks.installed
	for part in "" .joining .faulty .crowd .ratios .server_memory .tutorial; do \
		$(BIN)/python -m benchmarks.swarm$$part || exit; \
	done

race: .venv/race.installed
	for hosts in 2 4; do for rate in 1mbit 20mbit; do \
		$(BIN)/python -m benchmarks.race $$hosts $$rate || exit; \
	done; done

.venv/%.installed: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --editable ".[$*]"
	touch $@
