import numpy as np
import pytest
from flwr.app import Message
from flwr.serverapp.strategy import FedAvg

from harness import cohort_of
from vitalfed.common import RunError
from vitalfed.datasets.ecg.synthetic import synthetic_beats
from vitalfed.models.detector import new_autoencoder
from vitalfed.protocol import flower
from vitalfed.protocol.array_records import from_record, to_record
from vitalfed.protocol.general import Describe, Train, Update
from vitalfed.strategies.cohort import averaging
from vitalfed.strategies.streamed_fedavg import train_round, weighted_average

SHARES = {"big": synthetic_beats(200, 0), "small": synthetic_beats(50, 1)}


def test_a_round_is_the_size_weighted_mean_of_the_sites_updates():
    cohort, settings = cohort_of("ecg-anomaly", SHARES, epochs=1)
    first = new_autoencoder(settings).vector()
    big, small = cohort.ask(Train(weights=first, server_round=1)).values()
    averaged, loss = train_round(weighted_average(), cohort, Train(weights=first, server_round=1))
    replies = cohort.send_and_receive(
        Message(Train(weights=first, server_round=1).content(), node, "train") for node in cohort.members
    )
    by_flower = FedAvg().aggregate_train(1, replies)[0]["weights"].numpy()
    sizes = [big.num_examples, small.num_examples]
    assert sizes[0] > 3 * sizes[1]
    assert loss == pytest.approx(np.average([big.loss, small.loss], weights=sizes))
    np.testing.assert_allclose(averaged, np.average([big.weights, small.weights], 0, sizes), atol=1e-6)
    np.testing.assert_allclose(averaged, by_flower, atol=1e-6)


@pytest.mark.parametrize(("spoil", "cause"), [(lambda a: a * np.nan, "finite"), (np.diff, "shape")])
def test_an_unusable_update_is_never_averaged(spoil, cause):
    def tap(site, data):
        reply = flower.decode(data)
        if site == "small":
            weights = from_record(reply.content["arrays"])
            reply.content["arrays"] = to_record({name: spoil(value) for name, value in weights.items()})
        return flower.encode(reply)

    cohort, settings = cohort_of("ecg-anomaly", SHARES, tap=tap, epochs=1)
    with pytest.raises(RunError, match=f"small: its reply cannot be used: .*{cause}"):
        train_round(
            weighted_average(), cohort, Train(weights=new_autoencoder(settings).vector(), server_round=1)
        )


def test_a_reply_in_another_sites_name_is_not_counted():
    def tap(site, data):
        reply = flower.decode(data)
        reply.metadata.__dict__["_src_node_id"] = flower.node_id("big")
        return flower.encode(reply)

    cohort, _ = cohort_of("ecg-anomaly", SHARES, tap=tap, test_fraction=0)
    answers, faults = cohort.try_ask(Describe())
    assert {site: answer.train + answer.validation for site, answer in answers.items()} == {"big": 200}
    assert faults["small"] == "it did not reply within round_timeout"


def test_the_mean_is_the_same_to_the_bit_in_any_order_of_arrival():
    rng = np.random.default_rng(0)
    size = 40_000
    updates = [
        Update(
            weights=(rng.normal(size=size) * 10.0 ** rng.integers(-12, 2, size)).astype("f4"), num_examples=n
        )
        for n in rng.integers(1, 5000, 9).tolist()
    ]
    cohort, _ = cohort_of("ecg-anomaly", SHARES)
    cohort.sizes = {"big": sum(update.num_examples for update in updates)}
    means = []
    for order in (updates, updates[::-1], updates[4:] + updates[:4]):
        cohort.fold = lambda request, add, order=order: list(map(add, order))
        means.append(averaging.mean_update(cohort, Train(weights=np.zeros(size), server_round=1), id).weights)
    assert means[0].tobytes() == means[1].tobytes() == means[2].tobytes()
    plain = np.average(
        [own.weights.astype(float) for own in updates], 0, [own.num_examples for own in updates]
    )
    np.testing.assert_allclose(means[0], plain, rtol=0, atol=1e-13)
