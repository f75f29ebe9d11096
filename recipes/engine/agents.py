"""Real agent processes on loopback, for a simulation on the `grpc` runtime."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path

from ...common.errors import InputError, RunError
from ...common.files import make_folder
from ...datasets.records import RECORDS_SUFFIX, Records
from ...privacy.policy import Policy
from ...server.enrolment import Federation
from ...server.grpc_grid import GrpcGrid

_HOST = "127.0.0.1"
_MAX_AGENTS = 64


@contextmanager
def loopback_grid(
    shares: Mapping[str, Records], policies: Mapping[str, Policy], *, states: Path | None = None
) -> Iterator[GrpcGrid]:
    """Make a throwaway federation, start an agent for each share, and leave nothing behind.

    Args:
        states: Where the agents' state folders are to stay instead.
    """
    if len(shares) > _MAX_AGENTS:
        raise InputError(
            f"--runtime grpc starts a process for each site, {_MAX_AGENTS} at the most, and this run has "
            f"{len(shares)} sites. Lower --sites, or use --runtime local."
        )
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="vitalfed-")))
        federation = Federation.create(folder / "federation", _HOST)
        grid = stack.enter_context(GrpcGrid(federation, host=_HOST, port=0))
        agents = {}
        for name, records in shares.items():
            kit, data, log = (folder / f"{name}{end}" for end in (".kit", RECORDS_SUFFIX, ".log"))
            federation.invite(name, kit)
            records.save(data)
            make_folder(state := (states or folder) / name)
            policies.get(name, Policy()).save(state)
            arguments = [
                str(kit),
                "--data",
                str(data),
                "--state",
                str(state),
                "--server",
                f"{_HOST}:{grid.port}",
            ]
            agents[name] = stack.enter_context(_agent(arguments, log)), log

        def watch() -> None:
            for name, (process, log) in agents.items():
                if process.poll() is not None:
                    last_words = log.read_text(errors="replace").strip().splitlines()[-1:]
                    raise RunError(
                        " ".join([f"The agent of {name} ended ({process.returncode}).", *last_words])
                    )

        grid.watch = watch
        try:
            yield grid
        finally:
            grid.closing = True


@contextmanager
def _agent(arguments: list[str], log: Path) -> Iterator[subprocess.Popen[bytes]]:
    """A tethered agent ends when its standard input closes, so even a killed parent leaves none."""
    command = [sys.executable, "-P", "-m", "vitalfed.cli", "agent", *arguments, "--tethered"]
    with (
        log.open("wb") as output,
        subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=output, stderr=output, start_new_session=True
        ) as process,
    ):
        try:
            yield process
        finally:
            process.kill()
            process.wait()
