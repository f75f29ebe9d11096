"""A throwaway stock SuperLink on loopback, and the `flwr` commands that drive it."""

import json
import os
import shutil
import site
import socket
import subprocess
import sys
import sysconfig
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib.resources import files
from pathlib import Path
from typing import Any

import tomli_w

from ...common.errors import RunError
from ...common.files import cache_folder

HOST = "127.0.0.1"
_START_SECONDS = 120
_CONNECTION = "vitalfed"
_KILL_ON_EXIT = Path(__file__).with_name("kill_on_exit.py")


def free_port() -> int:
    """A loopback port that nothing listens on just now."""
    with socket.socket() as probe:
        probe.bind((HOST, 0))
        return int(probe.getsockname()[1])


class Engine:
    """Flower's programs, with `folder` as their home.

    Args:
        authority: The certificate by which `flwr` checks the SuperLink; without one there is no TLS.
    """

    def __init__(
        self, folder: Path, *, authority: Path | None = None, environment: Mapping[str, str] = {}
    ) -> None:
        self.folder, self.port = folder, free_port()
        trust = {"root-certificates": str(authority)} if authority else {"insecure": True}
        connections = {"default": _CONNECTION, _CONNECTION: {"address": f"{HOST}:{self.port}", **trust}}
        (folder / "config.toml").write_text(tomli_w.dumps({"superlink": connections}), encoding="utf-8")
        # Without this file in its home, Ray probes cloud metadata addresses even with its statistics off.
        (folder / "ray_bootstrap_config.yaml").write_text("{}\n")
        self._environment = {name: value for name, value in os.environ.items() if name != "RAY_ADDRESS"} | {
            "HOME": str(folder),
            "FLWR_HOME": str(folder),
            "PYTHONUSERBASE": site.getuserbase(),
            "XDG_CACHE_HOME": str(cache_folder().parent),
            "PATH": os.pathsep.join([sysconfig.get_path("scripts"), os.environ.get("PATH", "")]),
            "no_proxy": "*",
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # On any system, this keeps Ray on loopback.
            **environment,
        }

    @contextmanager
    def program(self, command: Sequence[str], log: str) -> Iterator[subprocess.Popen[bytes]]:
        """Run one of Flower's services, and all that it starts, while the block lasts."""
        with (
            (self.folder / log).open("wb") as output,
            subprocess.Popen(
                [sys.executable, "-P", str(_KILL_ON_EXIT), *command],
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=output,
                cwd=self.folder,
                env=self._environment,
                start_new_session=True,
            ) as process,
        ):
            yield process

    @contextmanager
    def superlink(self, *options: str) -> Iterator[None]:
        """A SuperLink that installs nothing."""
        address = ["--host", HOST, "--port", str(self.port)]
        command = ["flower-superlink", *address, "--disable-runtime-dependency-installation", *options]
        with self.program(command, "superlink.log") as process:
            deadline = time.monotonic() + _START_SECONDS
            while not self._is_listening():
                if process.poll() is not None or time.monotonic() > deadline:
                    words = (self.folder / "superlink.log").read_text(errors="replace").strip()[-500:]
                    raise RunError(f"Flower's SuperLink did not start. {words}")
                time.sleep(0.1)
            yield

    def flwr(self, *arguments: str) -> dict[str, Any]:
        """What a `flwr` command prints as JSON."""
        command = ["flwr", *arguments, _CONNECTION, "--format", "json"]
        done = subprocess.run(command, capture_output=True, text=True, cwd=self.folder, env=self._environment)
        try:
            answer = dict(json.loads(done.stdout))
        except ValueError:
            answer = {"error-message": (done.stdout + done.stderr).strip()[-500:]}
        if not answer.get("success"):
            raise RunError(f"`flwr {arguments[0]}` failed: {answer.get('error-message')}")
        return answer

    def start(self, config: Mapping[str, Any], *options: str, app: Path | None = None) -> str:
        """Submit an app, by default `deploy/flower`, and return the run's id."""
        source = app or Path(str(files("vitalfed.deploy.flower") / "pyproject.toml")).parent
        copy = shutil.copytree(source, self.folder / "app", dirs_exist_ok=True)
        (path := self.folder / "run.toml").write_text(tomli_w.dumps(config), encoding="utf-8")
        return str(self.flwr("run", "--run-config", str(path), *options, str(copy))["run-id"])

    def is_complete(self, run: str) -> bool:
        """Whether a run has ended well. `flwr run` exits with 0 whatever becomes of it.

        Raises:
            RunError: It has ended in any other way.
        """
        (status,) = self.flwr("ls", "--run-id", run)["runs"]
        if status["status"].startswith("finished") and status["status"] != "finished:completed":
            raise RunError(f"Flower's run ended as {status['status']}. {status['status-details']}")
        return bool(status["status"] == "finished:completed")

    def _is_listening(self) -> bool:
        with socket.socket() as probe:
            return probe.connect_ex((HOST, self.port)) == 0
