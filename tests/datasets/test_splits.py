import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from vitalfed.datasets import Records
from vitalfed.datasets.splits import deal, hold_out, latest, unit_count, unit_ids

people = st.lists(st.tuples(st.sampled_from(["", "a", "b", "c", "007", "7"]), st.integers(-1, 1)), min_size=1)


def records_of(rows):
    subjects, labels = zip(*rows, strict=True)
    return Records.of(np.zeros((len(rows), 1)), np.array(labels), classes="ab", subjects=subjects)


@given(people, st.floats(0.01, 0.9), st.integers(0, 99))
def test_no_person_is_on_both_sides_and_neither_side_is_empty(rows, fraction, seed):
    records = records_of(rows)
    held = hold_out(records, fraction, np.random.default_rng(seed))
    assert not (set(records.subjects[held]) & set(records.subjects[~held])) - {""}
    assert not held.all()
    assert held.any() == (unit_count(records) > 1)


@given(people, st.integers(1, 5), st.integers(0, 99))
def test_dealing_keeps_people_whole_and_parts_even(rows, parts, seed):
    records = records_of(rows)
    places = deal(records, parts, np.random.default_rng(seed))
    sizes = [len(set(unit_ids(records)[places == part])) for part in range(parts)]
    assert sum(sizes) == unit_count(records)
    assert max(sizes) - min(sizes) <= 1


def test_the_held_out_share_is_exact_and_stratified():
    records = records_of([("", 0)] * 800 + [("", 1)] * 200)
    held = hold_out(records, 0.2, np.random.default_rng(0))
    assert records.take(held).label_counts().tolist() == [160, 40]
    assert (held != hold_out(records, 0.2, np.random.default_rng(1))).any()


def test_latest_takes_the_end_of_each_person():
    records = records_of([(name, 0) for name in "ababaac"])
    assert latest(records, 0.5).tolist() == [False, False, False, True, True, True, False]
