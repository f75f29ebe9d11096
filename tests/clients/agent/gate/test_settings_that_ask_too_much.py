"""An unmodified coordinator, with settings that would get more than the site allows."""

import json
import shutil

import numpy as np
import pytest

from vitalfed.clients.agent.audit import SiteAudit
from vitalfed.privacy.ledger import read_entries
from vitalfed.privacy.policy import Policy
from vitalfed.recipes import get_recipe
from vitalfed.runtime.site import Site
from watching import MARK, Watch, mark, visits, watch, write_intervals, write_table

PEOPLE_DP = Policy(require_dp=True, unit="person")
MASKED_DP = {"epsilon": 1, "secure_aggregation": True}


@pytest.mark.parametrize("categories", [("patient_id", "name", "birth", "icd"), ("icd", "nick")])
@pytest.mark.parametrize("private", [False, True])
def test_categories_fetch_no_patients_text(tmp_path, categories, private):
    own = {name: lambda n, name=name: mark(name, n) for name in ("name", "birth", "icd", "nick")}
    rows = visits(12, 6, **own)
    for person in range(12):
        write_table(tmp_path / f"{mark('file', person)}.csv", rows[6 * person : 6 * person + 6])
    policy = PEOPLE_DP.changed(require_masking=True) if private else None
    values = {"classes": ("healthy", "ill")} | MASKED_DP if private else {}
    seen = watch("tabular", tmp_path, policy, categories=categories, **values)
    assert not seen.holds(MARK)
    if "name" in categories:
        assert "'patient_id' names a person" in seen.refusals[0]
    else:
        assert seen.outcome.features == ("age", "pulse", "icd = (other)", "nick = (other)")


@pytest.mark.parametrize("recordings", [1, 6])
@pytest.mark.parametrize("epsilon", [None, 8])
def test_a_folder_for_each_patient_gives_no_classes(tmp_path, recordings, epsilon):
    for person, night in np.ndindex(4, recordings):
        write_intervals(tmp_path / mark("dir", person) / f"night{person}{night}.txt", 10 * person + night)
    seen = watch("hrv-clusters", tmp_path, epsilon=epsilon)
    assert seen.sent
    assert not seen.holds(MARK)


def test_a_run_cannot_turn_visits_into_people(tmp_path):
    data = write_table(tmp_path / "visits.csv", visits(20, 50))
    values = {"subject_column": "visit_id", "classes": ("healthy", "ill"), "epsilon": 8}
    seen = watch("tabular", data, PEOPLE_DP, state=tmp_path, **values)
    assert seen.description.records < 100
    assert {entry.charge.unit for entry in read_entries(tmp_path / "a")} == {"person"}


@pytest.mark.parametrize("policy", [PEOPLE_DP, Policy(min_people=5)])
def test_a_site_that_has_not_named_its_people_gives_the_mend(tmp_path, policy):
    data = write_table(tmp_path / "visits.csv", visits(40, 5, patient_id=None, who=lambda n: f"w{n}"))
    values = {"subject_column": "visit_id", "classes": ("healthy", "ill")}
    values |= {"epsilon": 8} if policy.require_dp else {}
    (refusal,) = watch("tabular", data, policy, **values).refusals
    assert "vitalfed policy --data PATH --set person_column=COLUMN" in refusal
    assert watch("tabular", data, policy.changed(person_column="who"), **values).description.records


@pytest.mark.parametrize("change", ["forbid", "delete", "both"])
def test_a_site_that_withdraws_sends_nothing_more_to_a_resumed_run(tmp_path, change):
    data, state = write_table(tmp_path / "data" / "visits.csv", visits(30)).parent, tmp_path / "state"
    state.mkdir()
    seen = Watch([Site("a", data, state=state)], get_recipe("tabular"))
    assert seen.run().outcome
    seen.sent.clear()
    if change != "delete":
        Policy(recipes=("ecg-anomaly",)).save(state)
    if change != "forbid":
        shutil.rmtree(data)
    assert seen.run().refusals
    assert not any(seen.replies(asked) for asked, _ in seen.sent)


def moments(data, policy, **values):
    return watch("tabular", data, policy, **values).replies("query.sums")[0]["moments"]


def test_two_test_fractions_do_not_differ_by_one_patient(tmp_path):
    data, policy = write_table(tmp_path / "visits.csv", visits(600)), Policy(min_records=500)
    whole, less = (moments(data, policy, test_fraction=share) for share in (0, 0.001))
    assert (whole - less)[0].tolist() == [5, 5]


@pytest.mark.parametrize("person", [{}, {"patient_id": None}])
@pytest.mark.parametrize(
    ("column", "shares"), [(lambda n: "north", (0.002,)), (lambda n: "ab"[n == 7], (0.1, 0.9))]
)
def test_a_subject_column_that_names_no_people_splits_off_no_patient(tmp_path, person, column, shares):
    data = write_table(tmp_path / "visits.csv", visits(600, ward=column, **person))
    for seed, share in ((seed, share) for seed in range(3) for share in shares):
        values = {"subject_column": "ward", "test_fraction": share, "validation_fraction": 0.002}
        told = watch("tabular", data, Policy(min_records=500), seed=seed, **values).description
        assert told.records == 600
        assert not {told.train, told.validation, told.test} & {1, 2, 3, 4}


@pytest.mark.parametrize(
    ("policy", "values"),
    [
        (None, {"label_column": "patient", "classes": ("P17",)}),
        (PEOPLE_DP, {"label_column": "patient", "classes": ("P17", "P900"), "epsilon": 1}),
        (PEOPLE_DP, {"label_column": "code", "classes": ("c17", "c900"), "epsilon": 1}),
        (PEOPLE_DP, {"label_column": "code", "epsilon": 1}),
        (PEOPLE_DP, {"columns": ("code = c17",), "classes": ("healthy", "ill"), "epsilon": 1}),
        (PEOPLE_DP, {"levels": ("code=c17",), "classes": ("healthy", "ill"), "epsilon": 1}),
        (Policy(min_people=5), {"label_column": "code", "classes": ("c17", "c900")}),
        (Policy(min_people=5), {"label_column": "code"}),
    ],
)
def test_no_refusal_or_name_tells_whether_one_patient_is_there(tmp_path, policy, values):
    rows = visits(60, patient_id=None, patient=lambda n: f"P{n}", code=lambda n: f"c{n}")
    answers = []
    for name, own in (("with", rows), ("without", rows[:17] + rows[18:])):
        seen = watch("tabular", write_table(tmp_path / f"{name}.csv", own), policy, **values)
        names = [(told["classes"], told["features"]) for told in seen.replies("query.describe")]
        answers.append((seen.refusals, names, len(seen.sent)))
    assert answers[0] == answers[1]


def test_the_audit_log_has_the_settings_the_policy_and_all_text(tmp_path):
    data = write_table(tmp_path / "visits.csv", visits(30, sex=lambda n: "fm"[n % 3 > 0]))
    site = Site("a", data, policy=Policy(min_records=7))
    audit, seen = (
        SiteAudit(tmp_path, "a", site.epsilon, site.last_policy),
        Watch([site], get_recipe("tabular")),
    )
    seen.release = lambda message, reply: audit.release(message, 0, reply)
    assert seen.run(categories=("sex",)).outcome
    (log,) = tmp_path.glob("audit*.jsonl")
    run, policy, *sent = map(json.loads, log.read_text().splitlines())
    assert run["settings"]["categories"] == ["sex"]
    assert policy["policy"]["min_records"] == 7
    assert len(sent) == len(seen.sent)
    assert sent[0]["text"]["config.classes"] == ["healthy", "ill"]
    assert sent[0]["text"]["config.features"] == ["age", "pulse", "sex = f", "sex = m"]
