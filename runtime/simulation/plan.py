"""What a simulation is to do, and doing it with any kind of sites."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel

from ...datasets.dealing import Layout
from ...datasets.reading_report import warning_lines
from ...datasets.records import Doubt, Records
from ...datasets.splits import unit_count
from ...privacy.policy import Policy
from ...server.results import Results, SiteWarning
from ..apps import Sites
from ..bases.vertical import VerticalRecipe
from ..recipe import Recipe
from ..run import Run
from ..vertical import simulate_vertical
from .trials import Trials


class Plan(BaseModel):
    """The arguments of `simulate`, in a form that another process can be given."""

    recipe: str
    settings: dict[str, Any]
    out: Path
    sites: int | None
    folds: int | str | None
    compare: bool
    policies: dict[str, Policy]
    homes: list[str] | None = None
    units: list[str] = []
    warnings: list[Doubt] = []
    site_warnings: list[SiteWarning] = []

    def layout(self, recipe: Recipe[Any], records: Records) -> Layout:
        """How these prepared records are dealt."""

        def count(training: Records) -> int:
            return (
                min(recipe.default_sites(training), unit_count(training))
                if self.sites is None
                else self.sites
            )

        homes = None if self.homes is None else np.array(self.homes)
        return Layout(records, self.settings["seed"], count, homes)


def carry_out(run: Run, plan: Plan, records: Records, sites: Sites) -> Results:
    """Train and test on prepared records, and write the run folder."""
    records = replace(records, warnings=records.warnings or tuple(plan.warnings))
    run.units = tuple(plan.units)
    if isinstance(run.recipe, VerticalRecipe):
        return simulate_vertical(run, records, 1 if plan.sites is None else plan.sites, sites)
    layout, trials = plan.layout(run.recipe, records), Trials(run, sites, plan.policies, plan.compare)
    charts = []
    if plan.folds is None:
        split, protocol = layout.single(run.settings.test_fraction)
        outcome = trials.train_and_test(split, final=True)
        charts = run.recipe.pictures(outcome.model, split.test, run.settings)
    else:
        count, fold, protocol = layout.folds_by_place(plan.folds)
        trials.cross_validate(count, fold)
        split = layout.split(np.zeros(len(records), bool))
        outcome = trials.train_and_test(split, part="Final model", final=True)
    return run.finish(
        outcome,
        test=trials.test,
        site_tests=trials.site_tests,
        protocol=protocol,
        charts=charts,
        skipped=records.skipped,
        warnings=[*plan.site_warnings, *_by_site(records.warnings, split.shares)],
        notes=list(dict.fromkeys(trials.notes)),
        cross_validated=plan.folds is not None,
    )


def _by_site(doubts: Sequence[Doubt], shares: Mapping[str, Records]) -> list[SiteWarning]:
    """Each warning with the sites that hold its files. One about a label table concerns them all."""
    holders: dict[str, set[str]] = {}
    for site, share in shares.items() if doubts else ():
        for source in set(share.sources.tolist()):
            for place in (source, *map(str, Path(source).parents)):
                holders.setdefault(place, set()).add(site)
    reasons: dict[str, list[Doubt]] = {}
    for doubt in doubts:
        reasons.setdefault(doubt.reason, []).append(doubt)
    return [
        SiteWarning(
            sites=[site for site in shares if any(site in holders.get(d.path, shares) for d in own)],
            reason=warning_lines(own)[0],
        )
        for own in reasons.values()
    ]
