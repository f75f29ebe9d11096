"""One run from start to report, whatever the grid and wherever the test records are."""

import secrets
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import asdict
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from types import TracebackType
from typing import Any, Self

from flwr.app import Context, RecordDict
from flwr.serverapp import Grid

from ..common import audit
from ..common.charts import Chart
from ..common.figures.calibration import Calibrator
from ..common.metrics import POOLED, STANDALONE, TEST, Tally
from ..common.progress import Progress
from ..common.registration import Registration
from ..common.settings import as_begun
from ..common.tasks import working
from ..datasets.columns.options import with_units
from ..datasets.records import Skipped
from ..datasets.scoring import add_tallies
from ..models.logistic.model import is_logistic
from ..protocol.run_settings import RunSettings
from ..server.coordinator import Coordinator, Outcome
from ..server.journal import Scope
from ..server.results import Results, Score, SiteResult, SiteWarning, rare_classes
from ..server.run_folder import RunFolder, StoredModel
from ..server.transport.grid import ResidentGrid, Traffic
from .apps import server_app
from .recipe import Recipe

_COMPARISONS = {POOLED: "Pooled training", STANDALONE: "Each site alone"}


class Run:
    """Owns a run folder while its `with` block lasts.

    Args:
        resume: Go on with the run in `out`, if one was begun there.
        scope: What is asked of it beyond its settings; by default nothing, or what it was begun with.

    Attributes:
        people: For each simulated site that is one person, that person's id.
        units: As `COLUMN=UNIT`, what the files said of units that the settings leave open.
    """

    def __init__(
        self,
        recipe: Recipe[Any],
        settings: RunSettings,
        out: Path,
        *,
        runtime: str,
        progress: Progress,
        resume: bool = False,
        simulated: bool = False,
        scope: Scope | None = None,
    ) -> None:
        self.recipe = recipe
        self.settings = settings
        self.folder = RunFolder(out)
        if resume and (stored := self.folder.stored_settings(recipe.name)):
            self.settings = as_begun(settings, stored)
        self.progress = progress
        self.runtime = runtime
        self.people: dict[str, str] = {}
        self.units: tuple[str, ...] = ()
        self.simulated = simulated
        self._resume, self._scope = resume, scope
        self._traffic: dict[str, Traffic] = {}
        self._federation: Path | None = None

    def __enter__(self) -> Self:
        try:
            self.journal = self.folder.begin(self.recipe.name, self.settings, resume=self._resume)
            if not self.folder.is_finished:
                if self._scope:
                    self.journal.save(scope=self._scope)
                start = self.journal.start
                event = "resumed" if start.roster else "run"
                facts = start.model_dump(mode="json", exclude={"roster"}, exclude_defaults=True)
                audit.append(self.folder.path, [audit.entry(event, **facts)])
            logs = (self.journal.load(number)[0].log for number in range(1, self.journal.rounds() + 1))
            self._began = time.perf_counter() - sum(log.seconds for log in logs)
        except BaseException:
            self.folder.release()
            raise
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self.folder.release(abandon=error is not None and not self.is_under_way, federation=self._federation)

    def note_grid(self, grid: Grid) -> None:
        """Say which grid logs messages in the run's folder, so that the log can outlast the folder."""
        if isinstance(grid, ResidentGrid):
            self._federation = grid.federation_folder

    @property
    def is_under_way(self) -> bool:
        """Whether there is anything to lose: sites have been agreed with and, if simulated, have trained."""
        return bool(self.journal.rounds() or (self.journal.start.roster and not self.simulated))

    def conduct(
        self,
        grid: Grid,
        settings: RunSettings,
        *,
        wait_for: int,
        min_sites: int,
        invited: Collection[str] = (),
        checkpoints: bool = True,
        work: Callable[[Coordinator, Grid], Outcome] | None = None,
    ) -> Outcome:
        """Run the recipe's `ServerApp` on a grid, with the settings that the sites are to get.

        Args:
            work: What the app does, in place of taking the recipe's method through its rounds.
        """
        coordinator = Coordinator(
            job=self.recipe.job(
                settings, run=self.journal.start.run if checkpoints else secrets.token_hex(8)
            ),
            wait_for=wait_for,
            min_sites=min_sites,
            waiting=settings,
            progress=self.progress,
            invited=invited,
            journal=self.journal if checkpoints else None,
            compares=checkpoints,
            curves=checkpoints,
            only=self.journal.start.scope.sites,
        )
        outcomes: list[Outcome] = []
        conduct = (
            partial(work, coordinator) if work else partial(coordinator.conduct, self.recipe.method(settings))
        )
        app = server_app(conduct, outcomes.append)
        app(grid, Context(grid.run.run_id, 0, {}, RecordDict(), {}))
        if checkpoints:
            self._traffic = coordinator.traffic
        return outcomes[0]

    def finish(
        self,
        outcome: Outcome,
        *,
        test: Mapping[str, Tally],
        site_tests: Mapping[str, Mapping[str, Tally]],
        protocol: str,
        charts: Sequence[Chart] = (),
        skipped: Sequence[Skipped] = (),
        warnings: Sequence[SiteWarning] = (),
        notes: Sequence[str] = (),
        titles: Mapping[str, str] | None = None,
        calibrator: Calibrator | None = None,
        cross_validated: bool = False,
        trained: Mapping[str, bool] | None = None,
        hand_over: Callable[[StoredModel], list[str]] | None = None,
    ) -> Results:
        """Store the model, the results and the report.

        Args:
            calibrator: That of a frozen model. By default one is fitted to the outcome's validation counts.
            cross_validated: Other models than the stored one were tested, so its calibrator was not.
            trained: Whether each site trained a frozen model, as far as that is known.
            hand_over: Gets the model once it is stored, and returns further notes.
        """
        from ..reports import write_report

        self.progress.stage("Writing the report")
        findings, simulated = outcome.findings, self.simulated
        synthetic = any(site.synthetic for site in outcome.sites.values())
        as_run = with_units(self.recipe.as_run(self.settings, outcome.model), self.units)
        settings = as_run.model_dump(mode="json")
        calibrator = calibrator or _calibrator(outcome)
        model = StoredModel(
            self.recipe.name,
            settings,
            outcome.classes,
            outcome.features,
            synthetic,
            outcome.model,
            calibrator,
        )
        if not (scope := self.journal.start.scope).validates:
            self.folder.save_model(model)
        notes = [*notes, *(hand_over(model) if hand_over else ())]
        for name, table in findings.tables.items():
            self.folder.save_table(name, table)
        if findings.clusters:
            self.folder.add_registrations(
                {
                    self.people.get(site, site): Registration(
                        cluster * (site in findings.personal), cluster, "training"
                    )
                    for site, cluster in findings.clusters.items()
                }
            )
        tallies = {TEST: Tally.empty(len(outcome.classes)), **test}
        titles = titles or self.recipe.predictors(as_run, simulated=simulated) | _COMPARISONS
        judged = {} if cross_validated else {TEST: calibrator}
        scores = {name: Score.of(tally, judged.get(name)) for name, tally in tallies.items()}
        results = Results(
            recipe=self.recipe.name,
            title=self.recipe.title,
            runtime=self.runtime,
            simulated=simulated,
            frozen=scope.validates,
            finished=datetime.now(UTC).isoformat(timespec="seconds"),
            seconds=time.perf_counter() - self._began,
            settings=settings,
            classes=list(outcome.classes),
            synthetic=synthetic,
            protocol=protocol,
            scores=scores,
            calibrator=calibrator,
            score_titles={name: title for name, title in titles.items() if name in tallies},
            rounds=outcome.rounds,
            sites=[
                SiteResult(
                    name=name,
                    data=description,
                    trained=(trained or {}).get(name) if scope.validates else True,
                    cluster=findings.clusters.get(name),
                    keeps_global=name not in findings.personal if findings.clusters else None,
                    validation=_figures(outcome.validation.get(name)),
                    test=_figures(site_tests.get(name)),
                    standalone=_figures(site_tests.get(name), STANDALONE),
                    pooled=_figures(site_tests.get(name), POOLED),
                    privacy=outcome.spending.get(name),
                    bytes_sent=self._traffic[name].from_site if name in self._traffic else None,
                    bytes_received=self._traffic[name].to_site if name in self._traffic else None,
                )
                for name, description in outcome.sites.items()
            ],
            left_out=outcome.left_out,
            skipped=[asdict(item) for item in skipped],
            warnings=[
                *outcome.warnings,
                *warnings,
                *(SiteWarning(sites=[], reason=own) for own in findings.warnings),
                *rare_classes(scores[TEST], outcome.classes, list(outcome.sites)),
            ],
            facts=findings.facts,
            charts=[*findings.charts, *charts],
            notes=[
                *findings.notes,
                *(() if scope.validates else self.recipe.notes(as_run, simulated=simulated)),
                *notes,
                *outcome.notes,
                *(
                    f"The run went on without {site} once or more: {why}."
                    for site, why in outcome.dropped.items()
                ),
            ],
            masked=self.settings.secure_aggregation and len(outcome.sites) > 1,
        )
        results.privacy_notes = _privacy_notes(
            outcome, simulated=simulated, runtime=self.runtime, shared=results.shares_noise()
        )
        self.folder.save_results(results)
        audit.append(self.folder.path, [audit.entry("finished", privacy=results.privacy())])
        with working("Writing the report"):
            write_report(self.folder.path)
        return results


def _privacy_notes(outcome: Outcome, *, simulated: bool, runtime: str, shared: bool) -> list[str]:
    """What the guarantee covers in this run, and what it does not."""
    if not outcome.spending:
        return []
    notes = [f"{site} stopped early: {reason}." for site, reason in outcome.stopped.items()]
    if shared:
        said = [own for own in outcome.spending.values() if own.noise_sites]
        enough = (
            f"{max(own.noise_sites or 0 for own in said)} real sites, of which no more than "
            f"{min(own.colluders or 0 for own in said)} gave their share away"
            if said
            else "enough real and honest sites"
        )
        notes += [
            "Shared noise: each site added only its share, under a secure sum. The guarantee holds if each "
            f"sum had {enough}. A coordinator that invents sites defeats it, unless the sites have pinned "
            "their peers.",
            "Noised and charged: every sum. Withheld: losses, validation figures, and the sites' sizes.",
        ]
    else:
        notes += [
            "Local noise: each site added all of its own, so its guarantee rests on nobody else.",
            "Noised and charged: the updates, the sites' sizes, and every statistic behind the model. "
            "Withheld: losses, validation figures and the sites' other counts."
            if outcome.rounds
            else "Noised and charged: the sites' sizes and their counts of right and wrong.",
        ]
    notes += [
        "Outside the guarantee: the names of a site's columns, whether it has more than one "
        "known person or any synthetic data, whether it fails, and how long it takes to answer.",
    ]
    if not simulated:
        return [
            *notes,
            "The test figures come from noisy counts, so they are rough, and they are charged too.",
        ]
    notes.append(
        "In a simulation the test figures, their pictures and any comparison are exact and outside the "
        "guarantee, and each fold is a run of its own."
    )
    if runtime == "local":
        notes.append(
            "The local runtime draws its noise from the seed, so this model itself is not protected."
        )
    return notes


def _figures(tallies: Mapping[str, Tally] | None, name: str = TEST) -> dict[str, Any] | None:
    if not tallies or name not in tallies:
        return None
    own = tallies[name].at_least_zero()
    figures = own.all_figures() if own.sums else own.figures()
    return figures if figures["n"] else None


def _calibrator(outcome: Outcome) -> Calibrator | None:
    """Fitted to the validation records alone, unless the model's scores are probabilities already."""
    if is_logistic(outcome.model):
        return Calibrator()
    total = add_tallies(outcome.validation.values()).get(TEST)
    return Calibrator.fit(total.logits) if total and total.logits is not None else None
