"""Runs in which each site adds only its share of the noise."""

import json
from contextlib import nullcontext
from itertools import count

import numpy as np
import pytest
from flwr.app import ConfigRecord, Error, Message
from sklearn.datasets import make_classification
from typer.testing import CliRunner

from harness import independent_epsilon, metrics_of
from vitalfed import reports
from vitalfed.cli.main import app
from vitalfed.common import RunError
from vitalfed.common.progress import Progress
from vitalfed.datasets import Records
from vitalfed.datasets.dealing import share_out
from vitalfed.datasets.ecg.synthetic import synthetic_beats
from vitalfed.models.scaling import RANGE_EDGES
from vitalfed.privacy.ledger import read_entries
from vitalfed.privacy.policy import Policy
from vitalfed.protocol import flower
from vitalfed.protocol.general import Describe
from vitalfed.protocol.masking import START_KEY, Keys, Start
from vitalfed.protocol.private import TRAINING, Account, Measure, MeasureShared
from vitalfed.protocol.settings.classifier import LABELS, RANGES
from vitalfed.recipes import get_recipe, simulate
from vitalfed.runtime.apps import Responder
from vitalfed.runtime.run import Run
from vitalfed.runtime.site import Site
from vitalfed.runtime.study.conduct import deploy
from vitalfed.server.coordinator import Coordinator
from vitalfed.server.transport.local_grid import LocalGrid
from vitalfed.strategies.cohort import shared_sums
from vitalfed.strategies.cohort.cohort import Cohort
from vitalfed.strategies.cohort.noisy_sums import noisy_total
from vitalfed.strategies.cohort.sums import SecureSum

X, Y = make_classification(400, 4, n_redundant=0, n_clusters_per_class=1, class_sep=2, random_state=0)
TABLE = Records.of(X, Y, classes=("a", "b"), features=list("wxyz"))
RECIPE = get_recipe("tabular")
SHARED = {"model": "logistic", "epsilon": 8, "noise": "shared", "secure_aggregation": True, "rounds": 3}
ALLOWS = Policy(shared_noise=True)
STEPS = ("query.measure_shared", "query.share", "query.mask", "query.unmask")


class PowerCut(BaseException):
    pass


class Study:
    """Sites with state folders. `change(site, request)` may alter a request, or give an error for it."""

    def __init__(self, folder, sites=5, records=TABLE, policies=None, **values):
        self.folder, self.policies = folder, policies or {}
        self.shares = share_out(records, sites, 0)
        self.settings = RECIPE.settings(**SHARED | {"test_fraction": 0, "quorum_wait": 0} | values)
        self.change, self.sites, self.replies, self._starts = None, {}, [], count()
        self.restart()

    def restart(self):
        for site in self.sites.values():
            site.ledger.close()
        start = next(self._starts)
        self.sites = {
            name: Site(
                name,
                share,
                state=self.folder / name,
                policy=self.policies.get(name, ALLOWS),
                noise_seed=100 * start + place,
            )
            for place, (name, share) in enumerate(self.shares.items())
        }
        self.grid = LocalGrid({name: self._link(site) for name, site in self.sites.items()})
        members = {node.node_id: node.name for node in self.grid.get_nodes()}
        self.cohort = Cohort(self.grid, RECIPE.job(self.settings), members, timeout=1)
        self.cohort.attendance.quorum = 3

    def _link(self, site):
        responder = Responder(site, {RECIPE.name: RECIPE})

        def answer(message):
            message = flower.decode(flower.encode(message))
            if self.change and (error := self.change(site.name, message)):
                return Message(error, reply_to=message)
            reply = flower.decode(flower.encode(responder(message)))
            site.masker.restore(site.masker.snapshot())
            self.replies.append((site.name, message.metadata.message_type, reply))
            return reply

        return answer

    def fail(self, step, *sites):
        self.change = lambda site, message: (
            Error(0, "power cut") if site in sites and message.metadata.message_type == step else None
        )

    def labels(self):
        return noisy_total(self.cohort, LABELS, 2)

    def answered(self, step):
        return {site for site, asked, reply in self.replies if asked == step and not reply.has_error()}

    def entries(self, site="site-1"):
        return read_entries(self.folder / site)

    def conduct(self):
        coordinator = Coordinator(self.cohort.job, 1, 1, waiting=self.settings)
        return coordinator.conduct(RECIPE.method(self.settings), self.grid)


def test_the_sums_noise_is_a_curators_with_the_allowance_and_no_less_after_a_dropout(tmp_path):
    wide = Records.of(np.ones((50, 40)), Y[:50], classes=("a", "b"), features=[f"f{n}" for n in range(40)])
    for gone in ((), ("site-2",)):
        study = Study(tmp_path / str(len(gone)), records=wide, noise_dropouts=0.2)
        study.fail("query.mask", *gone)
        total, deviation = noisy_total(study.cohort, RANGES, 40 * (len(RANGE_EDGES) - 1))
        bins, present = total.reshape(40, -1), 5 - len(gone)
        full = bins.mean(axis=0).argmax()
        # Four sites must be there, and one may collude, so three make a curator's noise.
        expected = study.entries()[0].charge.noise * 40**0.5 * (present / 3) ** 0.5
        assert deviation == pytest.approx(expected, rel=1e-3)
        empty = np.delete(bins, full, axis=1)
        assert empty.std() == pytest.approx(expected, rel=3.5 / (2 * empty.size) ** 0.5)
        assert bins[:, full].mean() == pytest.approx(10 * present, abs=3.5 * expected / 40**0.5)


def test_a_stricter_site_has_less_say_and_keeps_its_own_guarantee(tmp_path):
    strict = ALLOWS.changed(epsilon_per_run=1, colluders=2)
    study = Study(tmp_path, policies={"site-1": strict})
    outcome = study.conduct()
    for site, epsilon, colluders in (("site-1", 1, 2), ("site-2", 8, 1)):
        entries, spent = study.entries(site), outcome.spending[site]
        assert (spent.noise_sites, spent.colluders, spent.steps) == (5, colluders, 3)
        assert independent_epsilon(e.charge.model_dump() for e in entries) == pytest.approx(epsilon, rel=0.01)
        assert spent.epsilon <= epsilon
        keys = next(Keys.read(r.content) for s, asked, r in study.replies if (s, asked) == (site, STEPS[0]))
        assert 2**22 * (5 - colluders) ** 0.5 / keys.scale == pytest.approx(entries[0].charge.noise, rel=1e-4)


def test_one_person_sites_send_no_sizes_and_nothing_but_masked_sums(tmp_path):
    people = Records.of(X[:8], Y[:8], classes=("a", "b"), features=list("wxyz"), subjects=list("abcdefgh"))
    study = Study(tmp_path, 8, people, privacy_unit="person", test_fraction=0.4, rounds=1)
    outcome = study.conduct()
    assert {own.records for own in outcome.sites.values()} == {0}
    assert list(outcome.test) == [""]
    assert all(entry.shared for site in study.sites for entry in study.entries(site))
    sent = {
        key
        for _, asked, reply in study.replies
        if asked not in (Describe.message_type, Account.message_type)
        for record in reply.content.values()
        for key in record
    }
    assert sent == {"keys", "aes", "tag", "scale", "places", "parcels", "octets"}


def test_a_simulation_learns_and_says_which_noise_it_had(tmp_path):
    settings = RECIPE.settings(**SHARED | {"rounds": 6})
    simulate(RECIPE, TABLE, out=tmp_path / "run", sites=4, settings=settings, compare=True)
    metrics, page = metrics_of(tmp_path / "run"), (tmp_path / "run" / "report.html").read_text()
    assert metrics["test"]["auc"] > 0.95
    assert metrics["privacy"]["noise"] == "shared"
    assert "each sum had 4 real sites, of which no more than 1 gave" in page
    assert "Local noise" not in page


@pytest.mark.parametrize("values", [{"epsilon": None}, {"secure_aggregation": False}])
def test_it_needs_epsilon_and_masking(values):
    with pytest.raises(ValueError, match="needs epsilon and secure_aggregation"):
        RECIPE.settings(**SHARED | values)


@pytest.mark.parametrize(
    ("policy", "values", "reason"),
    [
        (Policy(), {}, "does not allow shared noise"),
        (ALLOWS.with_preset("strict"), {}, "does not allow shared noise"),
        (ALLOWS.changed(min_cohort=5), {"noise_dropouts": 0.2}, "among 5 sites or more"),
        (ALLOWS.changed(colluders=5), {}, "assumes 5 colluding sites"),
        (ALLOWS.changed(peers=["site-9:" + "0" * 32], colluders=2), {}, "can count on only 2 sites"),
        (ALLOWS, {"model": RECIPE.settings().model}, "sends trained weights"),
    ],
)
def test_a_site_refuses_before_it_spends(tmp_path, policy, values, reason):
    study = Study(tmp_path, policies={f"site-{n}": policy for n in range(1, 6)}, **values)
    with pytest.raises(RunError, match=reason):
        study.labels()
    assert not study.entries()


def test_an_autoencoder_refuses_it(tmp_path):
    recipe = get_recipe("ecg-anomaly")
    settings = recipe.settings(epsilon=8, noise="shared", secure_aggregation=True)
    with pytest.raises(RunError, match="sends trained weights"):
        simulate(recipe, synthetic_beats(60, 0), out=tmp_path / "run", sites=3, settings=settings)


def test_nothing_is_released_outside_a_sum_of_shares(tmp_path):
    study = Study(tmp_path)
    start = {START_KEY: ConfigRecord({"json": Start(sum_id="s", sites=5).model_dump_json()})}
    plain, shared = Measure(name=LABELS, size=2), MeasureShared(name=LABELS, size=2, least=5)
    local = Study(tmp_path / "local", noise="local", secure_aggregation=False)
    for own, request, records in (
        (study, plain, {}),
        (study, plain, start),
        (study, shared, {}),
        (local, shared, {}),
        (local, shared, start),
    ):
        replies, faults = own.cohort.try_ask_for(request, Keys, records)
        assert not replies
        assert all("secure sum" in why or "no shared noise" in why for why in faults.values())
        assert not own.entries()


@pytest.mark.parametrize("step", STEPS)
def test_a_sum_does_without_the_allowed_dropouts(tmp_path, step):
    study = Study(tmp_path, noise_dropouts=0.2)
    study.fail(step, "site-2")
    total, deviation = study.labels()
    assert total.sum() == pytest.approx(400 if step == "query.unmask" else 320, abs=5 * deviation)


@pytest.mark.parametrize("step", STEPS[:3])
def test_with_one_more_it_is_not_unmasked_until_they_are_back(tmp_path, step):
    study = Study(tmp_path, noise_dropouts=0.2)
    study.fail(step, "site-2", "site-3")
    with pytest.raises(RunError, match="3 of the 5 sites can take part; the shared noise needs 4"):
        study.labels()
    assert not study.answered("query.unmask")
    study.change = None
    total, deviation = study.labels()
    assert total.sum() == pytest.approx(400, abs=5 * deviation)
    assert len(study.entries()) == 1


def test_the_sites_themselves_refuse_to_unmask_too_few(tmp_path):
    study = Study(tmp_path)
    study.fail("query.mask", "site-2")
    with pytest.raises(RunError, match="joins only sums of 5 or more sites, and this has 4"):
        SecureSum(study.cohort, MeasureShared(name=LABELS, size=2, least=5), {}).total()
    assert not study.answered("query.unmask")


@pytest.mark.parametrize("step", STEPS[:3])
def test_the_sites_themselves_refuse_a_second_sum_with_other_members(tmp_path, step):
    study, request = Study(tmp_path), MeasureShared(name=LABELS, size=2, least=3)
    SecureSum(study.cohort, request, {}).total()
    study.restart()
    study.replies.clear()
    study.fail(step, "site-2")
    with pytest.raises(RunError, match="already been in a sum with other members"):
        SecureSum(study.cohort, request, {}).total()
    assert not study.answered("query.unmask")


def test_a_repeat_gives_the_same_total_free_and_another_question_gets_no_fresh_noise(tmp_path):
    study = Study(tmp_path, noise_dropouts=0.2)
    study.fail("query.mask", "site-2")
    first, _ = study.labels()
    study.restart()
    study.change = None
    assert study.labels()[0].tolist() == first.tolist()
    assert SecureSum(study.cohort, MeasureShared(name=LABELS, size=2, least=3), {}).total() == {}
    assert len(study.entries()) == 1
    study.fail(STEPS[0], "site-3")
    with pytest.raises(RunError, match="only the same sites repeat it"):
        study.labels()


def test_a_lost_step_is_paid_for_again_and_training_ends_when_too_few_can_pay(tmp_path, monkeypatch):
    study, whole = Study(tmp_path, noise_dropouts=0.2), shared_sums._SharedSum.total

    def lose_the_first_step(self):
        sums = whole(self)
        if self._name == TRAINING and study.change is None:
            study.fail(STEPS[0], "site-2")
            raise shared_sums.StartAgainError
        if self._name == TRAINING:
            study.change = lambda site, message: None
        return sums

    monkeypatch.setattr(shared_sums._SharedSum, "total", lose_the_first_step)
    outcome = study.conduct()
    assert outcome.findings.facts["Model"].endswith("2 clipped steps")
    assert outcome.spending["site-1"].steps == 3
    assert "too few other sites" in outcome.stopped["site-2"]
    assert max(own.epsilon for own in outcome.spending.values()) <= 8


def test_a_run_that_is_cut_again_and_again_resumes_and_pays_once(tmp_path, monkeypatch):
    monkeypatch.setattr(reports, "write_report", lambda folder: None)
    study, seen = Study(tmp_path, 3, test_fraction=0.2, rounds=2), set()

    def cut(site, message):
        kind = message.metadata.message_type
        if site == "site-2" and kind in STEPS[2:] and (key := (kind, len(study.entries()))) not in seen:
            seen.add(key)
            raise PowerCut

    study.change, results = cut, None
    while results is None:
        study.restart()
        run = Run(RECIPE, study.settings, tmp_path / "run", runtime="grpc", progress=Progress(), resume=True)
        try:
            results = deploy(run, lambda: nullcontext(study.grid), 3, study.sites, None)
        except PowerCut:
            continue
    assert len(seen) == 12
    assert [len(study.entries(site)) for site in study.sites] == [6, 6, 6]
    assert results.facts["Model"].endswith("2 clipped steps")
    assert 7.9 < results.privacy()["epsilon"] <= 8


def test_the_sites_commands_say_which_noise(tmp_path):
    def command(*words):
        return CliRunner().invoke(app, [*words, "--state", str(tmp_path / "site-1")]).output

    command("policy", "--set", "shared_noise=true", "--set", "approve=true", "--set", "colluders=2")
    study = Study(tmp_path, policies={"site-1": None})
    study.cohort.try_ask(Describe())
    waiting = command("approve")
    assert "Noise:  SHARED among at least 3 sites, of which 2 may collude" in waiting
    command("approve", waiting.split()[1].rstrip(","))
    study.labels()
    assert "noise shared among 5 sites, of which 2 may collude" in command("privacy")
    (run,) = json.loads(command("privacy", "--json"))["runs"]
    assert (run["noise"], run["shared"]) == ("shared", {"sites": 5, "colluders": 2})
