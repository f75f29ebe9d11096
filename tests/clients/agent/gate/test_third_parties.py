"""A third party's recipe that carelessly sends what it has read."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from vitalfed.clients.trainers.classifier import ClassifierTrainer
from vitalfed.common.errors import PayloadError, RefusalError
from vitalfed.protocol.classifier import Sums
from vitalfed.recipes.tabular import Tabular
from watching import MARK, mark, visits, watch, write_table


class Noted(Sums):
    note: object


def person(records):
    return str(records.subjects[0])


def cell(records):
    """Text that is neither an id nor a file's name."""
    return Path(records.sources[0]).read_text().split(",")[-1].strip()


def noting(note):
    class Trainer(ClassifierTrainer):
        def summarise(self, request):
            return Noted(**vars(super().summarise(request)), note=note(self.training))

    class Careless(Tabular):
        def trainer(self, site, records, settings):
            return Trainer(site, records, settings)

    return Careless()


def reading(change):
    class Careless(Tabular):
        def read(self, path, settings, features=None):
            return change(super().read(path, settings, features))

    return Careless()


def raising(kind, what):
    def fail(records):
        raise kind(f"cannot use {what(records)}")

    return fail


@pytest.fixture
def data(tmp_path):
    return write_table(tmp_path / f"{mark('file', 0)}.csv", visits(30, remark=lambda n: mark("cell", n)))


@pytest.mark.parametrize(
    "note",
    [
        person,
        cell,
        lambda records: ("fine", str(records.sources[0])),
        lambda records: {cell(records): np.zeros(1)},
        lambda records: records.subjects,
        lambda records: person(records).encode(),
        lambda records: np.array(list(map(ord, person(records))), np.int32),
    ],
)
def test_a_reply_with_text_from_the_files_is_stopped(data, note):
    seen = watch(noting(note), data)
    assert not seen.holds(MARK)
    assert seen.refusals == ["its reply holds text that neither the run nor the recipe's code declares"]


def test_text_from_the_recipes_own_code_leaves(data):
    seen = watch(noting(lambda records: "all is well"), data)
    assert seen.replies("query.sums")[0]["note"] == "all is well"


@pytest.mark.parametrize("when", [reading, noting])
@pytest.mark.parametrize("kind", [RefusalError, PayloadError, ValueError])
@pytest.mark.parametrize("what", [person, cell])
def test_an_error_with_text_from_the_files_stays_in_the_sites_log(data, caplog, when, kind, what):
    caplog.set_level("INFO")
    seen = watch(when(raising(kind, what)), data)
    assert "its own log" in seen.refusals[0]
    assert not seen.holds(MARK)
    assert f"cannot use {MARK}" in caplog.text


@pytest.mark.parametrize("when", [reading, noting])
def test_a_refusal_in_the_recipes_own_words_leaves(data, when):
    seen = watch(when(raising(RefusalError, lambda records: "so few rows")), data)
    assert seen.refusals == ["cannot use so few rows"]


@pytest.mark.parametrize(
    "change",
    [
        lambda own: replace(own, classes=tuple(own.subjects.tolist()), y=np.arange(len(own))),
        lambda own: replace(own, features=("age", f"pulse of {person(own)}")),
        lambda own: replace(
            own, x=np.eye(len(own), dtype=np.float32), features=tuple(f"who = {n}" for n in own.subjects)
        ),
    ],
)
def test_a_reader_cannot_name_classes_or_features_after_people(data, change):
    seen = watch(reading(change), data)
    assert seen.description.records == 30
    assert not seen.holds(MARK)
