"""Coordinators and agents as real processes, and how a benchmark times and weighs them."""

import re
import signal
import socket
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from vitalfed.datasets import Records
from vitalfed.datasets.records import RECORDS_SUFFIX
from vitalfed.protocol.link.framing import split_address
from vitalfed.runtime.flower.engine import HOST, free_port
from vitalfed.server.federation.enrolment import Federation

VITALFED = ("-P", "-m", "vitalfed.cli")
_CROWDS = 2
_WARM_UP = 5

Process = subprocess.Popen[bytes]


@contextmanager
def python(log: Path, *arguments: object, program: str = sys.executable) -> Iterator[Process]:
    """A process that is ended with the block."""
    with log.open("ab") as output:
        process = subprocess.Popen([program, *map(str, arguments)], stdout=output, stderr=output)
    try:
        yield process
    finally:
        process.terminate()
        process.wait()


def assignments(values: Mapping[str, Any]) -> list[str]:
    """Settings as `--set` options."""
    return [f"--set={key}={value}" for key, value in values.items()]


def federation(folder: Path, sites: int) -> list[Path]:
    """Make `folder/federation`, and return a kit for each site."""
    made = Federation.create(folder / "federation", f"{HOST}:{free_port()}")
    return [made.invite(f"site-{n}", folder / f"site-{n}.kit").path for n in range(1, sites + 1)]


@contextmanager
def server(folder: Path, recipe: str, values: Mapping[str, Any], run: str = "run") -> Iterator[Process]:
    """`vitalfed server` for `federation(folder)`, with its live page on as by default."""
    arguments = ("server", folder / "federation", recipe, "--out", folder / run, *assignments(values))
    with python(folder / "log", *VITALFED, *arguments) as process:
        yield process


@contextmanager
def standing(folder: Path) -> Iterator[Process]:
    """A standing server for `federation(folder)`, to which `server` then hands its run."""
    with python(folder / "log", *VITALFED, "server", folder / "federation") as process:
        _await_words(folder / "log", "Ready for runs", [process])
        yield process


def _await_words(log: Path, words: str, processes: list[Process]) -> None:
    while log.read_text().count(words) < len(processes):
        if any(process.poll() is not None for process in processes):
            sys.exit(log.read_text()[-2000:])
        time.sleep(0.1)


@contextmanager
def offline(log: Path, *command: object) -> Iterator[Process]:
    """A command and all that it starts, in a network of their own that has only loopback."""
    alone = ["unshare", "--map-root-user", "--net", "--pid", "--fork", "--kill-child", "--mount-proc"]
    start = ["sh", "-c", 'ip link set lo up && exec "$@"', "sh", *map(str, command)]
    with log.open("ab") as output:
        process = subprocess.Popen([*alone, *start], stdout=output, stderr=output, cwd=log.parent)
    try:
        yield process
    finally:
        process.kill()
        process.wait()


@contextmanager
def agents(folder: Path, shares: Mapping[str, Records]) -> Iterator[list[Process]]:
    """A federation in `folder`, and `vitalfed agent` for each share."""
    with ExitStack() as stack:
        started = []
        for kit, records in zip(federation(folder, len(shares)), shares.values(), strict=True):
            records.save(data := kit.with_name(kit.stem + RECORDS_SUFFIX))
            arguments = ("agent", kit, "--data", data, "--state", kit.with_suffix(".state"))
            started.append(stack.enter_context(python(folder / "log", *VITALFED, *arguments)))
        yield started


@contextmanager
def crowd(folder: Path, sites: int, records: Records) -> Iterator[list[Process]]:
    """A federation in `folder`, whose agents run in a few processes. They are ready to dial."""
    kits, script = federation(folder, sites), Path(__file__).with_name("crowd.py")
    records.save(data := folder / f"crowd{RECORDS_SUFFIX}")
    with ExitStack() as stack:
        started = [
            stack.enter_context(python(folder / "log", script, data, *kits[first::_CROWDS]))
            for first in range(_CROWDS)
        ]
        _await_words(folder / "log", "The crowd is ready.", started)
        yield started


def reach(run: Path, number: int, process: Process | None = None) -> float:
    """Wait for a round's checkpoint, and return when it was written."""
    path, deadline = run / "checkpoints" / f"round-{number:04d}.npz", time.monotonic() + 1800
    while not path.exists():
        if (process and process.poll() is not None) or time.monotonic() > deadline:
            log = run.parent / "log"
            sys.exit(
                f"{run} never reached round {number}.\n{log.read_text()[-2000:] if log.exists() else ''}"
            )
        time.sleep(0.02)
    return path.stat().st_mtime


def round_seconds(run: Path, first: int, last: int, process: Process | None = None) -> float:
    """The mean time from one checkpoint to the next, so that nothing a round does is left out."""
    return (reach(run, last, process) - reach(run, first)) / (last - first)


@contextmanager
def suspended(process: Process) -> Iterator[None]:
    """Hold a server still, which leaves its sites idle."""
    process.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        process.send_signal(signal.SIGCONT)


def in_turns(servers: Mapping[Path, Process], *, turns: int, rounds: int) -> list[float]:
    """Each run's median `round_seconds`. They take short turns, so that a machine's drift hits all alike."""
    found: dict[Path, list[float]] = {run: [] for run in servers}
    with ExitStack() as stack:
        for process in servers.values():
            stack.enter_context(suspended(process))
        for _ in range(turns):
            for run, process in servers.items():
                first = len(list(run.glob("checkpoints/round-*"))) + _WARM_UP
                process.send_signal(signal.SIGCONT)
                found[run].append(round_seconds(run, first, first + rounds, process))
                process.send_signal(signal.SIGSTOP)
    return [statistics.median(own) for own in found.values()]


def await_port(address: str, process: Process) -> None:
    """Wait until a process listens, for clients that dial only once."""
    while process.poll() is None:
        with suppress(OSError), socket.create_connection(split_address(address)):
            return
        time.sleep(0.1)


def status(process: Process, name: str) -> int:
    """A number from Linux's status of a process; memory is in KiB."""
    text = Path(f"/proc/{process.pid}/status").read_text()
    return int(re.findall(rf"{name}:\s+(\d+)", text)[0])
