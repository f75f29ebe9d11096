"""A file by whose age a container or a monitor can judge an agent, which has no port to ask."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from ...common.errors import InputError

_SECONDS = 5


def keep_beating(path: Path, state: Callable[[], str | None]) -> None:
    """Write what `state` gives into the file every few seconds, for as long as it gives anything."""

    def beat() -> None:
        while True:
            time.sleep(_SECONDS)
            if word := state():
                with suppress(OSError):
                    path.write_text(f"{word}\n")

    try:
        path.write_text("starting\n")
    except OSError as error:
        raise InputError(f"--heartbeat {path}: cannot be written: {error.strerror}.") from error
    threading.Thread(target=beat, name="heartbeat", daemon=True).start()
