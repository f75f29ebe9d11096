"""A classifier's scaling and class weights, from the sites' exact or noisy sums."""

import numpy as np

from ..common.errors import RunError
from ..common.files import Arrays
from ..models.scaling import RANGE_EDGES, Scaling
from ..protocol.classifier import Summarise
from ..protocol.settings.classifier import LABELS, MEAN, MOMENTS, RANGES, LearnerSettings
from .cohort.cohort import Cohort
from .cohort.noisy_sums import noisy_total


def summarise(cohort: Cohort) -> Summarise:
    """The request for exact sums."""
    return Summarise(features=cohort.job.width, classes=len(cohort.job.classes))


def exact_scaling(sums: Arrays, settings: LearnerSettings) -> Scaling:
    """What pooling the sites' records would give, from the total of their answers to `summarise`."""
    design, moments, labels = settings.design(), sums["moments"], sums["labels"]
    if np.count_nonzero(labels) < 2:
        raise RunError("All training records have the same class, so there is nothing to learn.")
    scaling = Scaling.fit(moments, labels, balance=settings.balance_classes, shared=design.unit_rows)
    if not scaling.factor.any():
        raise RunError(
            f"No feature can be scaled: none varies, or no site has {design.min_count} values of one. "
            "Use fewer, larger sites."
        )
    return scaling


def noisy_scaling(cohort: Cohort, settings: LearnerSettings) -> Scaling:
    """The same under differential privacy. No estimate is allowed to fall below its own noise."""
    labels, deviation = noisy_total(cohort, LABELS, len(cohort.job.classes))
    labels = np.maximum(labels, deviation)
    if settings.design().unit_rows:
        mean, variance = _unit_row_moments(cohort)
    else:
        mean, variance = bounded_moments(cohort)
    moments = np.stack([np.ones_like(mean), mean, variance + mean**2])
    return Scaling.fit(moments, labels, balance=settings.balance_classes)


def _unit_row_moments(cohort: Cohort) -> tuple[np.ndarray, np.ndarray]:
    """Rows have length 1, so the mean also gives their variance, which all features share."""
    width = cohort.job.width
    total, deviation = noisy_total(cohort, MEAN, width + 1)
    count = 2 * max(total[-1], deviation)
    mean, noise = total[:-1] / count, width * (deviation / count) ** 2
    # Shrinking towards zero takes out more noise than signal (James and Stein).
    signal = float(np.clip(mean @ mean - noise, 0, 0.95))
    mean *= signal / (mean @ mean)
    return mean, np.full(width, (1 - mean @ mean) / width)


def bounded_moments(cohort: Cohort) -> tuple[np.ndarray, np.ndarray]:
    """First find where each feature's values lie, then take their moments within that range."""
    width, bins = cohort.job.width, len(RANGE_EDGES) - 1
    total, deviation = noisy_total(cohort, RANGES, width * bins)
    counts = total.reshape(width, bins)
    filled = (counts > 4 * deviation) | (counts == counts.max(axis=1, keepdims=True))
    low, high = RANGE_EDGES[filled.argmax(axis=1)], RANGE_EDGES[bins - filled[:, ::-1].argmax(axis=1)]
    low, high = low - (high - low) / 4, high + (high - low) / 4

    total, deviation = noisy_total(cohort, MOMENTS, 3 * width, {"low": low, "high": high})
    count, sums, squares = total.reshape(3, width)
    count = np.maximum(count, deviation)
    mean = (sums / count).clip(-1, 1)
    variance = (squares / count - mean**2).clip(deviation / count, 1)
    half = (high - low) / 2
    return low + half * (1 + mean), half**2 * variance
