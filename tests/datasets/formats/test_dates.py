from pathlib import Path

import pytest

from vitalfed.datasets.formats.text.dates import read_dates

NOON = 1_710_417_600  # date -ud '2024-03-14 12:00' +%s


@pytest.mark.parametrize(
    ("cell", "later"),
    [
        ("2024-03-14 12:00:00:000", 0),
        ("2024-03-14 12:00:01:250", 1.25),
        ("14/03/2024 12:00:01:007", 1.007),
        ("3/14/2024 12:00:01:250 PM", 1.25),
        ("2024-03-14T13:00:01:250+01:00", 1.25),
        ("2024-03-14T11:00:01,5-01:00", 1.5),
        ("12:00:01,2024-03-14", 1),
        ("12:00:01,14.03.2024", 1),
    ],
)
def test_fractions_of_a_second(cell, later):
    assert read_dates(Path(), [cell])[0] - NOON == pytest.approx(later, abs=1e-6)


@pytest.mark.parametrize(
    "cell", ["14-Mär-24 12:00", "14 mrt 2024 12:00", "14 marzo 2024 12:00", "14/03/2024 12:00:00 p. m."]
)
def test_other_languages(cell):
    assert read_dates(Path(), [cell]).tolist() == [NOON]
