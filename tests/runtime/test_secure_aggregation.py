"""Whole runs in which every sum is masked."""

import numpy as np
import pytest
from flwr.app import Error, Message
from sklearn.datasets import load_breast_cancer

from harness import cohort_of, metrics_of
from vitalfed.clients.agent.masking import Masker
from vitalfed.common import InputError, RunError
from vitalfed.common.errors import RefusalError
from vitalfed.datasets import Records
from vitalfed.datasets.dealing import share_out
from vitalfed.datasets.ecg.synthetic import synthetic_beats
from vitalfed.privacy.policy import Policy
from vitalfed.protocol import flower
from vitalfed.protocol.classifier import Summarise
from vitalfed.recipes import get_recipe, simulate
from vitalfed.server.coordinator import Coordinator
from vitalfed.server.run_folder import RunFolder
from vitalfed.strategies.cohort.sums import total

CANCER = load_breast_cancer()
TABLE = Records.of(CANCER.data, CANCER.target, classes=("a", "b"), features=CANCER.feature_names.tolist())
BEATS = synthetic_beats(400, 0)


def conduct(name, records, sites, *, tap=None, **values):
    cohort, settings = cohort_of(name, share_out(records, sites, 0), tap=tap, **values)
    return Coordinator(cohort.job, 1, 1).conduct(get_recipe(name).method(settings), cohort._grid)


@pytest.mark.parametrize(
    ("name", "sites", "values"),
    [
        ("tabular", 20, {"rounds": 3}),
        ("tabular", 3, {"rounds": 3, "strategy": "fedprox", "weighting": "equal"}),
        ("tabular", 3, {"rounds": 3, "strategy": "fedadam"}),
        ("tabular", 3, {"rounds": 3, "epsilon": 8}),
        ("tabular", 5, {"model": "extra_trees", "trees": 10}),
        ("ecg-anomaly", 3, {"rounds": 1, "epochs": 1, "features": 64}),
    ],
)
def test_the_masked_model_is_the_plain_one_to_the_fixed_points_precision(tmp_path, name, sites, values):
    recipe, models = get_recipe(name), []
    for masked in (False, True):
        settings = recipe.settings(secure_aggregation=masked, **values)
        simulate(
            recipe,
            TABLE if name == "tabular" else BEATS,
            out=tmp_path / str(masked),
            sites=sites,
            settings=settings,
        )
        models.append(RunFolder(tmp_path / str(masked)).load_model().arrays)
    assert models[0].keys() == models[1].keys()
    for key in models[0]:
        np.testing.assert_allclose(models[1][key], models[0][key], rtol=1e-5, atol=1e-6, err_msg=key)
    assert (
        metrics_of(tmp_path / "True")["test"]["accuracy"]
        == metrics_of(tmp_path / "False")["test"]["accuracy"]
    )
    assert "was masked" in (tmp_path / "True" / "report.html").read_text()


@pytest.mark.parametrize(
    ("name", "values"), [("tabular", {"rounds": 2}), ("ecg-anomaly", {"rounds": 1, "features": 16})]
)
def test_after_their_sizes_sites_send_only_keys_shares_and_masked_bytes(name, values):
    fields = []

    def tap(site, data):
        reply = flower.decode(data)
        if reply.metadata.message_type != "query.describe":
            fields.extend(key for record in reply.content.values() for key in record)
        return data

    records = TABLE if name == "tabular" else BEATS
    masked = conduct(name, records, 3, tap=tap, secure_aggregation=True, **values)
    assert set(fields) - {"aes"} == {"keys", "places", "parcels", "octets"}
    plain = sum(tallies["test"].confusion for tallies in conduct(name, records, 3, **values).test.values())
    ((together, tallies),) = masked.test.items()
    assert (together, tallies["test"].confusion.tolist()) == ("", plain.tolist())


def failing(sites, step):
    def tap(site, data):
        reply = flower.decode(data)
        if site in sites and reply.metadata.message_type == step:
            return flower.encode(Message(metadata=reply.metadata, error=Error(0, "power cut")))
        return data

    return tap


def masked_cohort(tap=None, sites=6):
    shares = share_out(TABLE, sites, 0)
    cohort, _ = cohort_of("tabular", shares, tap=tap, secure_aggregation=True, test_fraction=0)
    cohort.attendance.quorum = 2
    return cohort.only(shares, job=cohort.job.model_copy(update={"largest": 569})), shares


@pytest.mark.parametrize("step", ["query.sums", "query.share", "query.mask", "query.unmask"])
def test_a_site_that_drops_out_costs_only_its_own_share(step):
    cohort, shares = masked_cohort(failing({"site-2"}, step))
    counted = [share for site, share in shares.items() if site != "site-2" or step == "query.unmask"]
    sums = total(cohort, Summarise(features=30, classes=2))["moments"][1]
    assert sums == pytest.approx(Records.join(counted).x.sum(axis=0, dtype=float), rel=1e-12)
    assert cohort.attendance.dropped == ({} if step == "query.unmask" else {"site-2": "power cut"})


def test_too_many_dropouts_or_too_few_sites_give_no_sum():
    request = Summarise(features=30, classes=2)
    with pytest.raises(RunError, match=r"(?s)secure sum failed.*power cut"):
        total(masked_cohort(failing({"site-1", "site-2", "site-3"}, "query.unmask"))[0], request)
    with pytest.raises(RunError, match="only sums of 3 or more sites, and this has 2"):
        total(masked_cohort(sites=2)[0], request)


def test_a_site_never_answers_in_the_open_in_a_masked_run():
    answers, faults = masked_cohort()[0].try_ask(Summarise(features=30, classes=2))
    assert (answers, set(faults.values())) == ({}, {"in this run it answers only within a secure sum"})


def test_a_policy_can_demand_masking_and_some_strategies_cannot_have_it():
    settings = get_recipe("tabular").settings()
    assert Policy(require_masking=True).terms(settings.changed(secure_aggregation=True)) is None
    with pytest.raises(RefusalError, match="demands masking"):
        Policy(require_masking=True).terms(settings)
    for strategy in ("clusters", "median", "trimmed_mean"):
        with pytest.raises(InputError, match="needs each site's own update"):
            settings.changed(secure_aggregation=True, strategy=strategy)
    with pytest.raises(InputError, match="no differential privacy"):
        settings.changed(model="id3", epsilon=1)


def test_a_site_that_keeps_nothing_in_memory_between_messages_gives_the_same_sum(monkeypatch):
    def forgetful(step):
        def call(masker, *arguments):
            masker.restore(masker.snapshot())
            return step(masker, *arguments)

        return call

    monkeypatch.setattr(Masker, "_sum", forgetful(Masker._sum))
    cohort, shares = masked_cohort(failing({"site-2"}, "query.mask"))
    counted = Records.join([share for site, share in shares.items() if site != "site-2"])
    sums = total(cohort, Summarise(features=30, classes=2))["moments"][1]
    assert sums == pytest.approx(counted.x.sum(axis=0, dtype=float), rel=1e-12)


def test_a_sum_under_quorum_is_never_unmasked():
    steps = set()

    def tap(site, data):
        steps.add(flower.decode(data).metadata.message_type)
        return failing({"site-2"}, "query.mask")(site, data)

    cohort, _ = masked_cohort(tap)
    cohort.attendance.quorum = 6
    with pytest.raises(RunError, match="5 of the 6 sites can take part"):
        total(cohort, Summarise(features=30, classes=2))
    assert steps == {"query.sums", "query.share", "query.mask"}
