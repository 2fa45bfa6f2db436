PYTHON ?= python3
VENV ?= .venv
TPU_VENV ?= .venv-tpu
GPU_VENV ?= .venv-gpu
# Each may also be the path of an interpreter. The newest is the last for which Grain and ArrayRecord have wheels.
NEWEST_PYTHON ?= 3.14
COLAB_PYTHON ?= 3.13
OLDEST_PYTHON ?= 3.11
BIN := $(VENV)/bin
DEMO ?= runs/demo
RACE ?= musicslots
TOPOLOGY ?= v5e:16x16
INSTALL ?= $(BIN)/pip install --quiet

.PHONY: install demo test test-slow test-newest test-oldest test-colab resolve lint twins race peers pod-check gpu-compile gpu-check

install: $(VENV)/.installed

# Each stamp is written last, so that an interrupted install is done again.
$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) --editable '.[test,lint]'
	touch $@

# Trains for a few minutes, scores 3,000 test chords, and draws a chord taken apart.
demo: install
	$(BIN)/jaxslots train musicslots:fast --workdir $(DEMO) --config.steps=1500
	$(BIN)/jaxslots evaluate $(DEMO) --config.eval.examples=3000
	@echo "A chord taken apart: $(DEMO)/figures/slots-001500.png"

test: install
	$(BIN)/pytest --numprocesses=2 --dist=worksteal -m 'not slow' $(PYTEST_ARGS)

test-slow: install
	$(BIN)/pytest --numprocesses=2 --dist=worksteal -m slow $(PYTEST_ARGS)

# The quick tests, with other versions of Python and of the dependencies. uv fetches that Python if need be.
OTHER_VENV = $(BIN)/uv venv --quiet --clear .venv-$@ --python
OTHER_INSTALL = $(BIN)/uv pip install --quiet --python .venv-$@
define QUICK_TESTS
.venv-$@/bin/python -c 'import jax, platform; print("Python", platform.python_version(), "JAX", jax.__version__)'
.venv-$@/bin/pytest -m quick $(PYTEST_ARGS)
endef

test-newest: install
	$(OTHER_VENV) $(NEWEST_PYTHON)
	$(OTHER_INSTALL) --editable '.[test]'
	$(QUICK_TESTS)

# The lower bounds in pyproject.toml.
test-oldest: install
	$(OTHER_VENV) $(OLDEST_PYTHON)
	$(OTHER_INSTALL) --resolution lowest-direct --editable '.[test]'
	$(QUICK_TESTS)

# As a notebook's first cell does, this keeps NumPy, and whatever else of Colab's will do.
test-colab: install
	$(OTHER_VENV) $(COLAB_PYTHON)
	$(OTHER_INSTALL) --no-deps --requirement .ci/colab.txt
	$(OTHER_INSTALL) --editable '.[test]' $$(grep ^numpy .ci/colab.txt)
	$(QUICK_TESTS)

# Checks that no system needs a compiler to install the package. promise has no wheel, and is pure Python.
resolve: install
	for system in windows macos linux; do \
	  $(BIN)/uv pip compile --quiet pyproject.toml --python-version 3.13 --python-platform $$system \
	    --only-binary :all: --no-binary promise >/dev/null || exit; \
	done

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/shellcheck --external-sources --source-path=SCRIPTDIR launch/*.sh .ci/run

# PyTorch, for the twins in benchmarks/ and the tests against them. Of torchaudio they read only Hybrid Demucs'
# Python, and of museval its metrics.
TORCH ?= torch
twins: install
	$(BIN)/pip install --quiet --no-compile '$(TORCH)'
	$(BIN)/pip install --quiet --no-compile --no-deps torchaudio museval

race: twins
	$(BIN)/python -m benchmarks.race $(RACE)

# The peers pin old libraries, so they get an environment of their own, for benchmarks/real_notes.py and real_piano.py.
peers: install
	$(BIN)/pip install --quiet pyroomacoustics
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/pip install --quiet onnxruntime resampy 'librosa<1' pretty_midi mir_eval 'setuptools<80'
	.venv-peers/bin/pip install --quiet pydub soxr moduleconf ncls torch==2.9.1 'torchaudio==2.9.*'
	.venv-peers/bin/pip install --quiet --no-deps basic-pitch==0.4.0 transkun==2.0.1

# libtpu is about 1 GB, so it gets an environment of its own.
$(TPU_VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(TPU_VENV)
	$(TPU_VENV)/bin/pip install --quiet --editable '.[tpu]'
	touch $@

$(GPU_VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(GPU_VENV)
	$(GPU_VENV)/bin/pip install --quiet --editable '.[cuda]'
	touch $@

# Compiles the step of every paper config, or of those in CONFIGS, with the real TPU or GPU compiler. It needs no accelerator.
POD_VENV := $(if $(filter v%,$(TOPOLOGY)),$(TPU_VENV),$(GPU_VENV))
pod-check: $(POD_VENV)/.installed gpu-compile
	$(POD_VENV)/bin/python -m benchmarks.pod_check --topology $(TOPOLOGY) $(CONFIGS)

# Compiles evaluation and inference for an H100 and a T4: all of it, or that of CONFIGS and MODELS. It needs no GPU.
gpu-compile: $(GPU_VENV)/.installed
	$(GPU_VENV)/bin/python -m benchmarks.gpu_compile $(CONFIGS) --models $(MODELS)

# Measures jaxslots on the GPU at hand, with the Python at hand, which needs jaxslots and JAX for CUDA. It installs nothing.
gpu-check:
	$(PYTHON) -m benchmarks.gpu_check $(PARTS)
