"""Flower's SuperLink starts its workers in sessions of their own. None may outlive our command."""

import subprocess
import time
from contextlib import suppress

import psutil
import pytest

from harness import wait_until

# Each generation starts the next in a new session, notes its own id, and ignores requests to end.
SERVICE = """
import os, signal, subprocess, sys, time
for number in (signal.SIGINT, signal.SIGTERM):
    signal.signal(number, signal.SIG_IGN)
if left := int(sys.argv[1]):
    subprocess.Popen([sys.executable, __file__, str(left - 1)], start_new_session=True)
open(f"pid-{left}-{os.getpid()}", "w").close()
time.sleep(300)
"""
OWNER = """
import sys
from pathlib import Path
from vitalfed.runtime.flower.engine import Engine
with Engine(Path(sys.argv[1])).program([sys.executable, "service.py", "2"], "service.log"):
    sys.stdin.read()
"""


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


@pytest.mark.parametrize("end", ["the block ends", "we are killed", "the service dies"])
def test_nothing_that_a_service_started_is_left(tmp_path, start, end):
    (tmp_path / "service.py").write_text(SERVICE)
    owner = start("-P", "-c", OWNER, tmp_path, program="python", stdin=subprocess.PIPE).process
    wait_until(lambda: len(list(tmp_path.glob("pid-*"))) == 3)
    family = [psutil.Process(int(path.name.split("-")[2])) for path in sorted(tmp_path.glob("pid-*"))]
    try:
        if end == "the block ends":
            owner.stdin.close()
        elif end == "we are killed":
            owner.kill()
        else:
            time.sleep(3)  # an orphan is known only if it was seen while its parent lived
            family[-1].kill()
        assert wait_until(lambda: not any(map(is_alive, family)), 15)
    finally:
        for process in filter(is_alive, family):
            process.kill()
