from dataclasses import fields

import numpy as np
import pytest

from vitalfed.common.errors import InputError
from vitalfed.datasets import remarks
from vitalfed.datasets.columns.site_maps import through
from vitalfed.datasets.columns.site_rules import SiteRules, in_force
from vitalfed.datasets.discovery import AmbiguousError, read_each
from vitalfed.privacy.site_map import SiteMap
from vitalfed.recipes import get_recipe
from vitalfed.runtime.site_data import load_alike, load_mapped


def write_tables(folder, random):
    for number in range(6):
        rows = (f"p{number}-{row},{random.normal():.3f},{random.normal():.3f},{row % 2}" for row in range(30))
        (folder / f"{number}.csv").write_text("\n".join(["patient_id,alter,weight,label", *rows, "1,2"]))


def write_intervals(folder, random):
    for number in range(6):
        np.savetxt(folder / f"{number}.txt", random.normal(800, 30, 900), "%d")


def write_motion(folder, random):
    for number in range(6):
        rows = np.c_[np.arange(3000) / 100, random.normal([0, 0, 1], 0.1, (3000, 3))]
        np.savetxt(folder / f"{number}.csv", rows, "%.4f", ",", header="time,ax,ay,az", comments="")


@pytest.mark.parametrize(
    ("name", "write"),
    [("tabular", write_tables), ("hrv-clusters", write_intervals), ("imu-balance", write_motion)],
)
def test_many_cores_read_what_one_does(tmp_path, cores, name, write):
    write(tmp_path, np.random.default_rng(0))
    (tmp_path / "2-broken.csv").write_bytes(b"\x00\x01\x02")
    recipe, found = get_recipe(name), []
    for count in (1, 3):
        forked = cores(count)
        with remarks.tracing(3) as traces, through({None: SiteMap(rename=("alter=age", "gone=height"))}):
            found.append((load_mapped(recipe, tmp_path, recipe.settings()), list(traces)))
        assert bool(forked) == (count > 1)
    (one, drawn), (many, also_drawn) = found
    assert one.skipped and one.warnings and one.read_as and drawn == also_drawn
    for field in fields(one):
        ours, theirs = getattr(one, field.name), getattr(many, field.name)
        np.testing.assert_array_equal(ours, theirs) if isinstance(ours, np.ndarray) else None
        assert isinstance(ours, np.ndarray) or ours == theirs, field.name


def test_a_worker_obeys_the_sites_rules_and_says_what_came_of_them(tmp_path, cores):
    def read(file):
        in_force().unvouched |= file.name == "c"
        return in_force().person

    forked, files = cores(2), [tmp_path / name for name in "abcd"]
    with SiteRules("mrn").applied() as rules:
        assert read_each(tmp_path, files, read, expected="file", parallel=True) == (["mrn"] * 4, [])
    assert forked and rules.unvouched and not rules.overruled


def test_the_first_ambiguous_file_stops_the_folder(tmp_path, cores):
    def read(file):
        raise (InputError if file.name < "c" else AmbiguousError)(file.name)

    cores(3)
    with pytest.raises(AmbiguousError, match=r"^c$"):
        read_each(tmp_path, [tmp_path / name for name in "abcdef"], read, expected="file", parallel=True)


def test_a_reader_that_did_not_ask_for_workers_keeps_its_side_effects(tmp_path, cores):
    cores(3)
    seen, files = [], [tmp_path / name for name in "abcdef"]
    read_each(tmp_path, files, seen.append, expected="file")
    assert seen == files


def test_units_that_one_sites_folder_names_hold_for_the_folders_after_it(tmp_path, cores):
    folders, recipe = [tmp_path / name for name in "abcde"], get_recipe("tabular")
    for folder, unit in zip(folders, ["", "kg", "g", "", "g"], strict=True):
        folder.mkdir()
        rows = (f"{(60 + row) * (1000 if unit == 'g' else 1)},{30 + row},{row % 2}" for row in range(20))
        lines = ["weight,age,label", *([f"{unit},years,"] if unit else []), *rows]
        (folder / "visits.csv").write_text("\n".join(lines))
    forked = cores(3)
    parts = load_alike(recipe, folders, recipe.settings())
    assert forked
    for part in parts:
        assert part.x[:, 0] == pytest.approx(60 + np.arange(20))
