"""What the coordinator's halves of all methods share under differential privacy."""

import numpy as np

from ..common.errors import RunError
from ..common.files import Arrays
from ..common.methods.general import Part
from ..common.methods.private import NOISY_SCORE_BINS, TEST_COUNTS, Measure
from ..common.metrics import Tally
from ..common.results import TEST
from .cohort import Cohort


def noisy_total(
    cohort: Cohort, name: str, size: int, model: Arrays | None = None
) -> tuple[np.ndarray, float]:
    """Add up a statistic over the sites that can still pay for it; return the sum and its noise's deviation.

    A site with more noise than the others is scaled down by the ratio of the variances, so that one
    strict site does not drown the rest. Ratios of the sum's entries are still means.
    """
    replies = list(cohort.ask(Measure(name=name, size=size, model=model or {})).values())
    if not replies:
        raise RunError(f"No site has the privacy budget left for the statistic '{name}'.")
    deviations = np.array([reply.deviation for reply in replies])
    scales = (deviations.min() / deviations) ** 2
    return scales @ np.stack([reply.total for reply in replies]), float(np.linalg.norm(scales * deviations))


def noisy_tallies(cohort: Cohort, model: Arrays, part: Part) -> dict[str, dict[str, Tally]]:
    """Each site's noisy test counts, which may be below zero. Validation counts are withheld."""
    if part != "test" or not cohort.job.settings["test_fraction"]:
        return {}
    classes = len(cohort.job.classes)
    size = classes**2 + 2 * classes * NOISY_SCORE_BINS
    tallies = {}
    for site, reply in cohort.ask(Measure(name=TEST_COUNTS, size=size, model=model)).items():
        confusion, histograms = np.split(reply.total, [classes**2])
        tallies[site] = {TEST: Tally(confusion.reshape(classes, classes), histograms.reshape(classes, 2, -1))}
    return tallies
