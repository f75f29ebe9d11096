"""Whether this machine, its kit and its network are fit for an agent. Nothing is changed."""

import os
import platform
import signal
import struct
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal

import grpc

from ...common.errors import InputError
from ...privacy.policy import Policy, policy_in_force
from ...protocol.link.certificates import expires_soon
from ...protocol.link.kit import Kit
from ...protocol.link.proxies import named_proxy
from .dialling import Dialler
from .state_folder import find_state

# An ecg-anomaly agent with CPU torch and differential privacy stays under this.
_NEEDED_MB = 520
# No clock that is right shows a time before this release.
_EARLIEST = datetime(2026, 12, 1, tzinfo=UTC)
_SKEW_SECONDS = 300
_PROBE_SECONDS = 600
_PROBE = """import torch
x = torch.ones(1, 1, 8, 8, requires_grad=True)
(torch.nn.Conv2d(1, 2, 3)(x)[0, 0] @ torch.ones(6, 6)).sum().backward()
print(torch.__version__, bool(torch.version.cuda))"""
_SET_CLOCK = "Set it: sudo timedatectl set-ntp true."


@dataclass(frozen=True)
class Finding:
    """The result of one check. Unless it is `ok`, the text ends with the mend."""

    check: str
    level: Literal["ok", "warning", "failed", "skipped"]
    text: str


def check_system() -> Finding:
    """A Pi can have a 64-bit kernel under a 32-bit system, so Python's own word size decides."""
    what = f"{platform.system()} on {platform.machine()}, Python {platform.python_version()}"
    if struct.calcsize("P") < 8:
        return Finding("system", "failed", f"{what}, 32-bit. torch needs 64 bits: install the 64-bit OS.")
    return Finding("system", "ok", f"{what}, 64-bit")


def check_memory(root: Path = Path("/")) -> Finding:
    """What Linux says is available, within a container's limit."""
    try:
        lines = dict(line.split(":") for line in (root / "proc/meminfo").read_text().splitlines())
        total, free = (int(lines[name].split()[0]) / 1024 for name in ("MemTotal", "MemAvailable"))
    except (OSError, KeyError, ValueError):
        return Finding("memory", "skipped", f"This system does not say. An agent needs {_NEEDED_MB} MB.")
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            total = min(total, int((root / "sys/fs/cgroup" / name).read_text()) / 2**20)
    what = f"{min(free, total):,.0f} of {total:,.0f} MB available"
    if total < _NEEDED_MB:
        return Finding("memory", "failed", f"{what}; an agent needs {_NEEDED_MB}. Use a machine with 1 GB.")
    if free < _NEEDED_MB:
        mend = "Close other programs, or boot without the desktop."
        return Finding("memory", "warning", f"{what}; an agent needs up to {_NEEDED_MB}. {mend}")
    return Finding("memory", "ok", what)


def check_torch() -> Finding:
    """In a child, since a build for another processor kills the process that imports it."""
    on_arm = platform.machine() == "aarch64"
    mend = "pip install torch==2.9.1" if on_arm else "install PyTorch's CPU build"
    try:
        done = subprocess.run(
            [sys.executable, "-P", "-c", _PROBE],
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_PROBE_SECONDS,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        cause = error.strerror if isinstance(error, OSError) else f"it took over {_PROBE_SECONDS} s"
        return Finding("torch", "failed", f"The probe did not run: {cause}. Check the memory and the disk.")
    if done.returncode:
        words = done.stderr.strip().splitlines()[-1:] or [f"exit code {done.returncode}"]
        cause = signal.strsignal(-done.returncode) if done.returncode < 0 else words[0]
        return Finding("torch", "failed", f"It cannot train here: {cause}. Mend: {mend}.")
    version, cuda = done.stdout.split()[-2:]
    if cuda == "True":
        text = f"{version} trains, but a CUDA build takes more memory for nothing. If that is short, {mend}."
        return Finding("torch", "warning", text)
    return Finding("torch", "ok", f"{version} trains")


def check_clock(coordinator: float | None = None) -> Finding:
    """Against the coordinator's time if that is known. A Pi has no clock of its own."""
    now = datetime.now(UTC)
    what = f"{now:%Y-%m-%d %H:%M} UTC"
    if now < _EARLIEST:
        return Finding("clock", "failed", f"{what} is before this release was made. {_SET_CLOCK}")
    if coordinator is None:
        return Finding("clock", "ok", f"{what}, not compared with a coordinator's")
    skew = time.time() - coordinator
    what += f", {abs(skew):,.0f} s {'ahead of' if skew > 0 else 'behind'} the coordinator's"
    if abs(skew) > _SKEW_SECONDS:
        return Finding("clock", "warning", f"{what}, so the audit logs will disagree. {_SET_CLOCK}")
    return Finding("clock", "ok", what)


def check_link(path: Path | None, server: str | None, *, proxy: str | None = None) -> Iterator[Finding]:
    """The kit, the proxy if one is set, the connection and the clock."""
    dialler, theirs, lacking = None, None, "a good kit"
    try:
        kit = Kit.load(path) if path else None
    except InputError as error:
        kit = None
        yield Finding("kit", "failed", str(error))
    else:
        yield _judge_kit(kit) if kit else Finding("kit", "skipped", "Name one to check it.")
    try:
        named_proxy(proxy)
    except InputError as error:
        kit, lacking = None, "a good proxy"
        yield Finding("proxy", "failed", str(error))
    try:
        dialler = Dialler(kit, server, proxy=proxy) if kit else None
        if not dialler:
            yield Finding("connection", "skipped", f"It needs {lacking}.")
    except InputError as error:
        yield Finding("connection", "failed", str(error))
    if dialler:
        route = dialler.route
        if route.doubt:
            yield Finding("proxy", "warning", f"It is not used. {route.doubt}")
        try:
            theirs = dialler.check()
            text = f"the coordinator at {dialler.address} accepts this kit, dialled {route}"
            yield Finding("connection", "ok", text)
        except grpc.RpcError as error:
            text = str(dialler.explain(error))
            if str(route.proxy or route.doubt or route) not in text:
                text = f"Dialled {route}. {text}"
            yield Finding("connection", "failed", text)
    yield check_clock(theirs)


def check_policy(kit: Path | None, data: Path | None, state: Path | None) -> tuple[Finding, Policy]:
    """The policy that an agent with these arguments would obey; if none is found, the default."""
    if not (data or state):
        return Finding("policy", "skipped", "Give --data or --state to see it."), Policy()
    site = None
    with suppress(InputError):
        site = Kit.load(kit) if kit else None
    try:
        folder = find_state(data, state, site=site)
        return Finding("policy", "ok", policy_in_force(folder)), Policy.load(folder)
    except InputError as error:
        return Finding("policy", "failed", str(error)), Policy()


def _judge_kit(kit: Kit) -> Finding:
    end, path = kit.expires, kit.path.resolve()
    what = f"{'the invitation' if kit.is_invitation else 'the kit'} of {kit.site}, until {end:%Y-%m-%d}"
    if end < datetime.now(UTC):
        return Finding("kit", "failed", f"{what}. It has expired, if the clock is right: ask for a new one.")
    if not os.access(path.parent, os.W_OK):
        mend = "The agent stores its key in the kit: move it to a folder that this user can write."
        return Finding("kit", "failed" if kit.is_invitation else "warning", f"{what}. {mend}")
    if os.name == "posix" and path.stat().st_mode & 0o077:
        return Finding("kit", "warning", f"{what}. Other users can read it: chmod 600 it.")
    if not kit.is_invitation and expires_soon(end):
        return Finding("kit", "warning", f"{what}. Connect before then, and it is renewed.")
    return Finding("kit", "ok", what)
