import pytest

from vitalfed.datasets.records import spelled_as
from vitalfed.protocol.general import Description
from vitalfed.server.comparison.names import conflicts, doubts, in_one_spelling


def site(classes="0 1", levels="", *, people=50, features=("age",), **fields):
    features = (*features, *(f"sex = {level}" for level in levels.split()))
    sizes = {"train": 50, "validation": 0, "test": 0, "unlabelled": 0, "skipped": 0, "subjects": people}
    return Description(
        **sizes | {"summary": "features"} | fields,
        split="people",
        synthetic=False,
        classes=tuple(classes.split()),
        features=features,
        width=len(features),
    )


def verdict(sites):
    sites = in_one_spelling({f"s{number}": own for number, own in enumerate(sites)})
    return "stop" if conflicts(sites) else "warn" if doubts(sites) else "go"


@pytest.mark.parametrize(
    ("expected", "labels"),
    [
        ("stop", ["0 1", "1 2"]),
        ("stop", ["0 1 2", "0 1 2", "1 2 3"]),
        ("stop", ["no yes", "no yes", "0 1", "0 1"]),
        ("stop", ["healthy ill", "healthy sick"]),
        ("warn", ["0 1", "0 1", "0 1 2 3 4"]),
        ("warn", ["0 1", "0 1", "2"]),
        ("go", ["0 1", "0", "1"]),
        ("go", ["0 1 2", "0 1 2", "0 1", "1 2"]),
    ],
)
def test_labels(expected, labels):
    assert verdict(map(site, labels)) == expected


@pytest.mark.parametrize(
    ("expected", "levels"),
    [
        ("stop", ["0 1", "f m"]),
        ("stop", ["0 1", "1 2"]),
        ("stop", ["f m", "f m", "female male (other)", "female male"]),
        ("warn", ["0 1", "0 1", "m (other)"]),
        ("warn", ["0 1", "0 1", ""]),
        ("go", ["f m", "m", "f m x"]),
        ("go", ["1 2 3 4", "2 3 4 (other)", "1 2 3 (other)"]),
        ("go", ["north", "south", "east"]),
    ],
)
def test_levels(expected, levels):
    assert verdict(site(levels=own) for own in levels) == expected


def test_people_who_are_sites_may_have_any_of_the_classes_and_levels():
    kinds = [("0 1", "m"), ("1 2", "f"), ("2", ""), ("0", "f")]
    assert verdict(site(classes, level, people=1) for classes, level in kinds) == "go"


def test_only_case_and_spacing_are_overlooked():
    model = ["resting bp", "CD4", "a_b", "A B", "Sex = f"]
    own = ["Resting.BP", "CD4%", "ab", "sex = m"]
    assert spelled_as(own, model) == ("resting bp", "CD4%", "ab", "Sex = m")


def test_an_older_agent_keeps_its_spelling():
    sites = {"new": site(features=["AGE"]), "old": site(features=["Age"], summary="")}
    assert {own.features for own in in_one_spelling(sites).values()} == {("Age",)}
    assert verdict([site(features=[name], summary="") for name in ("AGE", "Age")]) == "stop"


def test_a_thousand_sites_get_a_short_table():
    sites = {f"s{n}": site(features=["age", f"x{n % 50}"]) for n in range(1000)}
    [conflict] = conflicts(sites)
    assert len(str(conflict).splitlines()) < 35
    assert "50 differ in 50 ways" in conflict.reason
