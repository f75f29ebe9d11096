PYTHON ?= python3
BIN := .venv/bin

# Later releases crash on a Raspberry Pi 3 or 4, or pull in CUDA there.
ifeq ($(shell uname -m),aarch64)
TORCH ?= torch==2.9.1
else
TORCH ?= torch==2.13.0
endif

.PHONY: demo test lint install proto

demo: install
	$(BIN)/vitalfed demo

test: .venv/.dev
	$(BIN)/pytest -n 2

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	.ci/mypy

install: .venv/.installed

.venv/.installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "vitalfed needs Python 3.11 or later: make PYTHON=python3.11")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install $(TORCH) -e .
	touch $@

.venv/.dev: .venv/.installed
	$(BIN)/pip install -e '.[dev]'
	touch $@

# The oldest protobuf that we support has to generate the code, so the compiler gets its own environment.
proto:
	$(PYTHON) -m venv build/protoc
	build/protoc/bin/pip install grpcio-tools==1.70.0
	build/protoc/bin/python -m grpc_tools.protoc -Ivitalfed/common=common --python_out=build --pyi_out=build common/link.proto
	mv build/vitalfed/common/link_pb2.py build/vitalfed/common/link_pb2.pyi common/
