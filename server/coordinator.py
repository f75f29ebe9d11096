"""Takes any method through one run on any Flower grid."""

import logging
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from flwr.serverapp import Grid

from ..common.files import Arrays
from ..common.methods.general import Describe, Description
from ..common.methods.private import Account, Spending
from ..common.metrics import TEST, Tally
from ..common.progress import TRAINING, Progress
from ..common.results import RoundLog
from ..common.run_settings import Job
from ..datasets.scoring import add_tallies
from ..strategies.cohort import Cohort, fail_on
from ..strategies.method import Findings, Method
from .agreement import agree

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.05
_CURVE_POINTS = 8


@dataclass(frozen=True)
class Outcome:
    """What one run produced.

    Attributes:
        test: Like `validation`, each site's tallies by name.
        stopped: Sites whose privacy budget ran out on the way, and what they said.
        dropped: Sites that were missing from a secure sum, and why.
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


@dataclass(frozen=True)
class Coordinator:
    """The parts of a run that do not depend on the method.

    Attributes:
        wait_for: How many sites must be online before the run starts.
        min_sites: How many of them must be able to take part.
        timeout: Seconds to wait for a reply.
        checkpoint: Called after each round with the state and the rounds so far.
    """

    job: Job
    wait_for: int
    min_sites: int
    timeout: float
    progress: Progress
    checkpoint: Callable[[Arrays, list[RoundLog]], None] | None = None

    def conduct(self, method: Method, grid: Grid) -> Outcome:
        """Gather the sites, run the rounds, and have the sites score the final model."""
        cohort = self.gather(grid)
        self.progress.stage("Sites are reading their data")
        sites, left_out = cohort.try_ask(Describe())
        needed = max(self.min_sites - len(cohort.spent), 1)
        if len(sites) < needed:
            left_out |= cohort.spent
            fail_on(left_out, f"{len(sites)} of the sites can take part; the run needs {needed}.")
        for site, reason in left_out.items():
            log.warning("%s is left out: %s.", site, reason)
        left_out |= cohort.spent
        cohort.spent.clear()
        job = self.job.model_copy(update=agree(sites))
        cohort = cohort.only(sites, job=job)

        self.progress.stage("Preparing")
        state, rounds = method.start(cohort, sites), []
        validation: dict[str, dict[str, Tally]] = {}
        self.progress.stage(TRAINING, total=method.rounds)
        for number in range(1, method.rounds + 1):
            began = time.perf_counter()
            state, figures = method.advance(cohort, number, state)
            if (method.rounds - number) % math.ceil(method.rounds / _CURVE_POINTS) == 0:
                validation = method.evaluate(cohort, state, "validation")
                figures |= _curve_points(validation)
            rounds.append(
                RoundLog(
                    seconds=time.perf_counter() - began,
                    sites=len(cohort) - len(cohort.spent | cohort.absences.last),
                    figures=figures,
                )
            )
            if self.checkpoint:
                self.checkpoint(state, rounds)
            self.progress.step(figures)
            if method.is_done(state):
                break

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
            rounds=rounds,
            sites=sites,
            left_out=left_out,
            validation=validation,
            test=test,
            spending=cohort.try_ask(Account())[0] if job.private else {},
            stopped=dict(cohort.spent),
            dropped=cohort.absences.ever,
        )

    def gather(self, grid: Grid) -> Cohort:
        """Wait until enough sites are online."""
        shown = -1
        while len(nodes := list(grid.get_nodes())) < self.wait_for:
            if len(nodes) != shown:
                shown = len(nodes)
                self.progress.stage(f"Waiting for sites: {shown} of {self.wait_for} connected")
            time.sleep(_POLL_SECONDS)
        members = {node.node_id: node.name or f"node-{node.node_id}" for node in nodes}
        return Cohort(grid, self.job, members, timeout=self.timeout)


def _curve_points(validation: dict[str, dict[str, Tally]]) -> dict[str, float]:
    """Figures for the learning curves. They are for people to look at; no method sees them."""
    total = add_tallies(validation.values())
    figures = total[TEST].figures() if TEST in total else {}
    return {
        f"validation_{name}": figures[name]
        for name in ("accuracy", "uar", "auc")
        if figures.get(name) is not None
    }
