"""Signed masking keys, and what a site gains by pinning its peers."""

from dataclasses import replace
from datetime import datetime

import numpy as np
import pytest
from cryptography import x509
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import Encoding
from flwr.app import ConfigRecord, Error, Message
from hypothesis import given
from hypothesis import strategies as st
from sklearn.datasets import load_breast_cancer

from vitalfed.common import InputError, RunError
from vitalfed.common.settings import resolve
from vitalfed.datasets import Records
from vitalfed.datasets.dealing import share_out
from vitalfed.privacy.policy import Policy
from vitalfed.protocol import flower
from vitalfed.protocol.classifier import Summarise
from vitalfed.protocol.link import certificates, pins, signatures
from vitalfed.protocol.link.kit import Kit
from vitalfed.protocol.masking import START_KEY, Start
from vitalfed.protocol.private import Account
from vitalfed.protocol.run_settings import JOB_KEY, Job
from vitalfed.protocol.settings.classifier import LABELS
from vitalfed.recipes import get_recipe
from vitalfed.runtime.apps import Responder
from vitalfed.runtime.site import Site
from vitalfed.server.coordinator import Coordinator
from vitalfed.server.federation.enrolment import Federation
from vitalfed.server.transport.local_grid import LocalGrid
from vitalfed.strategies.cohort.cohort import Cohort
from vitalfed.strategies.cohort.noisy_sums import noisy_total
from vitalfed.strategies.cohort.sums import total

CANCER = load_breast_cancer()
TABLE = Records.of(CANCER.data[:, :4], CANCER.target, classes=("a", "b"), features=list("wxyz"))
RECIPE = get_recipe("tabular")
REQUEST = Summarise(features=4, classes=2)


def renew(federation, kit):
    key = certificates.new_key()
    request = x509.CertificateSigningRequestBuilder(x509.Name([])).sign(key, SHA256())
    certificate = federation.certify(certificates.serial(kit.parsed), request.public_bytes(Encoding.PEM))
    (kit := replace(kit, certificate=certificate, key=certificates.key_pem(key))).save()
    return kit


class Study:
    """Enrolled sites in this process, each with a pin. None has pinned another yet."""

    def __init__(self, folder, names="abcd"):
        self.folder, self.federation = folder, Federation.create(folder / "fed", "localhost")
        self.shares = dict(zip(names, share_out(TABLE, len(names), 0).values(), strict=True))
        self.kits, self.pins, self.peers, self.steps = {}, {}, {}, set()
        for name in names:
            self.kits[name], self.pins[name] = self.enrol(name)

    def enrol(self, name, federation=None):
        federation, path = federation or self.federation, self.folder / f"{len(list(self.folder.iterdir()))}"
        renew(federation, federation.invite(name, path))
        return path, pins.pin_of(name, pins.public_bytes(pins.make_key(path)))

    def pin_all(self, *sites):
        self.peers = dict.fromkeys(sites or self.shares, tuple(self.pins.values()))

    def grid(self, sites=None, change=None):
        """`change(site, request)` may alter a request on its way, or return an error in the reply's place."""

        def link(name):
            policy = Policy(peers=self.peers.get(name, ()), shared_noise=True)
            site = Site(name, self.shares[name], policy=policy, kit=self.kits[name], noise_seed=0)
            responder = Responder(site, {RECIPE.name: RECIPE})

            def answer(message):
                message = flower.decode(flower.encode(message))
                if change and (error := change(name, message)):
                    return Message(error, reply_to=message)
                if not (reply := responder(message)).has_error():
                    self.steps.add((name, message.metadata.message_type))
                site.masker.restore(site.masker.snapshot())
                return flower.decode(flower.encode(reply))

            return answer

        return LocalGrid({name: link(name) for name in sites or self.shares})

    def sum(self, sites=None, change=None, quorum=None):
        grid = self.grid(sites, change)
        job = RECIPE.job(RECIPE.settings(secure_aggregation=True, test_fraction=0))
        members = {node.node_id: node.name for node in grid.get_nodes()}
        cohort = Cohort(grid, job.model_copy(update={"largest": 569}), members, timeout=1)
        cohort.attendance.quorum = quorum or len(members)
        self.steps.clear()
        return total(cohort, REQUEST)["moments"][1]

    def pooled(self, sites):
        return pytest.approx(sum(self.shares[site].x.sum(axis=0, dtype=float) for site in sites), rel=1e-12)


@pytest.fixture
def study(tmp_path):
    return Study(tmp_path)


def power_cut(victim, step):
    return lambda site, message: (site, message.metadata.message_type) == (victim, step) and Error(0, "cut")


def test_a_sum_of_four_and_then_of_three_gives_the_fourth_away_unless_it_is_pinned(study):
    assert study.sum("abcd") - study.sum("abc") == study.pooled("d")
    study.pin_all("a")
    assert study.sum("abcd") == study.pooled("abcd")
    with pytest.raises(RunError, match="a: its policy demands the peer d in every sum"):
        study.sum("abc", quorum=1)
    assert ("a", "query.mask") not in study.steps
    study.pin_all()
    for three in ("abc", "abd", "acd", "bcd"):
        with pytest.raises(RunError, match="its policy demands the peer"):
            study.sum(three, quorum=1)
        assert {step for _, step in study.steps} == {"query.sums"}


@pytest.mark.parametrize("step", ["query.sums", "query.share", "query.mask"])
def test_a_pinned_peer_may_not_drop_out_but_another_site_may(tmp_path, step):
    study = Study(tmp_path, "abcde")
    study.peers = {"a": (study.pins["b"],)}
    assert study.sum(change=power_cut("e", step), quorum=1) == study.pooled("abcd")
    assert study.sum(change=power_cut("a", step), quorum=1) == study.pooled("bcde")
    assert study.sum(change=power_cut("b", step), quorum=1) == study.pooled("cde")
    assert ("a", "query.unmask") not in study.steps


def test_a_pinned_peer_must_be_among_the_survivors(study):
    def without_d(site, message):
        config = message.content.get("config", {})
        if "names" in config:
            places.update(zip(config["names"], config["places"], strict=True))
        if "survivors" in config:
            config["survivors"] = [place for place in config["survivors"] if place != places["d"]]

    places = {}
    study.pin_all()
    with pytest.raises(RunError, match="a, b, c, d: its policy demands the peer d"):
        study.sum(change=without_d)


def test_peers_that_are_not_neighbours_are_checked_too(tmp_path):
    names = [f"s{number}" for number in range(18)]
    study = Study(tmp_path, names)
    study.pin_all("s0", "s1")
    assert study.sum() == study.pooled(names)


def test_a_site_invented_in_a_peers_name_is_refused(study):
    study.pin_all("a")
    study.kits["d"], _ = study.enrol("d")
    with pytest.raises(RunError, match="a: the d in this sum does not have the pin in its policy"):
        study.sum()
    assert ("a", "query.share") not in study.steps


def test_a_certificate_must_be_an_enrolled_sites_own(study):
    study.kits["d"], _ = study.enrol("d", Federation.create(study.folder / "other", "localhost"))
    with pytest.raises(RunError, match="keys of 'd' have a certificate from outside the federation"):
        study.sum()
    study.kits["d"] = study.federation.invite("d", study.folder / "invitation").path
    with pytest.raises(RunError, match="keys of 'd' have a certificate that is not an enrolled site's"):
        study.sum()
    study.kits["d"] = study.kits["c"]
    with pytest.raises(RunError, match="keys of 'd' have another site's certificate"):
        study.sum()


@pytest.mark.parametrize("pinned", [False, True])
def test_a_swapped_key_is_refused(study, pinned):
    def swap(site, message):
        if site == "a" and "keys" in (config := message.content.get("config", {})):
            keys = list(config["keys"])
            keys[config["names"].index("b")] = bytes(range(96))
            config["keys"] = keys

    if pinned:
        study.pin_all()
    with pytest.raises(RunError, match="a: the masking keys of 'b' were not signed for this sum"):
        study.sum(change=swap)


@pytest.mark.parametrize("other", ["sum", "run", "settings", "request"])
def test_keys_are_good_for_one_question_in_one_sum_of_one_run(study, other):
    def ask_d_otherwise(site, message):
        content, job = message.content, Job.of(message)
        if site != "d" or START_KEY not in content:
            return
        if other == "sum":
            content[START_KEY]["json"] = Start(sum_id="earlier", sites=4, signed=True).model_dump_json()
        elif other == "request":
            content["config"]["classes"] = 3
        else:
            update = {"run": "earlier"} if other == "run" else {"settings": job.settings | {"seed": 1}}
            content[JOB_KEY] = ConfigRecord({"json": job.model_copy(update=update).model_dump_json()})

    with pytest.raises(RunError, match="a, b, c: the masking keys of 'd' were not signed for this sum"):
        study.sum(change=ask_d_otherwise)


def test_unsigned_keys_pass_with_a_warning_but_never_at_a_site_with_peers(study, caplog):
    def first_release(site, message):
        if START_KEY in message.content:
            start = Start.model_validate_json(message.content[START_KEY]["json"])
            message.content[START_KEY]["json"] = start.model_dump_json(exclude={"signed"})

    def no_proofs(site, message):
        message.content.get("config", {}).pop("proofs", None)

    for change in (first_release, no_proofs):
        caplog.clear()
        study.peers = {}
        assert study.sum(change=change) == study.pooled("abcd")
        assert "unsigned" in caplog.text
        study.pin_all("a")
        with pytest.raises(RunError, match=r"a: its policy has peers, and .*(no signatures|unsigned)"):
            study.sum(change=change)

    study.peers, study.kits["d"] = {}, None
    assert study.sum() == study.pooled("abcd")
    study.peers = {"a": (study.pins["b"],), "d": (study.pins["b"],)}
    with pytest.raises(RunError, match="d: its policy has peers, whom only `vitalfed agent`"):
        study.sum()
    del study.peers["d"]
    with pytest.raises(RunError, match="the keys of 'd' are unsigned; upgrade that agent"):
        study.sum()


def test_a_pin_outlasts_a_renewal_and_a_damaged_key_is_named(study, caplog):
    study.pin_all()
    renew(study.federation, Kit.load(study.kits["d"]))
    assert study.sum() == study.pooled("abcd")
    pins.key_file(study.kits["d"]).write_text("oops")
    with pytest.raises(RunError, match="d: it cannot sign its masking keys"):
        study.sum()
    assert ".pin-key: is damaged" in caplog.text


def test_a_proof_that_is_cut_short_or_has_expired_is_refused(study, monkeypatch):
    class Later(datetime):
        @classmethod
        def now(cls, zone):
            return datetime(2200, 1, 1, tzinfo=zone)

    kit = Kit.load(study.kits["a"])
    proof, pin = signatures.prove(kit, b"keys")
    assert signatures.verify(proof, b"keys", authority=kit.authority).pin == pin == study.pins["a"]
    for place in range(0, len(proof), 7):
        with pytest.raises(signatures.SignatureError):
            signatures.verify(proof[:place] + proof[place + 20 :], b"keys", authority=kit.authority)
    monkeypatch.setattr(signatures, "datetime", Later)
    with pytest.raises(signatures.SignatureError, match="expired"):
        signatures.verify(proof, b"keys", authority=kit.authority)


@pytest.mark.parametrize(
    "values", [{"rounds": 2}, {"rounds": 2, "epsilon": 8, "classes": ("a", "b")}, {"model": "id3"}]
)
def test_pins_change_no_model(study, values):
    def train():
        settings = RECIPE.settings(secure_aggregation=True, **values)
        return Coordinator(RECIPE.job(settings), 1, 1).conduct(RECIPE.method(settings), study.grid()).model

    study.pin_all()
    pinned = train()
    study.peers, study.kits = {}, dict.fromkeys(study.kits)
    np.testing.assert_equal(pinned, train())


@given(
    st.text(st.characters(categories=("Ll", "Nd", "P", "S"), max_codepoint=255) | st.just(" "), min_size=1)
)
def test_any_sites_pin_can_be_set_as_printed(name):
    pin, other = pins.pin_of(name, b"key"), pins.pin_of(f"{name}2", b"key")
    assert resolve(Policy, assignments=[f"peers={pin},{other},{pin}"]).peers == (pin, other)
    assert pins.site_of(pin) == name


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("north", "is not a pin"),
        (f"north:{'a' * 31}", "is not a pin"),
        (f":{'a' * 32}", "is not a pin"),
        (f"a%0Ab:{'a' * 32}", "is not a pin"),
        (f"north:{'a' * 32} south:{'b' * 32}", "is not a pin"),
        (f"north:{'a' * 32},north:{'b' * 32}", "north has two pins"),
    ],
)
def test_bad_pins(text, cause):
    with pytest.raises(InputError, match=cause):
        resolve(Policy, assignments=[f"peers={text}"])


def test_shared_noise_counts_only_on_pinned_peers_whose_tags_are_signed(tmp_path):
    study = Study(tmp_path)
    study.peers = {"a": (study.pins["b"], study.pins["c"])}
    settings = RECIPE.settings(model="logistic", epsilon=8, noise="shared", secure_aggregation=True)

    def spending(change=None):
        grid = study.grid(change=change)
        members = {node.node_id: node.name for node in grid.get_nodes()}
        cohort = Cohort(grid, RECIPE.job(settings), members, timeout=1)
        noisy_total(cohort, LABELS, 2)
        return cohort.ask(Account())

    def other_tags(site, message):
        if site == "a" and message.metadata.message_type == "query.share":
            config = message.content["config"]
            config["tags"] = [t if p == config["place"] else t[::-1] for p, t in enumerate(config["tags"])]

    assert [own.noise_sites for own in spending().values()] == [3, 4, 4, 4]
    with pytest.raises(RunError, match="a: the masking keys of"):
        spending(other_tags)
