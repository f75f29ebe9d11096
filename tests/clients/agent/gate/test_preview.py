"""`vitalfed preview`, held against what a real run gets."""

import json

import pytest

from harness import vitalfed
from vitalfed.cli.preview import preview
from vitalfed.common.errors import InputError
from vitalfed.privacy.policy import Policy
from vitalfed.recipes import get_recipe
from vitalfed.runtime.site import Site
from watching import MARK, Watch, mark, visits, watch, write_intervals, write_table


@pytest.fixture
def data(tmp_path):
    rows = visits(60, icd=lambda n: mark("icd", n) if n < 3 else "f32")
    (tmp_path / "state").mkdir()
    return write_table(tmp_path / "visits.csv", rows)


def shown(capsys, data, *assignments, recipe="tabular", **options):
    preview(recipe, data, data.parent / "state", assignments=list(assignments), as_json=True, **options)
    return json.loads(capsys.readouterr().out)


def test_the_command_prints_the_names_and_shapes(data):
    done = vitalfed(
        "preview", "tabular", "--data", data, "--state", data.parent / "state", "--set", "categories=icd"
    )
    assert "classes: 'healthy', 'ill'" in done.stdout
    assert "features: 'age', 'pulse', 'icd = f32', 'icd = (other)'" in done.stdout
    assert "moments: float64[3, 4]" in done.stdout
    assert MARK not in done.stdout
    assert "These names stay here" in done.stderr


def test_it_shows_every_string_and_array_of_a_real_run(data, capsys):
    found = shown(capsys, data, "categories=icd")
    seen = Watch([Site(name, data) for name in "ab"], get_recipe("tabular")).run(categories=("icd",))
    assert found["replies"].keys() == {asked for asked, _ in seen.sent}
    own = seen.description
    assert found["text"] == {
        "split": [own.split],
        "summary": ["features"],
        "classes": [*own.classes],
        "features": [*own.features],
    }
    for asked, fields in found["replies"].items():
        for name, value in seen.replies(asked)[0].items():
            arrays = (
                {f"{name}.{k}": v for k, v in value.items()} if isinstance(value, dict) else {name: value}
            )
            for key, array in arrays.items():
                if hasattr(array, "shape"):
                    assert fields[key] == [f"{array.dtype}{list(array.shape)}"]


def test_it_spends_nothing_and_waits_for_no_approval(data, capsys):
    Policy().with_preset("strict").save(state := data.parent / "state")
    before = {path: path.read_bytes() for path in state.rglob("*")}
    found = shown(capsys, data, "classes=healthy,ill", epsilon=8)
    assert found["terms"] == {"epsilon": 3, "delta": 1e-6, "unit": "person"}
    assert "train" in found["replies"]
    assert {path: path.read_bytes() for path in state.rglob("*")} == before


@pytest.mark.parametrize("policy", [Policy(require_dp=True), Policy(min_people=99), Policy(columns=("age",))])
def test_it_shows_the_refusal_that_a_run_would_get(data, capsys, policy):
    policy.save(data.parent / "state")
    found = shown(capsys, data, "categories=icd")
    assert [found["refusal"]] == watch("tabular", data, policy, categories=("icd",)).refusals
    assert not found["replies"]


def test_it_rehearses_a_vertical_run(data, capsys):
    found = shown(capsys, data, recipe="heart-sound")
    assert (found["refusal"], found["stopped"]) == (None, None)
    assert len(found["replies"]) > 2
    assert MARK not in json.dumps(found)


def test_it_rehearses_one_persons_site(data, capsys):
    write_intervals(folder := data.parent / "me" / "calm" / "night.txt", 0)
    found = shown(capsys, folder.parents[1], "classes=calm,tense", "window_seconds=30", recipe="hrv-clusters")
    assert found["text"]["classes"] == ["calm", "tense"]
    assert "train" in found["replies"]


def test_missing_data_is_named(tmp_path):
    with pytest.raises(InputError, match=r"absent\.csv: there is no such file"):
        preview("tabular", tmp_path / "absent.csv")
