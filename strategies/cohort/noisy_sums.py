"""What the coordinator's halves of all methods share under differential privacy."""

import numpy as np

from ...common.errors import RunError
from ...common.files import Arrays
from ...common.metrics import TEST, Tally
from ...protocol.general import Part
from ...protocol.private import NOISY_SCORE_BINS, TEST_COUNTS, Measure
from .cohort import ALL_SITES, Cohort
from .shared_sums import shared_total
from .sums import total


def noisy_total(
    cohort: Cohort, name: str, size: int, model: Arrays | None = None
) -> tuple[np.ndarray, float]:
    """Add up a statistic over the sites that can still pay for it; return the sum and its noise's deviation.

    Ratios of the sum's entries are means over the units, with less say for sites that add more noise.
    """
    if cohort.job.shares_noise:
        if found := shared_total(cohort, name, size, model or {}):
            return found
        raise RunError(f"Too few sites have the privacy budget left for the statistic '{name}'.")
    sums = total(cohort, Measure(name=name, size=size, model=model or {}))
    if not sums:
        raise RunError(f"No site has the privacy budget left for the statistic '{name}'.")
    mean_scale = sums["scale"] / sums["sites"]
    return sums["total"] / mean_scale, float(sums["variance"] ** 0.5 / mean_scale)


def noisy_tallies(cohort: Cohort, model: Arrays, part: Part) -> dict[str, dict[str, Tally]]:
    """Each site's noisy test counts, which may be below zero. Validation counts are withheld."""
    job = cohort.job
    if part != "test" or not (job.settings["test_fraction"] or job.frozen_features is not None):
        return {}
    classes = len(cohort.job.classes)
    size = classes**2 + 2 * classes * NOISY_SCORE_BINS
    request = Measure(name=TEST_COUNTS, size=size, model=model, by_precision=False)
    if cohort.job.shares_noise:
        counts = {ALL_SITES: found[0]} if (found := shared_total(cohort, TEST_COUNTS, size, model)) else {}
    elif cohort.job.masked:
        counts = {ALL_SITES: sums["total"]} if (sums := total(cohort, request)) else {}
    else:
        counts = {site: reply.total for site, reply in cohort.ask(request).items()}
    return {
        site: {
            TEST: Tally(
                own[: classes**2].reshape(classes, classes), own[classes**2 :].reshape(classes, 2, -1)
            )
        }
        for site, own in counts.items()
    }
