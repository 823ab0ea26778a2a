PYTHON ?= python3
WORKERS ?= 3
IMAGE ?= localhost/delta-ocs:0.1.0
VENV := .venv
BIN := $(VENV)/bin
INSTALLED_PRODUCT := $(VENV)/.installed-product
INSTALLED := $(VENV)/.installed
INSTALLED_REAL := $(VENV)/.installed-real

export PYTHONUNBUFFERED := 1

.PHONY: help install test test-real emulate test-programs image test-image e2e-kind lint format generate programs demo demo-up tutorial-up demo-down paper paper-quick bench soak

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z0-9-]+:.*## / {printf "  make %-12s %s\n", $$1, $$2}' Makefile

install: $(INSTALLED) ## Install deltactl and the development tools into .venv

test: lint test-programs ## Run lint, types, import layers, unit tests and cluster tests
	$(BIN)/pytest --numprocesses $(WORKERS) --dist loadfile $(PYTEST_ARGS)

test-real: $(INSTALLED_REAL) test-programs ## Run the tests that need PyTorch, Kueue and the workload controllers, as root
	@$(BIN)/python -m testbed.cluster.programs kueue trainer mpi-operator jobset training-operator >/dev/null
	$(BIN)/pytest tests/real $(PYTEST_ARGS)

emulate: $(INSTALLED_REAL) programs ## Train PyTorch jobs on an emulated fabric, as root; EMULATE_ARGS=--help lists its flags
	@$(BIN)/python -m testbed.emulator $(EMULATE_ARGS)

test-programs: programs
	@$(BIN)/python -m testbed.cluster.programs kube-scheduler kube-controller-manager helm >/dev/null

image: $(INSTALLED) ## Build the image as IMAGE, with buildah or Docker
	$(BIN)/python -m testbed.cluster.image $(IMAGE)

test-image: image test-programs ## Build the image, and run the end-to-end tests from it on a local control plane
	E2E_IMAGE=$(IMAGE) $(BIN)/pytest tests/e2e $(PYTEST_ARGS)

e2e-kind: $(INSTALLED) ## Build the image, and run the end-to-end tests on a kind cluster, with Docker or as root
	testbed/kind/run.sh $(PYTEST_ARGS)

lint: $(INSTALLED) ## Check style, types and import layers
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

format: $(INSTALLED) ## Fix what ruff can
	$(BIN)/ruff check --fix-only
	$(BIN)/ruff format

generate: $(INSTALLED) ## Write crds/ and the API reference from the resource models
	$(BIN)/python -m hack.generate

programs: $(INSTALLED) ## Install or build etcd, kube-apiserver and kubectl, unless they are cached
	@$(BIN)/python -m testbed.cluster.programs etcd kube-apiserver kubectl >/dev/null

demo: $(INSTALLED_PRODUCT) ## Show a queue, a loan and a recall on a local API server, then stop everything
	@$(BIN)/python -m testbed.demo run

demo-up: $(INSTALLED_PRODUCT) ## Start the demo and leave it running, to explore with kubectl
	@$(BIN)/python -m testbed.demo up

tutorial-up: $(INSTALLED_PRODUCT) ## Start the practice cluster of docs/tutorial.md, and leave it running
	@$(BIN)/python -m testbed.demo tutorial-up

demo-down: $(INSTALLED_PRODUCT) ## Stop what demo-up or tutorial-up started
	@$(BIN)/python -m testbed.demo down

bench: $(INSTALLED) ## Measure the product against its targets
	@$(BIN)/python -m benchmarks.planner
	@$(BIN)/python -m benchmarks.startup
	@$(BIN)/python -m benchmarks.uncertainty
	@$(BIN)/python -m benchmarks.published
	@$(BIN)/python -m benchmarks.scattered
	@$(BIN)/python -m benchmarks.sharing
	@$(BIN)/python -m benchmarks.size
	@$(BIN)/python -m benchmarks.scale
	@$(BIN)/python -m benchmarks.runs

soak: $(INSTALLED) ## Inject 200 random faults under job churn; SOAK_ARGS=--help lists its flags
	@$(BIN)/python -m testbed.soak $(SOAK_ARGS)

paper: $(INSTALLED) ## Run the paper's evaluation into build/paper; PAPER_ARGS=--help lists its flags
	@$(BIN)/python -m benchmarks.paper $(PAPER_ARGS)

paper-quick: $(INSTALLED) ## Run a part of it, in a few minutes
	@$(BIN)/python -m benchmarks.paper --quick --output build/paper-quick $(PAPER_ARGS)

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed: make PYTHON=/path/to/python3.11")'
	$(PYTHON) -m venv $(VENV)

# The demo and the tutorial need none of the development tools.
$(INSTALLED_PRODUCT): pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --constraint constraints.txt --editable .
	@touch $@

$(INSTALLED): pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --constraint constraints.txt --editable '.[dev]' hatchling
	@touch $(INSTALLED_PRODUCT) $@

$(INSTALLED_REAL): $(INSTALLED)
	$(BIN)/pip install --quiet --disable-pip-version-check --constraint constraints.txt --editable '.[real]'
	@command -v tc >/dev/null || { apt-get update && apt-get install --yes iproute2; }
	@command -v chromium >/dev/null || { apt-get update && apt-get install --yes --no-install-recommends chromium fonts-dejavu-core; }
	@touch $@
