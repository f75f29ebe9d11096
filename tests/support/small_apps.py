"""Plain Flower apps that a test writes, all with the package name `pkg`."""

import textwrap

import psutil

DESCRIPTION = """
[project]
name = "{name}"
version = "{version}"
[tool.flwr.app.components]
serverapp = "pkg.app:server"
clientapp = "pkg.app:client"
"""
HEAD = """
import os, sys
from pathlib import Path
import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Error, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp
server, client = ServerApp(), ClientApp()

def say(message, **values):
    return Message(RecordDict({"said": ConfigRecord(values)}), reply_to=message)
"""


def write_app(folder, code, *, name="app", version="1.0.0", **modules):
    (folder / "pkg").mkdir(parents=True, exist_ok=True)
    (folder / "pyproject.toml").write_text(DESCRIPTION.format(name=name, version=version))
    for module, text in {"__init__": "", "app": HEAD + textwrap.dedent(code), **modules}.items():
        (folder / "pkg" / f"{module}.py").write_text(text)
    return folder


def is_gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
