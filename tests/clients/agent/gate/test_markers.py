"""Markers stand wherever a site's files can hold text. Under any settings, none may leave."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from vitalfed.clients.agent.gate.gate import Gate
from vitalfed.datasets.ecg.synthetic import synthetic_beats
from vitalfed.privacy.policy import Policy
from vitalfed.recipes.catalogue import RECIPES
from watching import MARK, guest_of, mark, visits, watch, write_intervals, write_table

PEOPLE = 14
TEXT = ("name", "birth", "nick", "icd", "note")
COLUMNS = ("patient_id", "visit_id", "label", "age", "pulse", "sex", *TEXT, "1", "2", "last", "absent")


def own_text(person):
    return {name: mark(name, person) for name in TEXT} | {mark("head", 0): mark("cell", person)}


def label(person):
    return mark("label", person) if person >= PEOPLE - 2 else ("healthy", "ill")[person % 2]


def place(root, person, suffix=".csv"):
    return root / mark("dir", person) / (mark("file", person) + suffix)


def table_rows(each, **columns):
    rows = visits(PEOPLE, each, label=label, sex=lambda n: "fm"[n % 2], **columns)
    rows[0]["pulse"] = mark("stray", 0)
    return [row | own_text(n // each) for n, row in enumerate(rows)]


def one_table(root):
    write_table(place(root, 0), table_rows(6))


def a_row_each(root):
    write_table(place(root, 0), table_rows(1, patient_id=None))


def a_table_each(root, **columns):
    rows = table_rows(6, **columns)
    for person in range(PEOPLE):
        write_table(place(root, person), rows[6 * person : 6 * person + 6])


def a_nameless_table_each(root):
    a_table_each(root, patient_id=None)


def a_folder_each(root):
    for person, night in np.ndindex(4, 6):
        write_intervals(root / mark("dir", person) / f"{mark('file', 6 * person + night)}.txt", night)


def listed_intervals(root):
    for person in range(PEOPLE):
        write_intervals(place(root, person, ".txt"), person)
    rows = [{"subject": mark("file", n), "label": label(n), "sex": "fm"[n % 2]} for n in range(PEOPLE)]
    write_table(root / "labels.csv", [row | own_text(n) for n, row in enumerate(rows)])


def beats(root):
    made = synthetic_beats(20 * PEOPLE, 0)
    for person in range(PEOPLE):
        own = zip(made.x[person::PEOPLE], made.y[person::PEOPLE], strict=True)
        rows = [
            {"patient_id": mark("id", person), "label": mark("label", person) if y else "normal"}
            | own_text(person)
            | {f"s{n}": value for n, value in enumerate(x)}
            for x, y in own
        ]
        write_table(place(root, person), rows)


def movements(root):
    rng, listed = np.random.default_rng(0), []
    for person in range(PEOPLE):
        samples = enumerate(rng.normal(0, 0.1, (520, 3)).round(3))
        rows = [{"time": n / 50, "x": x, "y": y, "z": z} | own_text(person) for n, (x, y, z) in samples]
        file = write_table(place(root, person), rows).relative_to(root)
        listed.append(
            {"file": file, "subject": mark("id", person), "label": label(person)} | own_text(person)
        )
    write_table(root / "labels.csv", listed)


def activity(root):
    rng = np.random.default_rng(0)
    for person in range(6):
        hours = np.datetime64("2024-03-01T00:00") + np.arange(72) * np.timedelta64(1, "h")
        rows = [{"timestamp": hour, "activity": rng.integers(1, 9000)} | own_text(person) for hour in hours]
        write_table(place(root, person), rows)
    rows = [{"subject": mark("file", n), "label": label(n)} | own_text(n) for n in range(6)]
    write_table(root / "labels.csv", rows)


def keyed_table(root):
    write_table(place(root, 0), [row | own_text(n) for n, row in enumerate(visits(40))])


def some(*values):
    return st.sampled_from(values)


def several(*values):
    return st.lists(some(*values), min_size=1, max_size=3, unique=True).map(tuple)


SPLITS = {"seed": st.integers(0, 9), "test_fraction": some(0, 0.001, 0.5), "encoding": some("cp1251")}
NETWORK = SPLITS | {"epsilon": some(1, 1000), "privacy_unit": some("person"), "delta": some(0.9)}
CLASSES = {"classes": some(("healthy", "ill"), ("f", "m"))}
TABLE = (
    NETWORK
    | CLASSES
    | {
        "subject_column": some("none", "visit_id", "sex", "nick", "patient_id"),
        "label_column": some("none", "nick", "icd", "sex", "name", "last", "patient_id"),
        "date_column": some("none", "note"),
        "categories": several("nick", "icd", "note", "sex", "pulse") | several(*COLUMNS),
        "levels": some(("sex=f",), ("icd=f32",)),
        "exclude": several("age", "label", "patient_id"),
        "columns": some(("age",), ("age", "icd = f32"), ("nick",)),
        "model": some("linear", "extra_trees"),
        "secure_aggregation": some(True),
    }
)
TABLES = (one_table, a_row_each, a_table_each, a_nameless_table_each)
# For each recipe: its layouts, its fixed settings, those that are drawn, and how many draws.
CASES = {
    "tabular": (TABLES, {}, TABLE, 70),
    "hrv-clusters": ((listed_intervals, a_folder_each, a_table_each), {}, TABLE, 30),
    "ecg-anomaly": (
        (beats,),
        {"features": 16},
        NETWORK
        | {"label_column": some("none", "label", "nick", "first"), "normal_label": some("normal", "N")},
        8,
    ),
    "imu-balance": (
        (movements,),
        {"model": "cnn"},
        NETWORK | CLASSES | {"axes": some(("x",), ("2", "5")), "time_column": some("time", "note")},
        10,
    ),
    "actigraphy": (
        (activity,),
        {"day_features": "baseline", "max_depth": 2, "augmented_days": 2},
        SPLITS
        | {
            "day_features": some("rhythm", "augmented"),
            "secure_aggregation": some(False),
            "count_column": some("2", "5", "icd"),
        },
        10,
    ),
    "heart-sound": (
        (keyed_table,),
        {"guest": guest_of(40), "supervised": True, "key_bits": 1024, "depth": 1},
        {"seed": st.integers(0, 9), "importance": some("shap"), "top_k": some(1), "bins": some(2, 255)},
        5,
    ),
}
POLICIES = (None, None, Policy(min_people=3), Policy(person_column="patient_id"))


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    made = {}
    for layout in {layout for layouts, *_ in CASES.values() for layout in layouts}:
        layout(root := tmp_path_factory.mktemp(MARK))
        (root / f"{mark('broken', 0)}.csv").write_bytes(b"\0\1" + mark("bytes", 0).encode())
        made[layout] = root
    return made


def test_every_built_in_recipe_has_a_case():
    assert CASES.keys() == {name for name, own in RECIPES.items() if own.__module__.startswith("vitalfed.")}


@pytest.mark.parametrize("recipe", CASES)
def test_no_marker_leaves_under_any_settings(folders, tmp_path_factory, recipe):
    layouts, fixed, drawn, draws = CASES[recipe]
    finished = []

    @st.composite
    def runs(draw):
        names = draw(st.lists(some(*drawn), max_size=4, unique=True))
        values = fixed | {name: draw(drawn[name]) for name in names}
        if values.get("model") == "extra_trees":
            values |= {"epsilon": None, "max_depth": 2}
        if recipe == "hrv-clusters" and values.keys() & {"model", "secure_aggregation"}:
            values["strategy"] = "fedavg"
        return values

    @settings(max_examples=draws)
    @given(some(*layouts), some(*POLICIES), runs())
    def check(layout, policy, values):
        seen = watch(recipe, folders[layout], policy, state=tmp_path_factory.mktemp("state"), **values)
        assert seen.sent
        assert not seen.holds(MARK)
        finished.append(seen.outcome is not None)

    check()
    # A site that refused everything would pass too.
    assert sum(finished) >= len(finished) / 5


@pytest.mark.parametrize("features", ["baseline", "rhythm"])
def test_the_names_of_features_that_a_trainer_makes_may_leave(folders, features):
    seen = watch(
        "actigraphy", folders[activity], day_features=features, max_depth=1, secure_aggregation=False
    )
    assert seen.outcome.features


@pytest.mark.parametrize("values", [{}, {"epsilon": 8, "rounds": 1, "classes": ("no", "yes")}])
def test_no_marker_leaves_as_a_task(folders, monkeypatch, values):
    seen = watch("imu-balance", folders[movements], method="spectral", task_column="nick", **values)
    assert seen.sent and not seen.holds(MARK)
    if not values:
        monkeypatch.setattr(Gate, "choose_names", lambda *arguments, **options: None)
        assert watch("imu-balance", folders[movements], method="spectral", task_column="nick").holds(MARK)


@pytest.mark.parametrize("layout", TABLES)
@pytest.mark.parametrize("values", [{"categories": ("icd",)}, {"label_column": "nick"}])
def test_without_the_gate_the_search_finds_a_marker(folders, monkeypatch, layout, values):
    assert not watch("tabular", folders[layout], **values).holds(MARK)
    monkeypatch.setattr(Gate, "choose_names", lambda *arguments, **options: None)
    assert watch("tabular", folders[layout], **values).holds(MARK)
