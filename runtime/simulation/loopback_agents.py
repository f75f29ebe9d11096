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
from ...server.federation.enrolment import Federation
from ...server.transport.grpc_grid import GrpcGrid

_HOST = "127.0.0.1"
_MAX_AGENTS = 64


@contextmanager
def loopback_grid(
    shares: Mapping[str, Records],
    policies: Mapping[str, Policy],
    states: Path | None = None,
    *,
    audit: Path | None = None,
) -> Iterator[GrpcGrid]:
    """Make a throwaway federation, start an agent for each share, and leave nothing behind.

    Args:
        states: Where the agents' state folders are to stay instead.
        audit: The folder of the coordinator's audit log, if it is to be kept.
    """
    if len(shares) > _MAX_AGENTS:
        raise InputError(
            f"--runtime grpc starts a process for each site, {_MAX_AGENTS} at the most, and this run has "
            f"{len(shares)} sites. Lower --sites, or use --runtime local."
        )
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="vitalfed-")))
        federation = Federation.create(folder / "federation", _HOST)
        grid = stack.enter_context(GrpcGrid(federation, host=_HOST, port=0, audit_folder=audit))
        agents = {}
        for name, records in shares.items():
            kit, log = folder / f"{name}.kit", folder / f"{name}.log"
            federation.invite(name, kit)
            data, state = furnish(folder / "sites", name, records, policies.get(name), states)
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


def furnish(
    folder: Path, name: str, records: Records, policy: Policy | None, states: Path | None
) -> tuple[Path, Path]:
    """Store a simulated site's records under `folder`, and its policy; return its data and state paths."""
    data, state = folder / f"{name}{RECORDS_SUFFIX}", (states or folder) / name
    make_folder(folder)
    make_folder(state)
    records.save(data)
    (policy or Policy()).save(state)
    return data, state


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
