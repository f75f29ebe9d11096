"""`min_people`, and the sites that need none of it."""

import numpy as np
import pytest

from vitalfed.privacy.policy import Policy
from watching import guest_of, visits, watch, write_table

FIVE = Policy(min_people=5)


def told(tmp_path, rows, policy=FIVE, **values):
    return watch("tabular", write_table(tmp_path / "visits.csv", rows), policy, **values)


def sums(seen):
    (reply,) = seen.replies("query.sums")
    return dict(zip(seen.outcome.features, reply["moments"][1].tolist(), strict=True)), reply


def test_a_small_site_refuses_however_many_visits_it_has(tmp_path):
    assert told(tmp_path, visits(4, 50)).refusals == ["its policy demands 5 people, and it has fewer"]


def test_trees_are_refused(tmp_path):
    (refusal,) = told(tmp_path, visits(60), model="extra_trees").refusals
    assert "choose a network" in refusal


def test_a_vertical_run_is_refused(tmp_path):
    data, guest = write_table(tmp_path / "t.csv", visits(40)), guest_of(40)
    (refusal,) = watch("heart-sound", data, FIVE, guest=guest, supervised=True).refusals
    assert "groups of 5 people" in refusal


def test_noise_for_records_does_not_stand_in_for_a_group(tmp_path):
    values = {"epsilon": 10, "classes": ("healthy", "ill")}
    (refusal,) = told(tmp_path, visits(2, 500), **values).refusals
    assert "--set privacy_unit=person" in refusal
    assert told(tmp_path, visits(60, 2), privacy_unit="person", **values).outcome
    assert told(tmp_path, visits(60, patient_id=None), **values).outcome


@pytest.mark.parametrize("share", [0.001, 0.2, 0.5])
def test_each_split_has_enough_people_or_none(tmp_path, share):
    own = told(tmp_path, visits(40), test_fraction=share, validation_fraction=0.01).description
    assert own.train
    assert all(count == 0 or count >= 5 for count in (own.train, own.validation, own.test))


def test_no_count_gives_the_size_of_a_small_class(tmp_path):
    rows = visits(100, label=lambda n: "rare" if n < 2 else ("healthy", "ill")[n % 2])
    seen = told(tmp_path, rows, classes=("healthy", "ill", "rare"))
    assert sums(seen)[1]["labels"][seen.outcome.classes.index("rare")] == 0
    assert seen.description.subjects == seen.description.records == 98
    assert told(tmp_path, rows, classes=("healthy", "ill")).description.skipped == 0


@pytest.mark.parametrize(("holders", "shown"), [(1, 0), (4, 0), (30, 30)])
def test_a_column_of_numbers_that_marks_few_people_is_blank(tmp_path, holders, shown):
    rows = visits(100, hiv=lambda n: int(n < holders), dose=lambda n: n + 1 if n < holders else "")
    totals, reply = sums(told(tmp_path, rows, test_fraction=0, validation_fraction=0.5))
    assert totals["hiv"] == shown
    assert reply["moments"][0, -1] == shown


@pytest.mark.parametrize("values", [{"categories": ("icd",)}, {"levels": ("icd=a", "icd=b", "icd=rare")}])
def test_the_common_levels_do_not_add_up_to_all_but_a_rare_one(tmp_path, values):
    rows = visits(200, icd=lambda n: "rare" if n == 7 else "ab"[n % 3 > 0])
    totals, _ = sums(told(tmp_path, rows, test_fraction=0, **values))
    assert totals["icd = a"] + totals["icd = b"] == 200
    assert totals["icd = a"] == 67


def test_rare_levels_that_are_enough_together_count_as_other(tmp_path):
    rows = visits(200, icd=lambda n: f"rare{n}" if n < 80 else "a")
    totals, _ = sums(told(tmp_path, rows, test_fraction=0, categories=("icd",)))
    assert (totals["icd = a"], totals["icd = (other)"]) == (120, 80)


@pytest.mark.parametrize(("policy", "named"), [(None, "bc"), (Policy(min_people=8), "c")])
def test_a_level_is_named_by_its_people_and_not_its_visits(tmp_path, policy, named):
    rows = visits(60, 3, icd=lambda n: "a" if n < 4 else "b" if n < 9 else "c")
    features = told(tmp_path, rows, policy, categories=("icd",)).description.features
    assert features[2:] == tuple(f"icd = {level}" for level in (*named, "(other)"))


@pytest.mark.parametrize(
    ("classes", "values"), [(("no", "yes"), {}), (("calm", "tense"), {"classes": ("calm", "tense")})]
)
def test_one_persons_site_still_trains(tmp_path, classes, values):
    rows = [row | {"label": classes[n % 2]} for n, row in enumerate(visits(1, 100))]
    seen = told(tmp_path, rows, None, **values)
    own = seen.description
    assert (own.classes, own.split, own.test, own.records) == (classes, "time", 20, 100)
    assert np.isfinite(seen.outcome.model["weights"]).all()


def test_one_persons_own_labels_stay_until_they_are_declared(tmp_path, caplog):
    rows = [row | {"label": ("calm", "tense")[n % 2]} for n, row in enumerate(visits(1, 100))]
    seen = told(tmp_path, rows, None)
    assert seen.description.rare_labels
    assert not seen.holds("tense")
    assert "--set classes=" in caplog.text


def test_one_file_of_many_visits_is_no_group(tmp_path):
    rows = visits(
        30,
        40,
        patient_id=None,
        label=lambda n: "rare" if n == 0 else ("healthy", "ill")[n % 2],
        hiv=lambda n: int(n == 1),
        dose=lambda n: 7 if n == 2 else "",
    )
    for n in range(30):
        write_table(tmp_path / f"export {n}.csv", rows[40 * n : 40 * n + 40])
    seen = watch("tabular", tmp_path, FIVE, classes=("healthy", "ill", "rare"))
    totals, reply = sums(seen)
    assert dict(zip(seen.outcome.classes, reply["labels"] > 0, strict=True)) == {
        "healthy": True,
        "ill": True,
        "rare": False,
    }
    assert totals["hiv"] == totals["dose"] == 0 < totals["age"]


@pytest.mark.parametrize("policy", [Policy(), FIVE])
def test_a_file_for_each_class_trains_once_the_site_says_that_rows_are_people(tmp_path, policy):
    for first, name in enumerate(("healthy", "ill")):
        write_table(tmp_path / f"{name}.csv", visits(100, patient_id=None)[first::2])
    assert watch("tabular", tmp_path, policy).outcome is None
    seen = watch("tabular", tmp_path, policy.changed(person_column="row"))
    assert seen.outcome.classes == ("healthy", "ill")


def test_a_single_table_of_unknown_people_keeps_its_columns_with_gaps(tmp_path):
    rows = visits(200, patient_id=None, dose=lambda n: 1 if n % 4 else "")
    assert sums(told(tmp_path, rows, test_fraction=0))[0]["dose"] == 150
