import contextlib
from fractions import Fraction
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.sparse.csgraph import connected_components
from sympy import isprime

from vitalfed.privacy import shamir
from vitalfed.privacy.ring import Ring
from vitalfed.privacy.secure_sum import Graph, Participant, SumError, unmasked_total

SHARE, MASK, UNMASK, NEVER = range(4)


def run(values, ring, leaves, *, min_cohort=3):
    """The protocol, where site i is gone from step `leaves[i]` on. One that refuses a step is gone too."""
    graph = Graph(len(values))
    sites = [Participant(row, ring, min_cohort=min_cohort) for row in values]
    keys = {place: site.keys for place, site in enumerate(sites)}

    def step(number, places, call):
        answers = {}
        for place in (place for place in places if leaves[place] > number):
            with contextlib.suppress(SumError):
                answers[place] = call(place)
        if not answers:
            raise SumError("nobody answered")
        return answers

    sealed = step(
        SHARE, keys, lambda p: sites[p].share(len(sites), p, {h: keys[h] for h in graph.holders(p)})
    )
    vectors = step(
        MASK, sealed, lambda p: sites[p].mask({s: own[p] for s, own in sealed.items() if p in own})
    )
    revealed = step(UNMASK, vectors, lambda p: sites[p].unmask(vectors))
    return unmasked_total(ring, graph, keys, sharers=sealed, vectors=vectors, revealed=revealed), vectors


def pieces(graph, places):
    links = np.array([[b in graph.holders(a) for b in places] for a in places])
    return connected_components(links)[0]


@st.composite
def dropouts(draw):
    sites = draw(st.sampled_from([3, 4, 7, 13, 24]))
    gone = draw(
        st.dictionaries(st.integers(0, sites - 1), st.sampled_from([SHARE, MASK, UNMASK]), max_size=sites)
    )
    return [gone.get(place, NEVER) for place in range(sites)]


@settings(max_examples=150)
@given(dropouts(), st.integers(0, 99))
def test_the_sum_is_exact_for_any_tolerated_dropouts_and_fails_closed_beyond(leaves, seed):
    graph, count = Graph(len(leaves)), len(leaves)
    values = np.random.default_rng(seed).integers(-1000, 1001, (count, 5))
    ring = Ring.holding(bound=1000, resolution=1, sites=count)
    sent = [place for place in range(count) if leaves[place] > MASK]
    helpers = [sum(leaves[holder] == NEVER for holder in graph.holders(place)) for place in range(count)]
    tolerated = len(sent) >= 3 and min(helpers) >= graph.threshold
    try:
        total, vectors = run(values, ring, leaves)
    except SumError:
        assert not tolerated
    else:
        assert total.tolist() == values[list(vectors)].sum(axis=0).tolist()
        assert list(vectors) == sent or not tolerated
        assert len(vectors) >= 3
        assert pieces(graph, list(vectors)) == 1
        assert all(helpers[place] >= graph.threshold for place in vectors)


def test_survivors_that_fall_into_two_pieces_are_not_unmasked():
    graph = Graph(40)
    gone = [*range(graph.reach), *range(20, 20 + graph.reach)]
    leaves = [MASK if place in gone else NEVER for place in range(40)]
    assert pieces(graph, [place for place in range(40) if place not in gone]) == 2
    with pytest.raises(SumError):
        run(np.ones((40, 1), int), Ring.holding(bound=1, resolution=1, sites=40), leaves)


@given(st.integers(3, 60), st.data())
def test_connectedness_is_scipys(sites, data):
    places = sorted(data.draw(st.sets(st.integers(0, sites - 1), min_size=1)))
    assert Graph(sites).is_connected(places) == (pieces(Graph(sites), places) == 1)


def test_the_graph_is_sparse_and_symmetric():
    graph = Graph(1000)
    assert len(graph.holders(0)) == 25
    assert all(0 in graph.holders(other) for other in graph.holders(0))


def test_masked_vectors_are_uniform_and_never_the_same_twice():
    ring, zeros = Ring.holding(bound=1, resolution=1, sites=3), np.zeros((3, 20_000), int)
    first, second = (run(zeros, ring, [NEVER] * 3)[1] for _ in range(2))
    assert stats.chisquare(np.bincount(first[0], minlength=256)).pvalue > 1e-6
    assert (first[0] == second[0]).mean() < 0.01
    # The self-masks do not cancel, so even all vectors together say nothing until the sites unmask.
    assert sum(ring.unpack(vector) for vector in first.values()).any()


def test_every_byte_of_the_key_matters():
    ring = Ring(64, 0, 1)
    masks = {ring.mask(bytes(i) + b"\1" + bytes(31 - i), 2).tobytes() for i in range(32)}
    assert len(masks) == 32


def test_a_site_gives_one_share_of_each_neighbour_once_and_holds_to_its_minimum():
    ring = Ring.holding(bound=1, resolution=1, sites=4)
    with pytest.raises(SumError):
        run(np.ones((4, 1), int), ring, [NEVER] * 4, min_cohort=5)
    with pytest.raises(SumError):
        run(np.ones((5, 1), int), ring, [MASK, *[NEVER] * 4], min_cohort=5)
    sites = [Participant(np.ones(1, int), ring, min_cohort=3) for _ in range(4)]
    sealed = [
        site.share(4, p, {h: other.keys for h, other in enumerate(sites)}) for p, site in enumerate(sites)
    ]
    with pytest.raises(SumError, match="not from the neighbour"):
        sites[1].mask({0: sealed[0][2], 2: sealed[2][1], 3: sealed[3][1]})
    sites[0].mask({sender: sealed[sender][0] for sender in (1, 2, 3)})
    assert len(sites[0].unmask([0, 1, 2, 3])) == 4
    with pytest.raises(SumError, match="repeated"):
        sites[0].unmask([0, 1, 2])


@pytest.mark.parametrize(
    ("bound", "sites", "bits"),
    [(100, 55, 16), (595, 55, 16), (596, 55, 32), (10**9, 10, 64), (10**18, 10, 256)],
)
def test_the_ring_is_as_narrow_as_the_bound_allows_and_holds_the_extremes(bound, sites, bits):
    ring = Ring.holding(bound=bound, resolution=1, sites=sites)
    assert ring.bits == bits
    if bits <= 64:
        total = sum(ring.encode(np.array([bound, -bound])) for _ in range(sites))
        assert ring.decode(total).tolist() == [bound * sites, -bound * sites]
    for beyond in (2.0 * bound, np.nan, 0.5):
        with pytest.raises(OverflowError):
            ring.encode(np.array([beyond]))


@settings(max_examples=25)
@given(st.lists(st.floats(-1e6, 1e6), min_size=3, max_size=3), st.sampled_from([2.0**-30, 2.0**-100]))
def test_floats_are_summed_to_the_resolution(values, resolution):
    ring = Ring.holding(bound=1e6, resolution=resolution, sites=3)
    (total,), _ = run(np.array(values)[:, None], ring, [NEVER] * 3)
    assert total == pytest.approx(float(sum(map(Fraction, values))), abs=2 * resolution, rel=1e-15)


def test_a_bound_that_no_ring_holds_is_refused_beforehand():
    with pytest.raises(OverflowError, match="does not fit"):
        Ring.holding(bound=1e80, resolution=1, sites=3)


@given(st.binary(min_size=32, max_size=32))
def test_any_threshold_of_shares_gives_the_secret_and_fewer_do_not(secret):
    shares = shamir.split(secret, [0, 3, 4, 9, 500], 3)
    for size in (2, 3):
        for holders in combinations(shares, size):
            assert (shamir.combine({holder: shares[holder] for holder in holders}) == secret) == (size == 3)


def test_the_field_is_prime():
    assert isprime(shamir.PRIME)


@pytest.mark.parametrize("tied", [False, True])
def test_invented_sites_can_unmask_a_site_unless_it_is_tied_to_a_real_one(tied):
    """Sites 2 to 4 are the coordinator's. It hides site 1's shares from 0, and says that all survived."""
    ring, graph, secret = Ring.holding(bound=1000, resolution=1, sites=5), Graph(5), np.arange(50)
    sites = [Participant(secret * (place < 2), ring, min_cohort=3) for place in range(5)]
    keys, seen = {place: site.keys for place, site in enumerate(sites)}, (0, 2, 3, 4)
    sealed = {p: sites[p].share(5, p, keys, {1: keys[1]} if tied and p == 0 else None) for p in seen}
    vectors = {p: sites[p].mask({s: sealed[s][p] for s in seen if s != p}) for p in seen}
    revealed = {p: sites[p].unmask(range(5)) for p in seen}
    found = unmasked_total(ring, graph, keys, sharers=seen, vectors=vectors, revealed=revealed)
    assert (found == secret).mean() < 0.1 if tied else (found == secret).all()
