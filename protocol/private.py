"""The messages of a run with differential privacy, whatever its method."""

import numpy as np
from pydantic import Field

from ..common.errors import PayloadError, RefusalError
from ..common.files import Arrays
from .payloads import Reply, Request, Shapes, Summable, expect_shape
from .run_settings import LEAST_EPSILON, TrainingSettings, Unit

SIZES = "sizes"
TRAINING = "training"
TEST_COUNTS = "test counts"
# Each bin gets noise of its own, so there are few.
NOISY_SCORE_BINS = 10
# With shared noise, in the ring's integers: what every site adds, and the most that it puts in.
# Each site's guarantee rests on the others' using this very deviation.
SHARE_DEVIATION = 1 << 22
SHARE_BOUND = 1 << 50
# A plain Flower app has no job, so these settings travel as JSON under this key of its config.
TERMS_KEY = "vitalfed-privacy"
TERMS = ("epsilon", "delta", "privacy_unit", "rounds", "dp_steps", "dp_sample_rate", "dp_clip")

# What a site accepts. The settings' own bounds are wider, so that any stored run opens.
RANGES = {
    "epsilon": (LEAST_EPSILON, 1000),
    "delta": (1e-12, 0.01),
    "dp_clip": (1e-6, 1e6),
    "dp_sample_rate": (1e-6, 1),
    "dp_steps": (1, 100_000),
    "dp_learning_rate": (1e-9, 100),
    "total_steps": (1, 10_000_000),
    "bound": (1e-100, 1e100),
}
_WORDS = {"total_steps": "dp_steps times the rounds", "bound": "a statistic's bound"}


def check_ranges(**values: float) -> None:
    """Raise `RefusalError`, naming each value that is outside its range in `RANGES`."""
    problems = [
        f"{_WORDS.get(name, name)} from {RANGES[name][0]:g} to {RANGES[name][1]:g}, not {value:g}"
        for name, value in values.items()
        if not RANGES[name][0] <= value <= RANGES[name][1]
    ]
    if problems:
        raise RefusalError(f"under differential privacy it accepts {', and '.join(problems)}")


def check_training(settings: TrainingSettings) -> None:
    """The same for the settings of DP-SGD. Epsilon and delta are checked once the policy has lowered them."""
    check_ranges(**{name: getattr(settings, name) for name in RANGES if name.startswith("dp_")})


def expect_arrays(model: Arrays, shapes: Shapes) -> None:
    """Raise `PayloadError` unless the coordinator's arrays are finite and have these shapes.

    Call it before they meet any record: whether another shape fails could depend on the records.
    """
    for name, shape in shapes.items():
        if name not in model or model[name].dtype.kind not in "fiu" or not np.isfinite(model[name]).all():
            raise PayloadError(f"{name} is missing, or is not all finite numbers")
        expect_shape(name, model[name], shape)


class NoisySum(Reply):
    """A sum over a site's units, and the standard deviation of the noise in each entry."""

    total: np.ndarray
    deviation: float = Field(gt=0)


class Measure(Summable[NoisySum]):
    """Release the statistic `name`, which the site's own code defines and bounds.

    Attributes:
        model: What the statistic depends on, such as weights.
        by_precision: In a sum, scale each site's part by one over its noise's variance, so that one
            strict site does not drown the rest.
        size: How many entries it has.
    """

    message_type = "query.measure"
    reply = NoisySum
    resolution = 2.0**-40

    name: str
    model: Arrays = Field(default_factory=dict)
    size: int
    by_precision: bool = True

    def check(self, reply: NoisySum) -> None:
        expect_shape(self.name, reply.total, (self.size,))

    def shapes(self) -> Shapes:
        return {"total": (self.size,), "variance": (), "scale": (), "sites": ()}

    def summand(self, reply: NoisySum) -> Arrays:
        scale = np.array(reply.deviation**-2 if self.by_precision else 1.0)
        variance = (scale * reply.deviation) ** 2
        return {"total": scale * reply.total, "variance": variance, "scale": scale, "sites": np.array(1.0)}

    def bound(self, largest: int) -> float:
        return 1e12 * max(largest, 1)


class SharedSum(Reply):
    """A site's scaled sum with its share of the noise, in integers. It is never sent unmasked."""

    total: np.ndarray


class MeasureShared(Summable[SharedSum]):
    """The same as `Measure`, in a run with shared noise.

    Attributes:
        least: The fewest sites with which the sum may be unmasked.
        attempt: Tells a step of training from an earlier one at the same model, whose sum was lost.
    """

    message_type = "query.measure_shared"
    reply = SharedSum
    resolution = 1

    name: str
    model: Arrays = Field(default_factory=dict)
    size: int
    least: int = Field(ge=1, le=1_000_000)
    attempt: int = 0

    def shapes(self) -> Shapes:
        return {"total": (self.size,)}

    def summand(self, reply: SharedSum) -> Arrays:
        return {"total": reply.total}

    def bound(self, largest: int) -> float:
        return SHARE_BOUND


class Spending(Reply):
    """What this run has cost a site, by its ledger. It does not depend on the data.

    Attributes:
        noise_sites: With shared noise, the most sites that it has counted on to be in a sum.
        colluders: With shared noise, the fewest of those that it has assumed to collude.
    """

    epsilon: float = Field(ge=0)
    delta: float = Field(gt=0)
    unit: Unit
    noise_multiplier: float
    steps: int
    noise_sites: int | None = None
    colluders: int | None = None


class Account(Request[Spending]):
    """Say what this run has cost."""

    message_type = "query.account"
    reply = Spending
