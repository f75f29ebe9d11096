"""The discrete Gaussian's draws, and what a sum of shares costs, against the true distributions."""

from itertools import combinations

import numpy as np
import pytest
from scipy import signal, sparse, special, stats

from vitalfed.common.errors import RefusalError
from vitalfed.privacy import noise_shares
from vitalfed.privacy.discrete_gaussian import discrete_gaussian
from vitalfed.privacy.noise_shares import KeptShares, NoiseShare, Sharing
from vitalfed.privacy.randomness import SecretRandom
from vitalfed.privacy.ring import Ring
from vitalfed.privacy.secure_sum import Graph
from vitalfed.protocol.private import SHARE_BOUND, SHARE_DEVIATION

FOUR = Sharing(sites=4, colluders=1)


def chances(deviation, reach):
    return special.softmax(-(np.arange(-reach, reach + 1) ** 2) / (2 * deviation**2))


def draw(total, sharing=FOUR, noise=2.0, bound=1.0):
    return NoiseShare.draw(
        np.array(total, float), sharing, SecretRandom.repeatable(0), noise=noise, bound=bound
    )


@pytest.mark.parametrize("deviation", [1, 3])
def test_each_integer_comes_as_often_as_it_should(deviation):
    draws, edge = discrete_gaussian(SecretRandom.repeatable(0), deviation, 30_000), 3 * deviation
    cells = np.arange(-50, 51).clip(-edge, edge) + edge
    expected = len(draws) * np.bincount(cells, chances(deviation, 50))
    assert stats.chisquare(np.bincount(draws.clip(-edge, edge) + edge), expected).pvalue > 0.001


def test_at_the_real_deviation_it_is_normal_down_to_its_last_bits():
    draws = discrete_gaussian(SecretRandom.repeatable(0), SHARE_DEVIATION, 20_000)
    assert stats.kstest(draws / SHARE_DEVIATION, "norm").pvalue > 0.001
    assert stats.chisquare(np.bincount(draws % 16)).pvalue > 0.001


@pytest.mark.parametrize(("sites", "colluders", "noise"), [(4, 1, 2.0), (3, 2, 1.0), (10, 3, 5.0)])
def test_the_true_renyi_divergence_is_just_under_the_charge(monkeypatch, sites, colluders, noise):
    """On a coarse grid, where rounding matters and the honest sites' noises can be convolved."""
    monkeypatch.setattr(noise_shares, "SHARE_DEVIATION", 32)
    sharing, one = Sharing(sites=sites, colluders=colluders), chances(32, 32 * 20)
    starts = np.linspace(0, 1, 40)
    # One seed gives one noise, so the difference is the unit's, after rounding.
    shift = max(draw([x + 1], sharing, noise).values[0] - draw([x], sharing, noise).values[0] for x in starts)
    summed = one
    for _ in range(sites - colluders - 1):
        summed = signal.convolve(summed, one, method="direct")
    logs = np.log(summed[summed > 1e-250])
    for order in (1.5, 2, 8):
        true = special.logsumexp(order * logs[shift:] + (1 - order) * logs[:-shift]) / (order - 1)
        assert 0.85 < true / (order / (2 * noise**2)) <= 1


def test_rounding_every_entry_the_worst_way_stays_within_the_sensitivity():
    size, noise = 400, 5000.0
    scale, allowed = FOUR.scale(noise=noise, bound=1, size=size), SHARE_DEVIATION * 3**0.5 / noise
    before = np.full(size, 0.4999 / scale)
    moved = np.subtract(draw(before + size**-0.5, noise=noise).values, draw(before, noise=noise).values)
    assert scale < np.linalg.norm(moved) <= allowed
    with pytest.raises(RefusalError, match="too many entries"):
        FOUR.scale(noise=1e5, bound=1, size=10_000)


def test_a_huge_sum_is_cut_off_and_a_thousand_of_them_do_not_wrap():
    values, ring = (
        np.array(draw([1e30, -1e30]).values),
        Ring.holding(bound=SHARE_BOUND, resolution=1, sites=1000),
    )
    assert ring.bits == 64
    assert ring.decode(ring.encode(values) * np.uint64(1000)).tolist() == [1000 * int(v) for v in values]
    assert values == pytest.approx([2**49, -(2**49)], rel=1e-6)


def test_a_share_that_has_left_keeps_to_its_members_after_a_restart(tmp_path):
    share = draw([1])
    KeptShares(tmp_path).put("sum", share)
    assert (tmp_path / "shares" / "sum").stat().st_mode & 0o077 == 0
    KeptShares(tmp_path).send("sum", share.tag, "abcd")
    KeptShares(tmp_path).open("sum", share.tag, "abc")
    for members in ("abcd", "ab", "abe"):
        with pytest.raises(RefusalError, match="other members"):
            KeptShares(tmp_path).send("sum", share.tag, members)
    KeptShares(tmp_path).send("sum", share.tag, "cba")
    with pytest.raises(RefusalError, match="other members"):
        KeptShares(tmp_path).open("sum", share.tag, "ab")
    KeptShares(tmp_path).open("sum", share.tag, "abc")


def test_where_the_graph_withstands_colluders_none_of_them_can_cut_it():
    graph, verdicts = Graph(20), set()
    links = np.array([[b in graph.holders(a) for b in range(20)] for a in range(20)])
    for gone in ([], [0, 1, 2, 3, 4, 5, 10, 11, 12, 13, 14, 15], [0, 1, 2, 3, 4, 10, 11, 12, 13, 14]):
        present = sorted(set(range(20)) - set(gone))
        rests = (sorted(set(present) - set(pair)) for pair in combinations(present, 2))
        whole = all(sparse.csgraph.connected_components(links[np.ix_(r, r)])[0] == 1 for r in rests)
        assert graph.withstands(2, present) == whole
        verdicts.add(whole)
    assert verdicts == {True, False}
    assert not Graph(4).withstands(3, range(4))
