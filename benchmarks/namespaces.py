"""Several machines on one: network namespaces joined by veth pairs. It needs root and iproute2."""

import os
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

HUB, HUB_ADDRESS = "hub", "10.77.0.1"


class Machines:
    """A hub, and a machine for each site with a link to it and to nothing else."""

    def __init__(self, sites: Sequence[str], logs: Path) -> None:
        self.sites, self._logs = list(sites), logs
        self.processes: dict[str, subprocess.Popen[bytes]] = {}

    def ip(self, machine: str, command: str) -> None:
        """Run an `ip` command on one machine."""
        subprocess.run(["ip", "-n", self.namespace(machine), *command.split()], check=True)

    def namespace(self, machine: str) -> str:
        """Its name on the system."""
        return f"vitalfed-{os.getpid()}-{machine}"

    def start(self, machine: str, *arguments: object, name: str | None = None) -> subprocess.Popen[bytes]:
        """Run `vitalfed` on a machine, killing what had this name before. By default it has the machine's."""
        self.kill(name := name or machine)
        command = ["ip", "netns", "exec", self.namespace(machine), sys.executable, "-P", "-m", "vitalfed.cli"]
        with self.log(name).open("ab") as log:
            self.processes[name] = subprocess.Popen([*command, *map(str, arguments)], stdout=log, stderr=log)
        return self.processes[name]

    def log(self, name: str) -> Path:
        """The output of all processes that have had this name."""
        return self._logs / f"{name}.log"

    def kill(self, name: str) -> None:
        """kill -9."""
        if process := self.processes.pop(name, None):
            process.kill()
            process.wait()

    def plug(self, site: str, *, up: bool) -> None:
        """Pull a site's cable, or put it back."""
        self.ip(HUB, f"link set port{self.sites.index(site)} {'up' if up else 'down'}")


@contextmanager
def machines(sites: Sequence[str], logs: Path) -> Iterator[Machines]:
    """Make the machines, and remove them with all that was started on them."""
    own, made = Machines(sites, logs), []
    try:
        for machine in (HUB, *sites):
            subprocess.run(["ip", "netns", "add", own.namespace(machine)], check=True)
            made.append(machine)
            own.ip(machine, "link set lo up")
        own.ip(HUB, f"address add {HUB_ADDRESS}/32 dev lo")
        for number, site in enumerate(sites):
            own.ip(HUB, f"link add port{number} type veth peer name eth0 netns {own.namespace(site)}")
            own.ip(HUB, f"address add 10.77.{number + 1}.1/24 dev port{number}")
            own.ip(site, f"address add 10.77.{number + 1}.2/24 dev eth0")
            own.ip(site, "link set eth0 up")
            own.plug(site, up=True)
            own.ip(site, f"route add {HUB_ADDRESS} via 10.77.{number + 1}.1")
        yield own
    finally:
        for name in list(own.processes):
            own.kill(name)
        for machine in made:
            subprocess.run(["ip", "netns", "delete", own.namespace(machine)], check=True)
