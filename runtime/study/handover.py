"""Gives each site that trained the final model."""

import logging
from dataclasses import astuple
from typing import Any

from ...protocol.study.handover import KeepModel
from ...server.coordinator import Outcome
from ...server.run_folder import StoredModel
from ...strategies.cohort.cohort import Cohort
from ...strategies.cohort.quorum import listed
from ..recipe import Recipe

log = logging.getLogger(__name__)


def hand_over(recipe: Recipe[Any], cohort: Cohort, outcome: Outcome, model: StoredModel) -> list[str]:
    """Ask each site once to keep its model. Returns notes on those that have not."""
    findings, calibrator = outcome.findings, astuple(model.calibrator) if model.calibrator else None
    clusters = {
        site: findings.clusters[site] if site in findings.personal and site in findings.clusters else 0
        for site, data in outcome.sites.items()
        if data.keeps_model
    }
    faults: dict[str, list[str]] = {}
    for cluster in sorted(set(clusters.values())):
        arrays = recipe.model_for(model.arrays, cluster)
        request = KeepModel(model=arrays, synthetic=model.synthetic, calibrator=calibrator)
        group = cohort.only(site for site, own in clusters.items() if own == cluster)
        for site, why in group.try_ask(request)[1].items():
            faults.setdefault(why, []).append(site)
    if older := [site for site in outcome.sites if site not in clusters]:
        faults["its agent is of an earlier release, or has no state folder"] = older
    notes = [f"The final model did not reach {listed(sites)}: {why}." for why, sites in faults.items()]
    for note in notes:
        log.warning("%s", note)
    return notes
