"""How an app's process begins, whichever half of the app it runs."""

import io
import logging
import os
import sys
import traceback
from pathlib import Path
from typing import Any

from ...common.errors import InputError
from ..flower_project import FlowerProject
from .channel import OPENING, PRINTED, Channel
from .frozen_code import FrozenCode


class _Printed(io.FileIO):
    """Marks each line. The stream above it writes whole lines."""

    def write(self, data: Any) -> int:
        marked = b"".join(PRINTED.encode() + line for line in bytes(data).splitlines(keepends=True))
        while marked:
            marked = marked[super().write(marked) :]
        return len(data)


def begin() -> tuple[Channel, Any]:
    """Take the channel out of the app's reach, load the app that the host names, and tell it the hash."""
    channel = _take_pipes()
    asked = channel.receive().fields
    folder, role, reference = Path(asked["folder"]).resolve(), asked["role"], asked["reference"]
    logger = logging.getLogger("vitalfed")
    logger.handlers, logger.propagate = [logging.StreamHandler()], False
    logger.setLevel(logging.INFO)
    sys.path.insert(0, str(folder))
    try:
        code = FrozenCode(folder, reference.partition(":")[0].partition(".")[0])
        sys.meta_path.insert(0, code)
        app = FlowerProject(folder, "", {role: reference}, {}).load(role)
        if not callable(app):
            raise InputError(f"{folder}: its {role}, {reference}, is no Flower app.")
    except InputError as error:
        channel.send(failed=str(error))
    except BaseException as error:
        traceback.print_exc()
        channel.send(failed=f"{folder}: its {role} cannot be imported: {type(error).__name__}: {error}.")
    else:
        channel.send(sha256=code.sha256)
        return channel, app
    sys.exit(1)


def _take_pipes() -> Channel:
    incoming, outgoing, nothing = os.dup(0), os.dup(1), os.open(os.devnull, os.O_RDWR)
    os.dup2(nothing, 0)
    os.dup2(2, 1)
    printed = io.BufferedWriter(_Printed(1, "w", closefd=False))
    sys.stdout = io.TextIOWrapper(printed, "utf-8", "backslashreplace", line_buffering=True)

    def let_go() -> None:
        os.dup2(nothing, incoming, inheritable=False)
        os.dup2(nothing, outgoing, inheritable=False)

    # A forked worker that held the pipes would hide this process's death from the host.
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=let_go)
    os.write(outgoing, OPENING)
    return Channel(os.fdopen(incoming, "rb", closefd=False), os.fdopen(outgoing, "wb", closefd=False))
