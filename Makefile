PYTHON ?= python3
VENV ?= .venv
TPU_VENV ?= .venv-tpu
GPU_VENV ?= .venv-gpu
NEWEST_VENV ?= .venv-newest
# The newest for which Grain and ArrayRecord have wheels. It may also be the path of an interpreter.
NEWEST_PYTHON ?= 3.14
BIN := $(VENV)/bin
DEMO ?= runs/demo
RACE ?= musicslots
TOPOLOGY ?= v5e:16x16
INSTALL ?= $(BIN)/pip install --quiet

.PHONY: install demo test test-newest resolve lint twins race peers pod-check gpu-check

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
	$(BIN)/pytest --numprocesses=2 --dist=worksteal $(PYTEST_ARGS)

# The quick tests, on the newest Python and the newest releases of JAX and the rest. uv fetches that Python if need be.
test-newest: install
	$(BIN)/uv venv --quiet --allow-existing --python $(NEWEST_PYTHON) $(NEWEST_VENV)
	$(BIN)/uv pip install --quiet --upgrade --python $(NEWEST_VENV) --editable '.[test]'
	$(NEWEST_VENV)/bin/python -c 'import jax, platform; print("Python", platform.python_version(), "JAX", jax.__version__)'
	$(NEWEST_VENV)/bin/pytest --numprocesses=2 --dist=worksteal -m quick $(PYTEST_ARGS)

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

# PyTorch, for the twins in benchmarks/ and the tests against them. Of torchaudio they read only Hybrid Demucs' Python.
TORCH ?= torch
twins: install
	$(BIN)/pip install --quiet --no-compile '$(TORCH)'
	$(BIN)/pip install --quiet --no-compile --no-deps torchaudio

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

# Compiles every paper config, or those in CONFIGS, with the real TPU or GPU compiler. It needs no accelerator.
POD_VENV := $(if $(filter v%,$(TOPOLOGY)),$(TPU_VENV),$(GPU_VENV))
pod-check: $(POD_VENV)/.installed
	$(POD_VENV)/bin/python -m benchmarks.pod_check --topology $(TOPOLOGY) $(CONFIGS)

# Measures jaxslots on the GPU at hand, with the Python at hand, which needs jaxslots and JAX for CUDA. It installs nothing.
gpu-check:
	$(PYTHON) -m benchmarks.gpu_check $(PARTS)
