"""Takes any method through one run on any Flower grid."""

import logging
import math
import time
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from functools import partial

from flwr.serverapp import Grid

from ..common.files import Arrays
from ..common.metrics import TEST, Tally
from ..common.progress import TRAINING, Progress, RoundLog
from ..datasets.scoring import add_tallies
from ..protocol import flower
from ..protocol.general import Describe, Description
from ..protocol.private import Account, Spending
from ..protocol.run_settings import Job, Waiting
from ..strategies.cohort.cohort import Cohort
from ..strategies.cohort.quorum import OFFLINE, Attendance, ShortfallError, listed
from ..strategies.method import Findings, Method
from .agreement import agree, class_notes, declares_classes, name_notes
from .comparison.check import compare
from .journal import Checkpoint, Journal, Roster
from .live_status import LiveStatus
from .model_fit import check_fit
from .results import SiteWarning
from .run_folder import StoredModel
from .transport.grid import ResidentGrid, Traffic

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.05
_CURVE_POINTS = 8
# Longer than an agent's longest pause between two dials.
_DIAL_SECONDS = 8.0
_IF_QUEUED = "if it is in a queue, with `vitalfed queue DIR --cancel N`"
_HINT_SECONDS = 10.0


@dataclass(frozen=True)
class Outcome:
    """What one run produced.

    Attributes:
        test: Like `validation`, each site's tallies by name.
        stopped: Sites whose privacy budget ran out on the way, and what they said.
        dropped: Sites that the run had to do without at some time, and why.
    """

    classes: tuple[str, ...]
    features: tuple[str, ...]
    model: Arrays
    findings: Findings
    rounds: list[RoundLog]
    sites: dict[str, Description]
    test: dict[str, dict[str, Tally]]
    validation: dict[str, dict[str, Tally]] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)
    spending: dict[str, Spending] = field(default_factory=dict)
    stopped: dict[str, str] = field(default_factory=dict)
    dropped: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[SiteWarning] = field(default_factory=list)


@dataclass
class Coordinator:
    """The parts of one run that do not depend on the method.

    Attributes:
        wait_for: How many sites must be online before the run starts. At 0, a run whose sites are
            settled waits for none of them beyond `offline_wait`.
        min_sites: How many of them must be able to take part.
        invited: The sites that may come. Once there are enough, the others get a few seconds more.
        journal: Where the run is written down, and what it resumes from.
        rounds: The rounds so far.
        compares: Whether the sites' values are compared before round 1.
        only: If there are any, no other site is asked anything.
        older_job: Takes the place of `job` if a site accepts it, and finds the settings of `job` invalid.
        curves: Whether the run's learning curves are kept. If not, only the last round is validated.
    """

    job: Job
    wait_for: int
    min_sites: int
    waiting: Waiting = field(default_factory=Waiting)
    progress: Progress = field(default_factory=Progress)
    invited: Collection[str] = ()
    journal: Journal | None = None
    rounds: list[RoundLog] = field(default_factory=list)
    traffic: dict[str, Traffic] = field(default_factory=dict)
    _live: LiveStatus = field(default_factory=LiveStatus, kw_only=True)
    compares: bool = True
    only: Collection[str] = ()
    older_job: Job | None = None
    curves: bool = True

    @property
    def cohort(self) -> Cohort | None:
        """The run's sites, once they are settled."""
        return self._live.cohort

    def conduct(self, method: Method, grid: Grid, origin: StoredModel | None = None) -> Outcome:
        """Gather the sites, run the rounds, and have the sites score the final model.

        Args:
            origin: The model to start from, whose classes and features then hold.
        """
        cohort, roster = self.convene(grid, _roster if origin is None else partial(_roster_of, origin))
        sites, job = roster.sites, roster.job
        method = method.for_sites(sites)
        state: Arrays = {}
        for state in self.replay(cohort):  # noqa: B007 - the last one stays
            pass
        if not self.rounds:
            self.progress.stage("Preparing")
            state = method.start_from(cohort, sites, origin.arrays) if origin else method.start(cohort, sites)
        self.progress.stage(TRAINING, total=method.rounds, done=len(self.rounds))
        # A point on the validation curve costs one more exact model for each site.
        method.curves = self.curves and not job.compressed
        validation, points = None, _CURVE_POINTS if method.curves else 1
        while len(self.rounds) < method.rounds and not (self.rounds and method.is_done(state)):
            began, number = time.perf_counter(), len(self.rounds) + 1
            state, figures = method.advance(cohort, number, state)
            if (method.rounds - number) % math.ceil(method.rounds / points) == 0:
                validation = method.evaluate(cohort, state, "validation")
                figures |= _curve_points(validation)
            self.end_round(cohort, state, figures, seconds=time.perf_counter() - began)

        self.progress.stage("Evaluating")
        testers = [site for site, data in sites.items() if data.test or job.private]
        test = (
            method.evaluate(cohort if job.masked else cohort.only(testers), state, "test") if testers else {}
        )
        return Outcome(
            classes=job.classes,
            features=job.features,
            model=method.model(state),
            findings=method.findings(cohort, state),
            rounds=self.rounds,
            sites=sites,
            left_out=roster.left_out,
            validation=method.evaluate(cohort, state, "validation") if validation is None else validation,
            test=test,
            spending=cohort.ask(Account()) if job.private else {},
            stopped=dict(cohort.attendance.spent),
            dropped=cohort.attendance.dropped,
            notes=roster.notes,
            warnings=roster.warnings,
        )

    def convene(
        self, grid: Grid, settle: Callable[[Job, dict[str, Description]], Roster]
    ) -> tuple[Cohort, Roster]:
        """The sites of a new run, with which `settle` agrees its terms, or those of a resumed one."""
        if isinstance(grid, ResidentGrid):
            grid.patience, self.traffic = self.waiting.offline_wait, grid.traffic
        self._live = LiveStatus(grid if isinstance(grid, ResidentGrid) else None, self.invited, self.rounds)
        self.progress.follow(self._live.status)
        if roster := self.journal and self.journal.start.roster:
            needed = self._quorum(len(roster.sites)) if self.wait_for else 0
            cohort = self.gather(grid, needed, roster.sites, grace=self.waiting.offline_wait, closed=True)
        else:
            cohort = self.gather(grid, self.wait_for, self.only or self.invited)
            roster = self._enlist(cohort, settle)
        away = cohort.attendance.absent
        cohort = cohort.only(roster.sites, job=roster.job)
        cohort.attendance = self._attendance(cohort, self._quorum(len(cohort)))
        cohort.attendance.absent = {site: why for site, why in away.items() if site in roster.sites}
        cohort.sizes = {site: data.records for site, data in roster.sites.items()}
        cohort.detailed_tallies = all(data.detailed_tallies for data in roster.sites.values())
        self._live.cohort, self._live.left_out = cohort, roster.left_out
        return cohort, roster

    def gather(
        self,
        grid: Grid,
        needed: int,
        expected: Collection[str],
        *,
        grace: float = _DIAL_SECONDS,
        closed: bool = False,
    ) -> Cohort:
        """Wait until `needed` sites are online, and then `grace` seconds for the other `expected` ones.

        Args:
            closed: The cohort is to be exactly the expected sites, online or not.
        """
        expected, only = set(expected), set(self.only)
        shown, deadline, quiet_until, look_at = None, math.inf, 0.0, 0.0
        hint_at, barred = time.monotonic() + _HINT_SECONDS, dict[str, str]()
        if 0 < len(expected) < needed:
            log.warning(
                "The run needs %d sites, but the federation has only %d. Invite more, or stop it (%s) and "
                "lower --min-sites.",
                needed,
                len(expected),
                _IF_QUEUED,
            )
        while True:
            online = {node.name or f"node-{node.node_id}": node.node_id for node in grid.get_nodes()}
            online = {site: node for site, node in online.items() if site in expected or not closed}
            online = {site: node for site, node in online.items() if site in only or not only}
            missing = sorted(expected - online.keys())
            deadline = min(deadline, time.monotonic() + grace) if len(online) >= needed else math.inf
            barred = {site: why for site, why in barred.items() if site not in online}
            if missing and isinstance(grid, ResidentGrid) and time.monotonic() >= look_at:
                # While sites enrol, each look reads the whole list of members again.
                known, barred = barred, grid.barred(missing)
                look_at = time.monotonic() + len(expected) / 1000
                for site in sorted(barred.keys() - known.keys()):
                    log.warning("%s cannot connect: %s.", site, barred[site])
            if len(online) >= needed and (len(missing) == len(barred) or time.monotonic() >= deadline):
                break
            if (len(online), missing) != shown and time.monotonic() >= quiet_until:
                quiet_until = time.monotonic() + len(expected) / 200
                shown, whom = (len(online), missing), f"; not yet {listed(missing)}" * bool(missing)
                wanted = needed if len(online) < needed else len(online) + len(missing)
                self.progress.stage(f"Waiting for sites: {len(online)} of {wanted} connected{whom}")
            if missing and 0 < len(online) < needed and time.monotonic() >= hint_at:
                hint_at, flag = math.inf, "--set quorum=" if closed else "--min-sites "
                log.info(
                    "To go on without %s, stop this run (%s) and give it again with %s%d.",
                    listed(missing),
                    _IF_QUEUED,
                    "--resume " * closed + flag,
                    len(online),
                )
            time.sleep(_POLL_SECONDS * max(len(online) / 100, len(expected) / 500, 1))
        away = {site: flower.node_id(site) for site in missing if closed}
        members = {node: site for site, node in (online | away).items()}
        cohort = Cohort(grid, self.job, members, timeout=self.waiting.round_timeout)
        cohort.attendance.absent = {site: barred.get(site, OFFLINE) for site in away}
        return cohort

    def replay(self, cohort: Cohort) -> Iterator[Arrays]:
        """The state after each stored round, in turn. The run is then where it was after the last."""
        count = self.journal.rounds() if self.journal else 0
        for number in range(1, count + 1):
            checkpoint, state = self.journal.load(number)  # type: ignore[union-attr]
            self.rounds.append(checkpoint.log)
            if number == count:
                log.info("Resuming after round %d.", count)
                cohort.attendance.spent |= checkpoint.spent
                cohort.attendance.dropped |= checkpoint.dropped
                self.traffic |= {site: Traffic(*counts) for site, counts in checkpoint.traffic.items()}
            yield state

    def end_round(self, cohort: Cohort, state: Arrays, figures: dict[str, float], *, seconds: float) -> None:
        """Log a round, and store its state."""
        attendance = cohort.attendance
        self.rounds.append(RoundLog(seconds=seconds, sites=attendance.end_round(), figures=figures))
        if self.journal:
            checkpoint = Checkpoint(
                round=len(self.rounds),
                log=self.rounds[-1],
                spent=attendance.spent,
                dropped=attendance.dropped,
                traffic={site: (own.to_site, own.from_site) for site, own in list(self.traffic.items())},
            )
            self.journal.add(checkpoint, state)
        if self.progress.shows_epsilon:
            self._live.ask_for_epsilon()
        self.progress.step(figures)

    def _enlist(self, cohort: Cohort, settle: Callable[[Job, dict[str, Description]], Roster]) -> Roster:
        self.progress.stage("Sites are reading their data")
        cohort.attendance = attendance = self._attendance(cohort, self.min_sites)
        self._live.enlisting = attendance
        notes = self._suit_older_agents(cohort)
        if not (sites := cohort.ask(Describe())):
            raise ShortfallError("No site can take part.", attendance.absent | attendance.spent)
        roster = settle(self.job, sites)
        roster.left_out = attendance.absent | attendance.spent
        roster.notes += notes
        for note in roster.notes:
            log.warning("%s", note)
        if self.compares and roster.job.classes:
            roster.warnings, unseen = compare(cohort.only(roster.sites, job=roster.job), roster.sites)
            roster.notes += unseen
            for warning in roster.warnings:
                log.warning("%s", warning.reason)
            for note in unseen:
                log.info("%s", note)
        if self.journal:
            self.journal.save(roster=roster)
        return roster

    def _suit_older_agents(self, cohort: Cohort) -> list[str]:
        if self.older_job is None:
            return []
        puzzled = [
            site for site, why in cohort.try_ask(Describe())[1].items() if "are not valid there" in why
        ]
        if not (older := cohort.only(puzzled, job=self.older_job).try_ask(Describe())[0]):
            return []
        self.job = cohort.job = self.older_job
        return [
            f"The run takes the method of preset=paper, since {listed(older)} cannot run the default one. "
            "Upgrade the agent there."
        ]

    def _attendance(self, cohort: Cohort, quorum: int) -> Attendance:
        waiting = self.waiting
        return Attendance(len(cohort), quorum, waiting.quorum_wait, approval_wait=waiting.round_timeout)

    def _quorum(self, sites: int) -> int:
        return min(self.waiting.quorum or math.ceil(2 * sites / 3), sites)


def _roster(job: Job, sites: dict[str, Description]) -> Roster:
    ill_class, label_column = (str(job.settings.get(name, "")) for name in ("ill_class", "label_column"))
    terms = agree(sites, ill_class, label_column=label_column, declared=declares_classes(job))
    job = job.model_copy(update=terms)
    return Roster(job=job, sites=sites, notes=class_notes(sites, job.classes) + name_notes(sites, job))


def _roster_of(model: StoredModel, job: Job, sites: dict[str, Description]) -> Roster:
    notes = check_fit(model, sites)
    names = {"classes": model.classes, "features": model.features}
    roster = _roster(job, sites)
    width = len(model.features) if roster.job.width == len(roster.job.features) else roster.job.width
    roster.job = roster.job.model_copy(update=names | {"width": width})
    roster.notes += notes
    return roster


def _curve_points(validation: dict[str, dict[str, Tally]]) -> dict[str, float]:
    """Figures for the learning curves. They are for people to look at; no method sees them."""
    total = add_tallies(validation.values())
    figures = total[TEST].figures() if TEST in total else {}
    return {
        f"validation_{name}": figures[name]
        for name in ("accuracy", "uar", "auc")
        if figures.get(name) is not None
    }
