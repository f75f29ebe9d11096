"""A coordinator that stays up: its sites, its queue, the run under way, and the reports of past runs."""

import json
import os
import re
import shlex
import stat
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

from prometheus_client import generate_latest
from prometheus_client.core import GaugeMetricFamily, Metric

from ...common.errors import InputError
from ...common.progress import Progress, SiteStatus, Status
from ...protocol.link.certificates import expires_soon
from ...protocol.link.framing import join_address
from ...server.federation.enrolment import Federation
from ...server.federation.members import Credential
from ...server.run_folder import RunFolder
from ..templates import render
from .run import REFRESH_SECONDS, LiveRun, Moment, now
from .server import Faults

# The overview reloads itself, so it stays short. `/sites` and `/runs` have the whole lists.
_MOST = {"notices": 3, "runs": 10, "sites": 20}
_LAST_DAYS_OF_AN_INVITATION = timedelta(days=3)
_REPORT_ROUTE = re.compile(r"/runs/([0-9]{1,18})/report\.html")


@dataclass(frozen=True)
class ListedRun:
    """One run of the queue.

    Attributes:
        state: `queued`, `running`, `done`, `failed`, or another word for a run that has ended.
        cause: Why it failed.
    """

    number: int
    title: str
    out: Path
    state: str
    cause: str = ""
    queued: datetime | None = None
    started: datetime | None = None
    ended: datetime | None = None

    @property
    def time(self) -> str:
        """When it came into its state, by this machine's clock."""
        since = self.ended or self.started or self.queued
        return f"{since.astimezone():%Y-%m-%d %H:%M}" if since else "-"


@dataclass(frozen=True)
class _Kit:
    """What a site connects with. It is `urgent` if someone has to act, or soon will."""

    words: str
    usable: bool = True
    urgent: bool = False

    @classmethod
    def of(cls, own: Credential) -> "_Kit":
        if own.revoked:
            return cls("revoked", usable=False)
        if fault := own.fault():
            return cls(fault, usable=False, urgent=True)
        day = f"{own.expires:%Y-%m-%d}"
        if own.invitation:
            urgent = own.expires - datetime.now(UTC) < _LAST_DAYS_OF_AN_INVITATION
            return cls(f"invited, must enrol by {day}", urgent=urgent)
        urgent = expires_soon(own.expires)
        return cls(f"enrolled, {'expires on' if urgent else 'valid until'} {day}", urgent=urgent)


class LiveFederation:
    """Shows a standing coordinator to any thread that asks.

    Args:
        online: Gives the names of the sites that are connected.
        runs: Gives every run of the queue, whatever its state.
    """

    def __init__(
        self,
        federation: Federation,
        *,
        online: Callable[[], Collection[str]],
        runs: Callable[[], Iterable[ListedRun]],
    ) -> None:
        self.faults = Faults()
        self._federation, self._online, self._list = federation, online, runs
        self._run: LiveRun | None = None

    @contextmanager
    def watching(self, progress: Progress, *, recipe: str, private: bool) -> Iterator[Progress]:
        """Show a run's progress while the block lasts."""
        self._run = run = LiveRun(progress, recipe=recipe, private=private)
        try:
            yield run
        finally:
            self._run = None

    def page(self) -> bytes:
        """The overview, as HTML with no script."""
        live, runs, kits = self._run, self._runs(), self._kits()
        run = live.moment() if live else None
        sites = sorted(self._sites(kits, run), key=lambda site: _rank(site, kits.get(site.name)))
        past = [own for own in reversed(runs) if own.state not in ("queued", "running")]
        return render(
            "live/standing.html",
            title=f"Federation at {join_address(self._federation.host, self._federation.port)}",
            folder=shlex.quote(str(self._federation.folder.absolute())),
            notices=self._notices(),
            sites=sites,
            kits=kits,
            invited=sum(site.online or (site.name in kits and kits[site.name].usable) for site in sites),
            current=next((own for own in runs if own.state == "running"), None),
            run=run,
            curves=live.curves(run.status.rounds) if live and run else [],
            queued=[own for own in runs if own.state == "queued"],
            past=past,
            reports=_with_reports(runs, past[: _MOST["runs"]]),
            faults=list(self.faults.latest),
            most=_MOST,
            now=now(),
            refresh=REFRESH_SECONDS,
        )

    def subpage(self, route: str) -> bytes | None:
        """The list of all sites or of all runs, or a listed run's report. A route never names a file."""
        if route == "/sites":
            kits, run = self._kits(), self._moment()
            return _list_page("All sites", sites=self._sites(kits, run), kits=kits, run=run)
        if route == "/runs":
            runs = self._runs()
            return _list_page("All runs, latest first", runs=runs[::-1], reports=_with_reports(runs, runs))
        if asked := _REPORT_ROUTE.fullmatch(route):
            path = _report_files(self._runs()).get(int(asked[1]))
            return _read_report(path) if path else None
        return None

    def health(self) -> tuple[bool, bytes]:
        """As for a run alone. A coordinator with nothing to do is well."""
        run = self._moment()
        facts = (run or Moment(stage="Idle")).health() | {
            "sites_online": len(self._online()),
            "runs_queued": sum(own.state == "queued" for own in self._list()),
        }
        return not (run and run.status.stalled), json.dumps(facts).encode()

    def metrics(self) -> bytes:
        """Prometheus's text format."""
        return generate_latest(self)

    def collect(self) -> Iterator[Metric]:
        """What `prometheus_client` asks of a collector."""
        run, kits = self._moment() or Moment(), self._kits()
        status = Status(self._sites(kits, run), run.status.rounds, run.status.stalled)
        yield from replace(run, status=status).metrics(self.faults.count)
        runs = GaugeMetricFamily("vitalfed_runs", "Runs in the queue, by state.", labels=["state"])
        counts = Counter(own.state for own in self._list())
        for state in sorted({"queued", "running", "done", "failed", *counts}):
            runs.add_metric([state], counts[state])
        yield runs
        yield GaugeMetricFamily(
            "vitalfed_certificate_warnings", "Certificates that expire soon, or have.", len(self._notices())
        )

    def _moment(self) -> Moment | None:
        return live.moment() if (live := self._run) else None

    def _runs(self) -> list[ListedRun]:
        return sorted(self._list(), key=lambda own: own.number)

    def _kits(self) -> dict[str, _Kit]:
        """A list that cannot be read shows among the notices."""
        try:
            return {site: _Kit.of(own) for site, own in self._federation.standing().items()}
        except InputError:
            return {}

    def _notices(self) -> list[str]:
        try:
            return self._federation.warnings()
        except InputError as error:
            return [str(error)]

    def _sites(self, kits: Mapping[str, _Kit], run: Moment | None) -> list[SiteStatus]:
        online = set(self._online())
        in_run = {site.name: site for site in run.status.sites} if run else {}
        return [
            replace(in_run.get(name) or SiteStatus(name, False), online=name in online)
            for name in sorted({*kits, *online, *in_run})
        ]


def _rank(site: SiteStatus, kit: _Kit | None) -> tuple[bool, ...]:
    """Sites in trouble come first, and revoked ones last."""
    urgent, usable = (kit.urgent, kit.usable) if kit else (False, True)
    return not (usable or urgent), not site.fault, not urgent, site.online


def _list_page(title: str, **values: object) -> bytes:
    return render("live/list.html", title=title, now=now(), refresh=None, **values)


def _report_files(runs: Sequence[ListedRun]) -> dict[int, Path]:
    """A folder that was used again holds the report of the last run that was done in it."""
    last = {own.out: own.number for own in runs if own.state == "done"}
    return {number: RunFolder(out).report for out, number in last.items()}


def _with_reports(runs: Sequence[ListedRun], shown: Iterable[ListedRun]) -> set[int]:
    files = _report_files(runs)
    return {own.number for own in shown if own.number in files and _is_plain_file(files[own.number])}


def _is_plain_file(path: Path) -> bool:
    """A link could lead to any file that the coordinator may read, such as its keys."""
    try:
        return stat.S_ISREG(path.lstat().st_mode)
    except OSError:
        return False


def _read_report(path: Path) -> bytes | None:
    def no_link(name: str, flags: int) -> int:
        return os.open(name, flags | getattr(os, "O_NOFOLLOW", 0))

    if not _is_plain_file(path):
        return None
    try:
        with open(path, "rb", opener=no_link) as file:
            return file.read()
    except OSError:
        return None
