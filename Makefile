PYTHON ?= python3
BIN := .venv/bin

# On ARM, later releases crash on a Raspberry Pi 3 or 4 or pull in CUDA. The tests also need
# torchvision, which works only beside the torch that it was built for.
ifeq ($(shell uname -m),aarch64)
TORCH ?= torch==2.9.1
TORCH_AND_VISION ?= torch==2.9.1 torchvision==0.24.1
else
TORCH ?= torch==2.13.0
TORCH_AND_VISION ?= torch==2.14.1 torchvision==0.29.1
endif

.PHONY: demo test lint install proto

demo: install
	$(BIN)/vitalfed demo

# The tests start hundreds of processes. Where Python may not cache bytecode, each would compile the source.
test: .venv/.dev
	$(BIN)/python -m compileall -q $(dir $(wildcard */__init__.py))
	$(BIN)/pytest -n 3 --dist worksteal

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	.ci/mypy

install: .venv/.installed

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "vitalfed needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/pip
	test -e .venv/.dev || $(BIN)/pip install $(TORCH)
	$(BIN)/pip install -e .
	touch $@

.venv/.dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install $(TORCH_AND_VISION) -e '.[dev,imu,audio,flower]'
	touch $@ .venv/.installed

# The oldest protobuf that we support has to generate the code, so the compiler gets its own environment.
proto:
	$(PYTHON) -m venv build/protoc
	build/protoc/bin/pip install grpcio-tools==1.70.0
	build/protoc/bin/python -m grpc_tools.protoc -Ivitalfed/protocol=protocol --python_out=build --pyi_out=build protocol/link/link.proto
	mv build/vitalfed/protocol/link/link_pb2.py build/vitalfed/protocol/link/link_pb2.pyi protocol/link/
