"""Whole runs under differential privacy."""

import json
import signal
from dataclasses import replace

import numpy as np
import pytest
from sklearn.datasets import make_classification

from harness import cohort_of, free_port, independent_epsilon, metrics_of, vitalfed, wait_until
from vitalfed.common import RunError
from vitalfed.datasets import Records
from vitalfed.datasets.ecg.synthetic import synthetic_beats
from vitalfed.datasets.splits import fixed_draws
from vitalfed.privacy import guard
from vitalfed.privacy.randomness import SecretRandom
from vitalfed.protocol import flower
from vitalfed.protocol.anofed import CountDistances, FitCentres
from vitalfed.protocol.array_records import from_record
from vitalfed.protocol.classifier import Summarise
from vitalfed.protocol.general import Describe, Evaluate, Train, Update
from vitalfed.recipes import get_recipe, simulate
from vitalfed.server.coordinator import Coordinator
from vitalfed.server.run_folder import RunFolder

TABULAR = get_recipe("tabular")


def table(count, seed=0):
    x, y = make_classification(
        count, 6, n_informative=3, n_clusters_per_class=1, class_sep=2, random_state=seed
    )
    subjects = [f"p{i // 2}" for i in range(count)]
    return Records.of(
        x * [1, 100, 0.01, 5, 1, 1] + [0, 900, 0, -40, 37, 0],
        y,
        classes=("healthy", "ill"),
        subjects=subjects,
        features="abcdef",
    )


@pytest.mark.parametrize("unit", ["record", "person"])
def test_each_site_has_its_own_epsilon_and_the_model_still_learns(tmp_path, unit):
    settings = TABULAR.settings(epsilon=8, privacy_unit=unit, rounds=5)
    simulate(TABULAR, table(1800), out=tmp_path, settings=settings, site_epsilons={"site-2": 0.2})
    metrics = metrics_of(tmp_path)
    spent = [site["epsilon"] for site in metrics["privacy"]["sites"].values()]
    assert spent == pytest.approx([8, 0.2, 8], rel=0.01)
    assert metrics["privacy"] | {"sites": 0} == {
        "noise": "local",
        "epsilon": max(spent),
        "delta": 1e-5,
        "unit": unit,
        "sites": 0,
    }
    assert max(spent) <= 8
    assert metrics["test"]["accuracy"] > 0.88
    assert set(metrics["rounds"][-1]) == {"seconds", "sites"}
    page = (tmp_path / "report.html").read_text()
    assert f"one <strong>{unit}</strong>" in page
    assert "Outside the guarantee" in page
    assert "no differential privacy" not in page


def test_an_updates_say_is_one_over_its_variance():
    request, update = (
        Train(weights=np.zeros(400), server_round=1),
        Update(weights=np.zeros(400), num_examples=100),
    )
    assert request.say(update) == 100
    assert request.say(update.model_copy(update={"noise": 0.01})) == pytest.approx(1 / (0.01 + 0.04))


def test_ecg5000_at_epsilon_8(tmp_path, real_data):
    recipe = get_recipe("ecg-anomaly")
    simulate(recipe, real_data / "ecg5000", out=tmp_path, settings=recipe.settings(epsilon=8, rounds=3))
    test = metrics_of(tmp_path)["test"]
    assert (test["auc"] > 0.95, test["uar"] > 0.88) == (True, True)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("ecg-anomaly", {"features": 64, "labelled_anomalies": True}),
        ("tabular", {"strategy": "fedadam"}),
        ("hrv-clusters", {"cluster_rounds": 1, "clusters": 2, "min_cluster_size": 1}),
    ],
)
def test_all_that_leaves_a_site_has_passed_through_the_clipping(monkeypatch, name, values):
    """With every clipped sum set to zero and the noise fixed, different data must give the same replies."""
    from vitalfed.clients.trainers.private.dp_sgd import PrivateLearner

    clipped_sum = guard.clipped_sum
    monkeypatch.setattr(guard, "clipped_sum", lambda *given: np.zeros(clipped_sum(*given).shape))
    monkeypatch.setattr(
        PrivateLearner, "clipped_gradient", lambda self, *_: np.zeros(len(self._network.weights))
    )
    monkeypatch.setattr(
        SecretRandom, "normal", lambda self, count: np.random.default_rng(count).normal(size=count)
    )

    def replies(count, seed):
        sent = []

        def tap(site, data):
            content = flower.decode(data).content
            sent.append(
                {
                    key: {n: a.tobytes() for n, a in from_record(r).items()} if key == "arrays" else dict(r)
                    for key, r in content.items()
                }
            )
            return data

        records = synthetic_beats(count, seed) if name == "ecg-anomaly" else table(count, seed)
        shares = {"a": records, "b": records.take(np.arange(count // 2))}
        cohort, settings = cohort_of(name, shares, tap=tap, epsilon=4, rounds=2, **values)
        outcome = Coordinator(cohort.job, 1, 1).conduct(get_recipe(name).method(settings), cohort._grid)
        assert outcome.spending["a"].epsilon <= 4
        return sent

    few, many = replies(12, 0), replies(200, 1)
    assert len(few) >= 14
    assert few == many


def test_requests_for_exact_values_are_refused():
    weights, refusal = np.zeros(1), "it does not answer this request under the run's privacy settings"
    ecg, _ = cohort_of("ecg-anomaly", {"a": synthetic_beats(50, 0)}, epsilon=1)
    tabular, _ = cohort_of("tabular", {"a": table(50)}, epsilon=1)
    for cohort, request in (
        (ecg, FitCentres(weights=weights, bandwidths=(4,), features=16)),
        (ecg, CountDistances(weights=weights, bandwidths=(4,), centres=weights)),
        (ecg, Evaluate(model={"weights": weights}, part="test", classes=2)),
        (tabular, Summarise(features=6, classes=2)),
    ):
        assert cohort.try_ask(request) == ({}, {"a": refusal})


def test_asking_for_the_sizes_again_gets_no_fresh_noise():
    cohort, _ = cohort_of("tabular", {"a": table(2000)}, epsilon=0.5)
    assert len({cohort.ask(Describe())["a"].train for _ in range(5)}) == 1


def test_people_cannot_be_protected_where_they_are_unknown(tmp_path):
    records = replace(table(100), subjects=np.full(100, ""))
    with pytest.raises(RunError, match="cannot protect people"):
        simulate(TABULAR, records, out=tmp_path, settings=TABULAR.settings(epsilon=1, privacy_unit="person"))


def test_adding_a_record_moves_no_other_between_parts():
    records = table(200)
    for by_person in (False, True):
        whole = fixed_draws(records, 1, by_person=by_person)
        assert (
            fixed_draws(records.take(np.arange(1, 200)), 1, by_person=by_person).tolist()
            == whole[1:].tolist()
        )
        assert len(set(whole)) == (100 if by_person else 200)


@pytest.mark.long
def test_the_ledger_over_a_restart_a_second_run_and_the_cap(tmp_path, start):
    fed, capped = tmp_path / "fed", tmp_path / "capped-state"
    vitalfed("init", fed, "--host", f"127.0.0.1:{free_port()}")
    arguments = {}
    for seed, site in enumerate(("capped", "free")):
        (tmp_path / site).mkdir()
        TABULAR.write(table(600), tmp_path / site)
        vitalfed("invite", fed, site, "--out", tmp_path / f"{seed}.kit")
        arguments[site] = (
            "agent",
            tmp_path / f"{seed}.kit",
            "--data",
            tmp_path / site,
            "--state",
            tmp_path / f"{site}-state",
        )
    vitalfed("privacy", "--state", capped, "--set", "budget=4", "--set", "epsilon_per_run=3")
    agents = {site: start(*command) for site, command in arguments.items()}

    def ledger():
        path = capped / "ledger.jsonl"
        return [json.loads(line) for line in path.read_text().split("\n")[:-1]] if path.exists() else []

    def serve(name, *options):
        return start("server", fed, "tabular", "--out", tmp_path / name, "--set", "rounds=40", *options)

    assert "capped: its policy demands differential privacy" in serve("plain").finish(1)
    assert "another agent is using this state folder" in vitalfed(*arguments["capped"], code=2).stderr

    server = serve("first", "--epsilon", 8)
    wait_until(lambda: len(ledger()) > 6)
    agents["capped"].process.send_signal(signal.SIGKILL)
    agents["capped"].process.wait()
    assert len(ledger()) < 45
    start(*arguments["capped"])
    server.finish()
    first, reported = ledger(), metrics_of(tmp_path / "first")["privacy"]["sites"]
    assert (
        reported["capped"]["steps"]
        == sum(e["charge"]["steps"] for e in first if e["purpose"] == "training")
        == 80
    )
    assert reported["capped"]["epsilon"] == pytest.approx(
        independent_epsilon(e["charge"] for e in first), rel=1e-3
    )
    assert 2.9 < reported["capped"]["epsilon"] <= 3 < reported["free"]["epsilon"] <= 8
    assert metrics_of(tmp_path / "first")["test"]["accuracy"] > 0.75

    assert "carries on without capped" in serve("second", "--epsilon", 8).finish()
    second = metrics_of(tmp_path / "second")
    assert (second["rounds"][0]["sites"], second["rounds"][-1]["sites"]) == (2, 1)
    own = independent_epsilon(e["charge"] for e in ledger()[len(first) :])
    assert second["privacy"]["sites"]["capped"]["epsilon"] == pytest.approx(own, rel=1e-3)
    account = json.loads(vitalfed("privacy", "--state", capped, "--json").stdout)
    assert account["spent"] == pytest.approx(independent_epsilon(e["charge"] for e in ledger()), rel=1e-3)
    assert 0 <= account["left"] == 4 - account["spent"] < 0.1
    assert "NO differential privacy" in vitalfed("privacy", "--state", tmp_path / "free-state").stdout

    # The seed is the same in every run, and the noise is not.
    serve("third", "--epsilon", 8).finish()
    serve("fourth", "--epsilon", 8).finish()
    assert RunFolder(tmp_path / "third").load_results().left_out == {"capped": "its privacy budget is spent"}
    third, fourth = (
        RunFolder(tmp_path / name).load_model().arrays["weights"] for name in ("third", "fourth")
    )
    assert not np.allclose(third, fourth)
