import numpy as np
import pytest

from vitalfed.clients.trainers.anofed import AnoFedTrainer
from vitalfed.datasets.ecg.synthetic import synthetic_beats
from vitalfed.models.detector import new_autoencoder
from vitalfed.protocol.anofed import CountDistances, FitCentres
from vitalfed.protocol.settings.anofed import AnoFedSettings


@pytest.mark.parametrize("factor", [1, 1.5])
def test_counts_do_not_depend_on_what_was_asked_before(factor):
    settings, beats = AnoFedSettings(features=16, labelled_anomalies=True), synthetic_beats(150, 0)
    used, fresh = (AnoFedTrainer("north", beats, settings) for _ in range(2))
    weights = new_autoencoder(settings).vector()
    centres = used.fit_centres(FitCentres(weights=weights, bandwidths=(4.0,), features=16)).centres
    request = CountDistances(weights=factor * weights, bandwidths=(4.0,), centres=centres)
    found, expected = used.count_distances(request), fresh.count_distances(request)
    np.testing.assert_array_equal(found.training, expected.training)
    np.testing.assert_array_equal(found.validation, expected.validation)
