"""All the tests that import pyts, which compiles its code on every import."""

import numpy as np
import pytest

from vitalfed.datasets.imu.images.plots import distances, recurrence
from vitalfed.datasets.imu.images.transform import ImageOptions, to_images

SIGNALS = np.random.default_rng(0).normal(size=(4, 64))


@pytest.fixture(scope="module")
def pyts():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("NUMBA_DISABLE_JIT", "1")  # the same code, without a minute of compiling
        yield pytest.importorskip("pyts.image")


def test_recurrence_plots_equal_those_of_pyts(pyts):
    for dimension, delay in [(1, 1), (2, 1), (3, 5)]:
        theirs = pyts.RecurrencePlot(dimension, delay).transform(SIGNALS)
        np.testing.assert_allclose(distances(SIGNALS, dimension=dimension, delay=delay), theirs, atol=1e-12)
        theirs = pyts.RecurrencePlot(dimension, delay, threshold=0.9).transform(SIGNALS)
        ours = recurrence(SIGNALS, dimension=dimension, delay=delay, threshold=0.9)
        np.testing.assert_array_equal(ours, theirs)


@pytest.mark.parametrize("transform", ["gramian", "markov"])
def test_fields_are_those_of_pyts_even_beside_flat_windows(pyts, transform):
    windows = SIGNALS[:, None].astype(np.float32)
    windows[1], windows[2, :, 1:], windows[3, :, :40] = 3, 0, 0
    images = to_images(windows, ImageOptions(transform=transform, image_size=64), rate=50)
    if transform == "gramian":
        theirs = (pyts.GramianAngularField().transform(SIGNALS[:1]) + 1) / 2
    else:
        theirs = pyts.MarkovTransitionField().transform(SIGNALS[:1])
    np.testing.assert_allclose(images[0, 0], theirs[0], atol=1e-3)
    assert (images[1] == 1).all() and np.isfinite(images).all()
