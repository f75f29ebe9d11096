"""Every byte that sites send in a whole run, searched for the sites' own data."""

import numpy as np
import pytest

from harness import cohort_of
from vitalfed.clients.trainers.anofed import AnoFedTrainer
from vitalfed.datasets import Records
from vitalfed.datasets.ecg.synthetic import synthetic_beats
from vitalfed.models.detector import new_autoencoder
from vitalfed.protocol import flower
from vitalfed.protocol.anofed import FitCentres
from vitalfed.protocol.array_records import from_record
from vitalfed.protocol.general import Describe, Train
from vitalfed.recipes import get_recipe
from vitalfed.server.coordinator import Coordinator

SECRET = "patient-4711"


def site_records(count, seed):
    beats = synthetic_beats(count, seed)
    people = [f"{SECRET}-{i % 10}" for i in range(count)]
    return Records.of(beats.x, beats.y, classes=beats.classes, subjects=people, source=f"/data/{SECRET}.csv")


def whole_run(shares, **values):
    """Return all replies, and the beats and their error vectors under each round's model."""
    sent, states = [], []

    def tap(site, data):
        sent.append(data)
        return data

    cohort, settings = cohort_of("ecg-anomaly", shares, tap=tap, rounds=2, epochs=1, features=256, **values)
    coordinator = Coordinator(cohort.job, 1, 1)
    coordinator.end_round = lambda cohort, state, figures, seconds: (
        states.append(state),
        coordinator.rounds.append(None),
    )
    coordinator.conduct(get_recipe("ecg-anomaly").method(settings), cohort._grid)
    beats, network = np.vstack([share.x for share in shares.values()]), new_autoencoder(settings)
    secrets = [beats]
    for state in states:
        network.load(state["weights"])
        secrets.append(beats - network.infer(beats))
    return sent, np.vstack(secrets)


def unit(rows):
    centred = rows - rows.mean(axis=1, keepdims=True)
    return centred / np.maximum(np.linalg.norm(centred, axis=1, keepdims=True), 1e-12)


def closest(sent, secrets):
    """The highest correlation of any secret with any 140 numbers in a row, along either axis."""
    highest, secrets = 0, unit(secrets).astype(np.float32)
    for data in sent:
        for record in flower.decode(data).content.array_records.values():
            for array in from_record(record).values():
                for flat in (array.ravel(), array.T.ravel()) if array.size >= 140 else ():
                    windows = np.lib.stride_tricks.sliding_window_view(flat.astype(np.float32), 140)
                    highest = max(highest, np.abs(unit(windows) @ secrets.T).max())
    return highest


@pytest.mark.parametrize("labelled", [False, True])
def test_no_message_holds_a_beat_or_an_error_vector(labelled):
    sent, secrets = whole_run(
        {"a": site_records(90, 0), "b": site_records(70, 1)}, labelled_anomalies=labelled
    )
    assert len(sent) == 2 * (2 + 2 * 4 + 1)  # a description and a profile, two rounds, and the test
    assert closest(sent, secrets) < 0.95
    for data in sent:
        assert SECRET.encode() not in data
        content = flower.decode(data).content
        plain = [
            v
            for record in (*content.metric_records.values(), *content.config_records.values())
            for v in record.values()
        ]
        assert all(not isinstance(value, bytes) and np.size(value) <= 2 for value in plain)


@pytest.mark.parametrize("what", ["beat", "error vector"])
def test_the_search_would_find_one(monkeypatch, what):
    honest = AnoFedTrainer.fit_centres

    def leaky(self, request):
        reply = honest(self, request)
        reply.centres[1, 30:170] = -0.01 * (
            self.training.x[3] if what == "beat" else self._network.errors(self.training.x)[3]
        )
        return reply

    monkeypatch.setattr(AnoFedTrainer, "fit_centres", leaky)
    assert closest(*whole_run({"a": site_records(90, 0)})) > 0.999


def test_the_size_of_what_is_sent_does_not_grow_with_the_data():
    few, many = (sum(map(len, whole_run({"a": site_records(count, 0)})[0])) for count in (90, 900))
    assert abs(many - few) < 100


def test_a_site_with_a_handful_of_beats_sends_nothing_made_from_them():
    cohort, settings = cohort_of("ecg-anomaly", {"tiny": synthetic_beats(12, 0)})
    weights = new_autoencoder(settings).vector()
    fit = FitCentres(weights=weights, bandwidths=(4.0,), features=settings.features)
    for request in (Describe(), Train(weights=weights, server_round=1), fit):
        assert cohort.try_ask(request) == ({}, {"tiny": "it has fewer than 10 normal beats to train on"})


def test_a_failure_tells_the_coordinator_nothing_about_the_data(tmp_path, monkeypatch):
    (tmp_path / f"{SECRET}.csv").write_text(f"{SECRET},1,2\n")
    cohort, _ = cohort_of("ecg-anomaly", {"unreadable": tmp_path, "crashing": site_records(90, 0)})
    monkeypatch.setattr(AnoFedTrainer, "describe", lambda self, request: {}[SECRET])
    _, faults = cohort.try_ask(Describe())
    assert "cannot be read" in faults["unreadable"]
    assert "KeyError" in faults["crashing"]
    assert SECRET not in str(faults)
