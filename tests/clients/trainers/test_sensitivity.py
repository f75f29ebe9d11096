"""One unit moves what is noised by its bound at the most, whatever the coordinator sets and sends."""

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import sparse

from harness import cohort_of
from vitalfed.clients.trainers.private.batches import batches_of, in_even_blocks, places_of
from vitalfed.clients.trainers.private.dp_sgd import PrivateLearner, secret_generator
from vitalfed.common.errors import PayloadError, RefusalError
from vitalfed.datasets import Records
from vitalfed.datasets.splits import fixed_draws
from vitalfed.models.classifiers import new_classifier
from vitalfed.models.detector import new_autoencoder
from vitalfed.privacy.guard import Guard, clipped_sum
from vitalfed.privacy.ledger import Ledger
from vitalfed.privacy.policy import Policy
from vitalfed.privacy.randomness import SecretRandom
from vitalfed.protocol.general import Describe, Train
from vitalfed.protocol.private import RANGES, Measure
from vitalfed.recipes import get_recipe

ROUNDING = 1 + 1e-9


def between(low, high):
    """Every order of magnitude, and both ends."""
    powers = st.floats(math.log(low), math.log(high)).map(lambda power: min(max(math.exp(power), low), high))
    return powers | st.sampled_from([low, high])


def guard_for(chosen):
    return Guard(
        Ledger(None), Policy(), Policy().terms(chosen), SecretRandom.repeatable(0), run="r", recipe="x"
    )


def table(x, subjects="", features=None):
    names = features or [f"f{i}" for i in range(x.shape[1])]
    return Records.of(x, np.arange(len(x)) % 2, classes="ab", subjects=subjects, features=names)


@pytest.mark.parametrize(
    ("name", "value"),
    [("dp_clip", 1e-36), ("dp_clip", 1e30), ("delta", 0.9), ("delta", 1e-300), ("dp_sample_rate", 1e-30)],
)
def test_a_site_refuses_a_setting_outside_its_range(name, value):
    cohort, _ = cohort_of("tabular", {"a": table(np.ones((50, 3)))}, epsilon=1, **{name: value})
    replies, refusals = cohort.try_ask(Describe())
    assert not replies
    assert f"accepts {name} from" in refusals["a"]


@pytest.mark.parametrize("unit", ["record", "person"])
def test_a_gradient_too_small_to_square_in_single_precision_is_still_clipped(unit):
    chosen = get_recipe("tabular").settings(epsilon=1, model="linear", privacy_unit=unit)
    network = new_classifier(chosen, features=2, classes=2)
    network.load(np.array([0, 0, 0, 0, 55, 0]))  # The other class has a chance of 1e-24.
    learner = PrivateLearner(network, guard_for(chosen), chosen)
    learner._settings = chosen.changed(dp_clip=1e-36)
    total = learner.clipped_gradient(np.ones((1, 2), np.float32), np.zeros(1, int), np.zeros(1), np.ones(1))
    assert np.linalg.norm(total) == pytest.approx(1)


@settings(max_examples=200)
@given(arrays(float, (3, 2), elements=st.floats()), between(*RANGES["bound"]), st.booleans())
def test_any_numbers_are_clipped_to_the_bound_by_exact_arithmetic(rows, bound, is_sparse):
    total = clipped_sum(sparse.csr_array(rows) if is_sparse else rows, np.zeros(3), bound)
    assert sum(Fraction(value) ** 2 for value in total) <= Fraction(bound) ** 2


class Unnoised(SecretRandom):
    """Takes every unit into the sample, and adds nothing."""

    def uniform(self, count):
        return np.zeros(count)

    def normal(self, count):
        return np.zeros(count)


def before_noise(recipe, chosen, records, model):
    """Each of a trainer's sums in multiples of the bound that its noise is scaled to, or else its error."""
    guard, sums = guard_for(chosen), {}
    guard.random = Unnoised(bytes(32))
    trainer = recipe.private_trainer("a", records, chosen, guard)
    for name in trainer._statistics:
        try:
            reply = trainer.measure(Measure(name=name, size=0, model=model))
            sums[name] = reply.total / reply.deviation * guard._statistics[name].noise
        except PayloadError as error:
            sums[name] = str(error)
    sums["sizes"] = trainer._sizes()[0]
    # Only the first step starts from the same weights at both sites.
    guard.round = guard.round.model_copy(update={"steps": 1})
    clipped_gradient = PrivateLearner.clipped_gradient
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            PrivateLearner, "clipped_gradient", lambda *own: sums.setdefault("step", clipped_gradient(*own))
        )
        try:
            trainer.train(Train(weights=model["weights"], server_round=1, constants=model))
        except PayloadError as error:
            sums["step"] = str(error)
    assert guard.spent()[0] <= chosen.epsilon
    return sums


def sent_arrays(chosen, width, rng, scale, spoilt):
    """All that a coordinator sends to either kind of trainer, at one scale, and perhaps with a bad value."""
    is_ecg = width == 140
    network = new_autoencoder(chosen) if is_ecg else new_classifier(chosen, features=width, classes=2)
    sizes = dict.fromkeys(("weights", "cluster"), len(network.weights))
    sizes |= {"scaling": 2 * width + 2, "low": width, "high": width, "centre": 16, "edges": 41}
    sizes |= {"boundary.centre": 16}
    model = {
        name: rng.normal(size=size) * (scale if rng.random() < 0.6 else 0.3) for name, size in sizes.items()
    }
    model["edges"].sort()
    if rng.random() < 0.5:
        # Equal class weights, without which a gradient stays well under its bound.
        model["scaling"][-2:] = 1
    if spoilt is not None:
        own = model[rng.choice(list(model))]
        own[rng.integers(len(own))] = spoilt
    numbers = ("bandwidth", "squared_radius", "spread", "static_threshold")
    return model | {f"boundary.{name}": np.array(rng.choice([0, 1, scale])) for name in numbers}


METHODS = {
    "linear": ("tabular", 5, {"model": "linear"}),
    "mlp": ("tabular", 5, {"model": "mlp", "strategy": "clusters", "cluster_rounds": 1}),
    "cnn": ("tabular", 9, {"model": "cnn"}),
    "head": ("imu-balance", 8, {"hidden": 8}),
    # Without random draws, which would differ between the two sites though their law does not.
    "ecg": (
        "ecg-anomaly",
        140,
        {"model": "ae", "augment": False, "features": 16, "labelled_anomalies": True},
    ),
}
AT_THE_BOUND = {"epsilon": 1, "seed": 1, "dp_clip": 1e-6, "test_fraction": 0, "validation_fraction": 0.001}
ACCEPTED = st.fixed_dictionaries(
    {name: between(*RANGES[name]) for name in ("epsilon", "delta", "dp_clip", "dp_sample_rate")}
    | {
        "dp_learning_rate": between(*RANGES["dp_learning_rate"]),
        "dp_steps": between(*RANGES["dp_steps"]).map(round),
        "rounds": st.integers(1, 90),
        "test_fraction": st.sampled_from([0.2, 0.0, 0.9, 0.01]),
        "seed": st.integers(0, 2**63 - 1),
    }
)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("unit", ["record", "person"])
@pytest.mark.parametrize("method", METHODS)
@settings(max_examples=8)
@example(values=AT_THE_BOUND, others=200, scale=0.1, wild=1.0, spoilt=None)
@given(
    values=ACCEPTED,
    others=st.sampled_from([200, 128, 0, 1]),
    scale=between(1e-3, 1e6) | between(1e-45, 1e300),
    wild=between(1e-45, 1e38) | st.sampled_from([np.nan, np.inf]),
    spoilt=st.sampled_from([None, None, np.nan, np.inf, 3e38]),
)
def test_one_unit_moves_no_sum_past_its_bound_and_causes_no_error(
    method, unit, values, others, scale, wild, spoilt
):
    name, width, own = METHODS[method]
    recipe, rng = get_recipe(name), np.random.default_rng(values["seed"])
    chosen = recipe.settings(**values, **own, privacy_unit=unit)
    added = 70 if unit == "person" else 1
    x = rng.normal(size=(added + others, width))
    x[:added] *= wild
    people = ["added"] * added + [f"p{i // 10}" for i in range(others)]
    records = table(x, people if unit == "person" else "")
    model = sent_arrays(chosen, width, rng, scale, spoilt)
    if values == AT_THE_BOUND:
        model["scaling"][:] = 1
    try:
        without = before_noise(recipe, chosen, records.take(np.arange(added, len(x))), model)
    except RefusalError as error:
        assert str(error) == "epsilon is too small for this delta"
        return
    sums = before_noise(recipe, chosen, records, model)
    if values == AT_THE_BOUND:
        assert np.linalg.norm(sums["step"] - without["step"]) == pytest.approx(1)
    for name, total in sums.items():
        if isinstance(total, str):
            assert total == without[name]
        else:
            assert np.linalg.norm(total - without[name]) <= ROUNDING, name


def test_a_record_that_names_no_person_is_left_out_and_changes_no_reply(caplog):
    chosen = get_recipe("tabular").settings(epsilon=1, privacy_unit="person")
    records = table(np.ones((41, 3)), [""] + [f"p{i}" for i in range(40)])
    first, second = (
        get_recipe("tabular").private_trainer("a", own, chosen, guard_for(chosen)).describe(Describe())
        for own in (records, records.take(np.arange(1, 41)))
    )
    assert first == second
    assert "name no person" in caplog.text


def test_a_level_that_one_record_brings_moves_no_other_between_parts():
    x = np.column_stack([np.arange(40), np.arange(40) % 2, 1 - np.arange(40) % 2])
    records = table(x, features=["age", "ward = a", "ward = c"])
    wider = records.aligned("ab", ["age", "ward = c", "ward = b", "ward = a"])
    draws = fixed_draws(records, 1, by_person=False)
    assert fixed_draws(wider, 1, by_person=False).tolist() == draws.tolist()
    swapped = replace(records, x=records.x[:, [0, 2, 1]])
    assert not set(fixed_draws(swapped, 1, by_person=False)) & set(draws)


def test_a_record_keeps_its_place_in_a_batch_whoever_else_is_there():
    records = table(np.arange(600)[:, None] % 200)

    def work(block):
        return np.column_stack([block.x, block.y, np.arange(len(block)), np.full(len(block), len(block))])

    rows = in_even_blocks(records, work)
    assert rows[:, :2].tolist() == np.column_stack([records.x, records.y]).tolist()
    assert in_even_blocks(records.take(np.arange(450, 600)), work).tolist() == rows[450:].tolist()
    copies = batches_of(places_of(np.ones((640, 2)), np.ones(640), 64))
    assert [len(batch) for batch in copies] == [64] * 10


def test_torchs_draws_follow_from_more_than_a_32_bit_seed():
    generators = [secret_generator(SecretRandom.repeatable(seed)) for seed in (0, 0, 1)]
    first, same, other = (torch.rand(5000, generator=own) for own in generators)
    assert generators[0].initial_seed() == generators[2].initial_seed()
    assert first.equal(same)
    assert not (first == other).any()
    assert (first.mean(), first.var()) == pytest.approx((1 / 2, 1 / 12), rel=0.05)
