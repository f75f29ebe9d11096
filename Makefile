BIN := .venv/bin

# `make PYTHON=...` names the Python for a new .venv. Without it, deploy/find-python chooses.
ifeq ($(origin PYTHON)/$(wildcard $(BIN)/pip),command line/$(BIN)/pip)
ifneq ($(shell "$(PYTHON)" -V 2>&1),$(shell $(BIN)/python -V))
$(error .venv holds $(shell $(BIN)/python -V), which is not $(PYTHON). Delete .venv to change it)
endif
endif

# Such as linux-x86_64-3.11. It is read when a recipe runs, by which time .venv exists.
TARGET = $(shell $(BIN)/python -c 'import sysconfig as s; print(s.get_platform(), s.get_python_version(), sep="-")')

# torch is pinned in two cases. Elsewhere pip takes the newest release that has a wheel.
# On ARM, later releases crash on a Raspberry Pi 3 or 4 or pull in CUDA. This one has wheels up to Python 3.14.
ON_ARM = $(filter $(addprefix linux-aarch64-,3.11 3.12 3.13 3.14),$(TARGET))
# CI's Python keeps fixed releases, so that a new torch does not change what it checks.
AS_IN_CI = $(filter linux-x86_64-3.11,$(TARGET))
TORCH ?= $(if $(ON_ARM),torch==2.9.1,$(if $(AS_IN_CI),torch==2.13.0))
# The tests also need torchvision, which works only beside the torch that it was built for.
TORCH_AND_VISION ?= $(if $(ON_ARM),torch==2.9.1 torchvision==0.24.1,$(if $(AS_IN_CI),torch==2.14.1 torchvision==0.29.1))

# An older wheel serves better than a newer release that would have to be compiled.
INSTALL := $(BIN)/pip install --prefer-binary

.PHONY: demo test lint install docs proto

demo: install
	$(BIN)/vitalfed demo

# The tests start hundreds of processes. Where Python may not cache bytecode, each would compile the source.
# Their idle threads are told to sleep, since by default they spin on the cores that the others need.
test: .venv/.dev
	$(BIN)/python -m compileall -q $(dir $(wildcard */__init__.py))
	OMP_WAIT_POLICY=passive OPENBLAS_THREAD_TIMEOUT=4 $(BIN)/pytest -n 3 --dist worksteal

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	.ci/mypy

install: .venv/.installed

# A test fails while the generated reference is older than the code.
docs: install
	$(BIN)/python docs/generator/write.py

$(BIN)/pip:
	@python=$$(deploy/find-python $(if $(PYTHON),"$(PYTHON)")) && echo "$$python -m venv .venv" && "$$python" -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/pip
	$(INSTALL) $(if $(wildcard .venv/.dev),,$(TORCH)) -e .
	touch $@

.venv/.dev: pyproject.toml | $(BIN)/pip
	$(INSTALL) $(TORCH_AND_VISION) -e '.[dev,imu,audio,flower]'
	touch $@ .venv/.installed

# The oldest protobuf that we support has to generate the code, so the compiler gets its own environment.
proto:
	$(or $(PYTHON),python3) -m venv build/protoc
	build/protoc/bin/pip install grpcio-tools==1.70.0
	build/protoc/bin/python -m grpc_tools.protoc -Ivitalfed/protocol=protocol --python_out=build --pyi_out=build protocol/link/link.proto
	mv build/vitalfed/protocol/link/link_pb2.py build/vitalfed/protocol/link/link_pb2.pyi protocol/link/
