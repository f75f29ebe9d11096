import logging
import os
import signal
import socket
import subprocess
import sys
import threading
import warnings
from contextlib import closing

import psutil
import pytest
from threadpoolctl import threadpool_info

from harness import wait_until
from vitalfed.common.cores import budget, in_order, usable_cores, worker
from vitalfed.common.errors import InputError

linux = pytest.mark.skipif(sys.platform != "linux", reason="there are workers only on Linux")


def test_results_logs_warnings_prints_and_the_error_come_in_order(cores, caplog, capsys):
    def work(number):
        logging.getLogger("reader").warning("file %d", number)
        warnings.warn(f"odd {number}", stacklevel=1)
        sys.stdout.write(f"{number}\n")
        if number in (30, 33):
            raise KeyError(number)
        return number, os.getpid(), {pool["num_threads"] for pool in threadpool_info()}

    forked, found = cores(3), []
    with warnings.catch_warnings(record=True) as warned, pytest.raises(KeyError, match="30"):
        warnings.simplefilter("always")
        found.extend(in_order(work, range(40)))
    numbers, makers, threads = zip(*found, strict=True)
    assert numbers == tuple(range(30))
    assert set(makers) == set(forked) and len(forked) == 3
    assert set().union(*threads) <= {1}
    assert caplog.messages == [f"file {number}" for number in range(31)]
    assert [str(own.message) for own in warned] == [f"odd {number}" for number in range(31)]
    assert capsys.readouterr().out.split() == list(map(str, range(31)))
    assert not any(map(psutil.pid_exists, forked))


@pytest.mark.parametrize("fault", ["dies", "is stuck", "cannot pickle", "cannot start"])
def test_what_a_worker_cannot_do_is_done_here(cores, monkeypatch, fault):
    here, held = os.getpid(), threading.Lock()
    held.acquire()
    monkeypatch.setattr(worker, "STALLED_SECONDS", 0.25)

    def work(number):
        if os.getpid() != here and number in (3, 8):
            if fault == "dies":
                os.kill(os.getpid(), signal.SIGKILL)
            return held.acquire() if fault == "is stuck" else held
        return number**2

    def no_fork():
        raise BlockingIOError

    forked = cores(2)
    if fault == "cannot start":
        monkeypatch.setattr(os, "fork", no_fork)
    assert list(in_order(work, range(12))) == [number**2 for number in range(12)]
    assert len(forked) == 2 * (fault != "cannot start")
    assert not any(map(psutil.pid_exists, forked))


def test_quick_work_stays_here_and_threads_serve_where_nothing_can_fork(cores, monkeypatch):
    forked = cores(4)
    monkeypatch.setattr(budget, "WORTH_SECONDS", 30)
    assert list(in_order(abs, range(100))) == list(range(100))
    monkeypatch.setattr(budget, "WORTH_SECONDS", 0)
    monkeypatch.setattr(budget, "affordable_workers", lambda wanted: 0)
    for safe in (False, True):
        found = dict(in_order(lambda number: (number, threading.get_ident()), range(9), thread_safe=safe))
        assert list(found) == list(range(9))
        assert (threading.get_ident() in found.values()) != safe
    assert not forked


@linux
def test_a_worker_keeps_no_connection_of_its_parent_open():
    ours, peer = socket.socketpair()
    with closing(worker.Worker(abs)) as own, peer:
        own.ask([-1])
        assert own.answers()[0].take() == 1
        ours.close()
        peer.settimeout(5)
        assert peer.recv(1) == b""


SCRIPT = """
import os, time
from vitalfed.common.cores import budget, in_order
budget.usable_cores, budget.affordable_workers = lambda: 2, lambda wanted: wanted
print("once")
list(in_order(lambda number: (os.write(2, b"."), time.sleep(60)), range(4), seconds=60))
"""


@linux
@pytest.mark.parametrize("ctrl_c", [True, False])
def test_no_worker_outlives_a_script_without_a_main_guard(ctrl_c):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", SCRIPT], start_new_session=True, **pipes) as script:
        assert script.stderr.read(2) == b".."
        workers = psutil.Process(script.pid).children()
        os.killpg(script.pid, signal.SIGINT) if ctrl_c else script.kill()
        printed, errors = script.communicate(timeout=20)
    assert len(workers) == 2
    wait_until(lambda: not any(own.is_running() and own.status() != "zombie" for own in workers), 10)
    if ctrl_c:
        assert printed == b"once\n" and errors.count(b"KeyboardInterrupt") == 1


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Eight cores, a process of 200 MB, and whichever of the kernel's files a test gives."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: set(range(8)), raising=False)
    monkeypatch.setattr(budget, "_PROC", tmp_path / "proc")
    monkeypatch.setattr(budget, "_GROUPS", tmp_path / "groups")
    monkeypatch.delenv("VITALFED_CORES", raising=False)

    def write(files):
        for name, text in ({"proc/self/status": "Name:\tpython\nVmHWM:\t  204800 kB\n"} | files).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)

    return write


V2 = {"proc/self/cgroup": "0::/pod/box\n"}
V1 = {"proc/self/cgroup": "3:cpu,cpuacct:/docker/1\n2:memory:/docker/1\n"}
PERIOD = {"groups/cpu,cpuacct/cpu.cfs_period_us": "100000\n"}
ROOMY = {"proc/meminfo": "MemTotal: 16000000 kB\nMemAvailable:   15000000 kB\n"}


@pytest.mark.parametrize(
    ("files", "count"),
    [
        ({}, 8),
        (V2 | {"groups/pod/box/cpu.max": "max 100000\n"}, 8),
        (V2 | {"groups/pod/box/cpu.max": "max 100000\n", "groups/pod/cpu.max": "250000 100000\n"}, 3),
        (V2 | {"groups/cpu.max": "50000 100000\n"}, 1),
        (V1 | PERIOD | {"groups/cpu,cpuacct/cpu.cfs_quota_us": "200000\n"}, 2),
        (V1 | PERIOD | {"groups/cpu,cpuacct/cpu.cfs_quota_us": "-1\n"}, 8),
    ],
)
def test_a_containers_quota_counts(machine, files, count):
    machine(files)
    assert usable_cores() == count


def test_the_variable_only_lowers_the_count(machine, monkeypatch):
    for text, count in {"3": 3, " 1 ": 1, "64": 8, "": 8}.items():
        monkeypatch.setenv("VITALFED_CORES", text)
        assert usable_cores() == count
    for text in ("0", "-1", "all", "1.5"):
        monkeypatch.setenv("VITALFED_CORES", text)
        with pytest.raises(InputError, match=f"VITALFED_CORES={text}: give a number"):
            usable_cores()


@linux
@pytest.mark.parametrize(
    ("files", "count"),
    [
        (ROOMY, 4),
        ({"proc/meminfo": "MemTotal: 440000 kB\nMemAvailable: 400000 kB\n"}, 0),
        (ROOMY | V2 | {"groups/memory.max": "max\n"}, 4),
        (ROOMY | V2 | {"groups/memory.max": f"{2**29}\n"}, 0),
        (ROOMY | V2 | {"groups/memory.max": f"{2**31}\n", "groups/memory.stat": f"anon {2**30}\n"}, 2),
        (ROOMY | V1 | {"groups/memory/memory.limit_in_bytes": f"{2**29}\n"}, 0),
    ],
)
def test_a_small_machine_gets_no_workers(machine, files, count):
    machine(files)
    assert budget.affordable_workers(4) == count
