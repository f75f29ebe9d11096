"""Warnings for sites whose data is unlike that of the frozen model which they score."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...datasets.records import LEVEL_MARK, Records
from ...protocol.general import Description
from ...protocol.run_settings import RunSettings
from ...protocol.study.profile import LEAST_COMPARED, SumUp
from ...server.comparison.names import is_group
from ...server.results import SiteWarning
from ...server.run_folder import StoredModel
from ...strategies.cohort.cohort import Cohort
from ...strategies.cohort.quorum import listed
from ..recipe import Recipe


def unlike_model(
    recipe: Recipe[Any],
    settings: RunSettings,
    model: StoredModel,
    cohort: Cohort,
    sites: Mapping[str, Description],
) -> tuple[list[SiteWarning], list[str]]:
    """Hold each site's means against the model's ranges. Also returns a note on the sites that gave none."""
    job, profiles, warnings = cohort.job, {}, []
    asked = [site for site, data in sites.items() if data.summary == "features" and is_group(data)]
    if asked and not (job.masked or job.private):
        profiles = cohort.only(asked).try_ask(SumUp(columns=len(model.features), classes=len(model.classes)))[
            0
        ]
    names = np.array(model.features)
    measured = np.array([LEVEL_MARK not in name for name in model.features], bool)
    for site, profile in profiles.items():
        known, counts = profile.moments[:2]
        mean, square = profile.moments[2:] / np.where(counts > 0, counts, np.nan)
        means = Records.of(np.tile(mean, (LEAST_COMPARED, 1)), classes=model.classes, features=model.features)
        reasons = [
            f"The mean at {site} {own.reason}"
            for own in recipe.unlike_training(model.arrays, means, settings)
        ]
        if (same := measured & (counts >= LEAST_COMPARED) & (square - mean**2 <= 1e-9 * square)).any():
            reasons.append(
                f"All records at {site} have one value of {listed(names[same].tolist())}. If it is a code "
                "for missing, say so with --set missing=COLUMN=CODE."
            )
        if (empty := measured & (known == 0)).any():
            reasons.append(
                f"{site} gives no values of {listed(names[empty].tolist())}, which the model uses."
            )
        warnings += [SiteWarning(sites=[site], reason=reason) for reason in reasons]
    unseen = [site for site in sites if site not in profiles]
    note = (
        f"The values at {listed(unseen)} were not held against the model's training range, so other units "
        "would go unnoticed. There, `vitalfed evaluate` does that."
    )
    return warnings, [note] * bool(unseen)
