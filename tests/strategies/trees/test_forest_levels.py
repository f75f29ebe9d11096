"""The short and the packed requests for a level give the forest that whole ones give."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.datasets import make_classification

from vitalfed.clients.agent import masking
from vitalfed.common.errors import RunError
from vitalfed.datasets import Records
from vitalfed.datasets.dealing import share_out
from vitalfed.privacy.ring import Ring
from vitalfed.protocol.forest import Counts, CountSplits
from vitalfed.protocol.general import Describe
from vitalfed.protocol.payloads import ForgottenError
from vitalfed.recipes import get_recipe
from vitalfed.runtime.apps import Responder
from vitalfed.runtime.site import Site
from vitalfed.server.agreement import agree
from vitalfed.server.transport.local_grid import LocalGrid
from vitalfed.strategies.cohort.cohort import Cohort

RECIPE = get_recipe("tabular")
X, Y = make_classification(900, 6, random_state=0)
SHARES = share_out(Records.of(X, Y, classes=("a", "b"), features=list("uvwxyz")), 4, 0)
FIRST, LEVELS = next(iter(SHARES)), 6


class Federation:
    """Four sites, and what the first of them is asked."""

    def __init__(self, *, masked, brief=True):
        chosen = RECIPE.settings(model="extra_trees", trees=3, secure_aggregation=masked, test_fraction=0)
        self.sites, self.asked = {}, []
        for name, share in SHARES.items():
            self.restart(name, share)
        grid = LocalGrid({name: lambda message, name=name: self.answer(name, message) for name in SHARES})
        members = {node.node_id: node.name for node in grid.get_nodes()}
        self.cohort = Cohort(grid, RECIPE.job(chosen), members, timeout=1)
        described = self.cohort.ask(Describe())
        if not brief:
            described[FIRST] = described[FIRST].model_copy(update={"brief_trees": False})
        self.cohort.job = self.cohort.job.model_copy(update=agree(described) | {"largest": 5000})
        self.cohort.sizes = {name: own.records for name, own in described.items()}
        self.method = RECIPE.method(chosen).for_sites(described)
        self.state = self.method.start(self.cohort, described)
        self.asked.clear()

    def restart(self, name, share):
        self.sites[name] = Responder(Site(name, share), {RECIPE.name: RECIPE})

    def answer(self, name, message):
        if name == FIRST:
            kind = message.metadata.message_type
            self.asked.append(CountSplits.read(message.content) if kind == "train.splits" else kind)
        return self.sites[name](message)

    def grow(self, before=lambda own, level: None):
        for level in range(1, LEVELS + 1):
            before(self, level)
            self.state, _ = self.method.advance(self.cohort, level, self.state)
        assert not self.cohort.attendance.dropped
        self.levels = [own for own in self.asked if isinstance(own, CountSplits)]
        return {name: own.tolist() for name, own in self.state.items()}


@pytest.fixture(scope="module")
def expected():
    return Federation(masked=False, brief=False).grow()


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("brief", [False, True])
def test_only_the_last_level_is_sent_if_every_site_knows_how(expected, masked, brief):
    own = Federation(masked=masked, brief=brief)
    assert own.grow() == expected
    assert ["cuts" in level.forest for level in own.levels] == [True] + [not brief] * (LEVELS - 1)
    assert {level.bits for level in own.levels} == {16 if masked and brief else None}


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize(("restarts", "wasted"), [([3], 1), ([2, 4, 6], 3), (range(LEVELS + 1), 2)])
def test_a_site_that_forgets_gets_whole_trees_before_any_mask_comes_off(expected, masked, restarts, wasted):
    own = Federation(masked=masked)
    assert own.grow(lambda own, level: level in restarts and own.restart(FIRST, SHARES[FIRST])) == expected
    assert len(own.levels) == LEVELS + wasted
    assert own.asked.count("query.mask") == LEVELS * masked


def test_a_site_whose_records_have_grown_is_still_counted_exactly():
    def more_records(own, level):
        if level == 3:
            share = SHARES[FIRST]
            own.restart(FIRST, share.take(np.tile(np.arange(len(share)), 20)))

    packed = Federation(masked=True)
    assert packed.grow(more_records) == Federation(masked=True, brief=False).grow(more_records)
    assert None in {level.bits for level in packed.levels}


@pytest.mark.parametrize("masked", [False, True])
def test_a_site_with_more_records_than_a_sum_has_room_for_is_left_out(masked):
    own, share = Federation(masked=masked), SHARES[FIRST]
    own.restart(FIRST, share.take(np.tile(np.arange(len(share)), 60)))
    with pytest.raises(RunError, match=f"{FIRST}: .*far too large"):
        own.grow()


def test_a_site_does_not_add_a_level_to_other_trees_than_those_named():
    own = Federation(masked=False)
    own.grow()
    trainer = RECIPE.trainer(FIRST, SHARES[FIRST], RECIPE.settings(model="extra_trees", trees=3))
    first, second = own.levels[:2]
    trainer.count_splits(first.model_copy(update={"forest": first.forest | {"cuts": -first.forest["cuts"]}}))
    with pytest.raises(ForgottenError):
        second.summand(trainer.count_splits(second))
    trainer.count_splits(first)
    assert [trainer.count_splits(second).counts.shape for _ in range(2)] == [second.shape] * 2


@pytest.mark.parametrize("lacking", [None, FIRST])
def test_masks_are_from_aes_only_if_every_site_asks_for_it(expected, monkeypatch, lacking):
    own, used, mask = Federation(masked=True), set(), Ring.mask
    answer = own.answer

    def on_its_processor(name, message):
        monkeypatch.setattr(masking, "has_fast_aes", lambda: name != lacking)
        return answer(name, message)

    own.answer = on_its_processor
    monkeypatch.setattr("vitalfed.strategies.cohort.sums.has_fast_aes", lambda: True)
    monkeypatch.setattr(Ring, "mask", lambda ring, *rest: used.add(ring.aes) or mask(ring, *rest))
    assert (own.grow(), used) == (expected, {lacking is None})


def test_an_aes_mask_is_the_published_key_stream():
    # The first two blocks under a key of zeros: H and E(K, Y0) of test case 13 in the GCM specification.
    ring = replace(Ring.holding(bound=1, resolution=1, sites=3), aes=True)
    stream = ring.mask(bytes(32), 100_000)
    assert stream[:16].tobytes().hex() == "dc95c078a2408989ad48a21492842087530f8afbc74536b9a963b4f1c4cb738b"
    assert len(np.unique(stream.view("V16"))) == len(stream) // 8


@settings(max_examples=60, derandomize=True)
@given(st.sampled_from([16, 32, 64]), st.lists(st.sampled_from([0, 9, 255, 256, 700]), min_size=1), st.data())
def test_packed_counts_add_up_exactly_or_say_that_they_have_not(bits, totals, data):
    rng, totals = np.random.default_rng(len(totals)), np.array(totals)
    sizes = np.array([data.draw(st.sampled_from([own, own, 255])) for own in totals])
    whole = rng.integers(0, totals[:, None, None] + 1, (len(totals), 3, 5))
    whole[:, :, -1] = whole[:, 0, 0, None] = totals[:, None]
    request = CountSplits(forest={"sizes": sizes}, level=1, shape=whole.shape, bits=bits)
    ring = Ring.holding(bound=1, resolution=1, sites=3, wraps_at=request.wraps_at())
    parts = [
        request.summand(Counts(counts=own))
        for own in np.moveaxis(rng.multinomial(whole, [0.6, 0.3, 0.1]), -1, 0)
    ]
    sums = {
        name: ring.decode(sum(ring.encode(own[name].ravel()) for own in parts)).reshape(shape)
        for name, shape in request.shapes().items()
    }
    if ((totals > 255) & (sizes < 256)).any():
        assert request.counts(sums) is None
    else:
        np.testing.assert_array_equal(request.counts(sums), whole)
