"""The messages that all methods share."""

from typing import Any, Literal, Self

import numpy as np
from flwr.app import RecordDict
from pydantic import Field

from ..common.errors import PayloadError
from ..common.figures.calibration import logit_bins
from ..common.figures.person_sums import PersonSums
from ..common.files import Arrays
from ..common.metrics import Tally
from .payloads import (
    Reply,
    Request,
    Shapes,
    Summable,
    expect_counts,
    expect_examples,
    expect_shape,
    fields_of,
)
from .quantising import pack, unpack

SITE_SCORE_BINS = 100
_LARGEST_WEIGHT = 1024
# One round may move the weights by this many times their own length.
_LONGEST_STEP = 100
_MOST_RECORDS = 10**8
_NOISY_RECORDS = 10_000

Part = Literal["validation", "test"]
Split = Literal["records", "people", "time"]


class Description(Reply):
    """The size and kind of a site's data.

    Attributes:
        split: What the site's test set is made of: single `records` of unknown people, whole
            `people`, or the latest `time` of the site's only person.
        rare_labels: Whether it has classes that too few of its people hold for it to name them. Under
            differential privacy: whether it could have, since the run declared none.
        recordings: Whether all its beats come from continuous ECG recordings.
        summary: What its `Profile` describes; empty if it can send none.
        keeps_model: Whether it has a state folder in which to keep the final model.
        detailed_tallies: Whether it knows `Evaluate.detailed`.
        brief_trees: Whether it knows `CountSplits.after` and `CountSplits.bits`.
    """

    train: int = Field(ge=0, le=_MOST_RECORDS)
    validation: int = Field(ge=0, le=_MOST_RECORDS)
    test: int = Field(ge=0, le=_MOST_RECORDS)
    unlabelled: int = Field(ge=0)
    subjects: int = Field(ge=0)
    skipped: int = Field(ge=0)
    split: Split
    synthetic: bool
    classes: tuple[str, ...]
    features: tuple[str, ...]
    width: int = Field(ge=1)
    rare_labels: bool = False
    keeps_model: bool = False
    recordings: bool = False
    summary: Literal["", "features", "counts", "beats", "days", "windows"] = ""
    detailed_tallies: bool = False
    brief_trees: bool = False

    @property
    def records(self) -> int:
        """In all three parts."""
        return self.train + self.validation + self.test


class Describe(Request[Description]):
    """The first request of a run. A site that cannot take part says so here."""

    message_type = "query.describe"
    reply = Description


class Update(Reply):
    """A site's weights after its local training.

    Attributes:
        loss: The mean in the last epoch; withheld under differential privacy.
        noise: Under differential privacy, the deviation of the noise in each entry of the round's
            mean gradient, in multiples of the clipping bound.
    """

    weights: np.ndarray
    num_examples: int = Field(gt=0)
    loss: float | None = None
    noise: float | None = Field(default=None, gt=0)


class Train(Summable[Update]):
    """Train from these weights. It is the message that Flower's strategies send.

    Attributes:
        weights: All of a network's weights as one vector.
        proximal_mu: FedProx's pull towards `weights`.
        constants: Numbers that the method needs at the site but does not train, such as a scaling.
        equal: Every site has the same say in the average, whatever its size and noise.
        compress: The weights travel in 8 bits each, and the site's change to them in 4. The coordinator
            adds that change to its exact weights, so the rounding of the way out does not pile up.
    """

    message_type = "train"
    reply = Update
    resolution = 2.0**-30

    weights: np.ndarray
    server_round: int
    proximal_mu: float = Field(default=0.0, ge=0)
    constants: Arrays = Field(default_factory=dict)
    equal: bool = False
    compress: bool = False

    def content(self) -> RecordDict:
        if not self.compress:
            return super().content()
        return self.content_with(weights=None, packed=pack(self.weights, bits=8))

    @classmethod
    def read(cls, content: RecordDict) -> Self:
        values = fields_of(content)
        if values.get("compress"):
            values["weights"] = unpack(_packed(values), bits=8)
        return cls.of_fields(values)

    def reply_content(self, reply: Reply) -> RecordDict:
        if not (self.compress and isinstance(reply, Update)):
            return reply.content()
        return reply.content_with(weights=None, packed=pack(reply.weights - self.weights, bits=4))

    def answer(self, content: RecordDict) -> Update:
        values = fields_of(content)
        if self.compress:
            values["weights"] = self.weights + unpack(_packed(values), bits=4, length=len(self.weights))
        self.check(reply := Update.of_fields(values))
        return reply

    def check(self, reply: Update) -> None:
        expect_shape("the update", reply.weights, self.weights.shape)

    def check_size(self, reply: Update, records: int) -> None:
        """Under differential privacy a site's size and its step are noisy, so they get more room."""
        expect_examples(reply.num_examples, records if reply.noise is None else 2 * records + _NOISY_RECORDS)
        if not -_LARGEST_WEIGHT <= reply.weights.min() <= reply.weights.max() <= _LARGEST_WEIGHT:
            raise PayloadError(f"a weight is beyond {_LARGEST_WEIGHT}")
        # By dot products, since the difference would be one more copy of the model.
        new, old = reply.weights.astype(self.weights.dtype, copy=False), self.weights
        square = float(old @ old)
        if reply.noise is None and new @ new - 2 * (new @ old) + square > _LONGEST_STEP**2 * max(square, 1):
            raise PayloadError(f"the update is over {_LONGEST_STEP} times the size of the model")

    def say(self, reply: Update) -> float:
        """A site's weight in the average: its records or, with noise, one over its update's variance.

        Clipped gradients have length 1 at the most, so their mean varies by up to 1 / records, and the
        noise adds its variance once for each weight.
        """
        if self.equal or reply.noise is None:
            return 1 if self.equal else reply.num_examples
        return 1 / (1 / reply.num_examples + len(self.weights) * reply.noise**2)

    def shapes(self) -> Shapes:
        return {"weights": self.weights.shape, "loss": (), "say": ()}

    def summand(self, reply: Update) -> Arrays:
        say = np.array(self.say(reply), np.float64)
        return {"weights": say * reply.weights, "loss": say * (reply.loss or 0), "say": say}

    def bound(self, largest: int) -> float:
        return _LARGEST_WEIGHT * max(largest, 1)


def _packed(values: dict[str, Any]) -> Arrays:
    packed = values.get("packed")
    return packed if isinstance(packed, dict) else {}


class Tallies(Reply):
    """One `Tally` for each way of predicting and of counting, by name. Its `sums` are laid flat."""

    confusions: Arrays = Field(default_factory=dict)
    histograms: Arrays = Field(default_factory=dict)
    logits: Arrays = Field(default_factory=dict)
    people: Arrays = Field(default_factory=dict)
    error: Arrays = Field(default_factory=dict)
    products: Arrays = Field(default_factory=dict)
    score_products: Arrays = Field(default_factory=dict)

    @classmethod
    def of(cls, tallies: dict[str, Tally], *, detailed: bool = False) -> "Tallies":
        """Pack tallies for the wire; if `detailed`, with what they have for calibration and intervals."""
        fields: dict[str, Arrays] = {kind: {} for kind in cls.model_fields}
        for name, tally in tallies.items():
            fields["confusions"][name] = tally.confusion
            fields["histograms"][name] = tally.histograms.astype(np.float32)
            if detailed and tally.logits is not None:
                fields["logits"][name] = tally.logits.astype(np.float32)
            for kind, sums in vars(tally.sums).items() if detailed and tally.sums else ():
                fields[kind][name] = sums
        return cls(**fields)

    def unpack(self) -> dict[str, Tally]:
        """The inverse of `of`."""
        return {
            name: _tally({kind: own[name] for kind, own in vars(self).items() if name in own})
            for name in self.confusions
        }


def _tally(arrays: Arrays) -> Tally:
    own = {kind: array.astype(np.float64) for kind, array in arrays.items()}
    confusion, histograms, logits = own.pop("confusions"), own.pop("histograms"), own.pop("logits", None)
    return Tally(confusion, histograms, logits, PersonSums(**own) if own else None)


class Evaluate(Summable[Tallies]):
    """Score a finished model on one part of the site's labelled records.

    Attributes:
        names: The tallies that a sum is to have.
        detailed: Add the counts for calibration and, unless it is validation, the sums for intervals.
            It lengthens a secure sum, so it is set only if every site knows it.
    """

    message_type = "evaluate"
    reply = Tallies
    resolution = 2.0**-30

    model: Arrays
    part: Part
    classes: int
    names: tuple[str, ...] = ()
    detailed: bool | None = None

    @property
    def wants_intervals(self) -> bool:
        """Whether the tallies are to have their `sums`."""
        return bool(self.detailed) and self.part != "validation"

    def _details(self) -> Shapes:
        logits: Shapes = {"logits": (2, logit_bins(SITE_SCORE_BINS))} if self.detailed else {}
        return logits | (PersonSums.shapes(self.classes) if self.wants_intervals else {})

    def _kinds(self) -> Shapes:
        classes = self.classes
        return {
            "confusions": (classes, classes),
            "histograms": (classes, 2, SITE_SCORE_BINS),
        } | self._details()

    def check(self, reply: Tallies) -> None:
        if reply.confusions.keys() != reply.histograms.keys():
            raise PayloadError("the counts and the histograms have different names")
        for name, confusion in reply.confusions.items():
            expect_counts("a confusion matrix", confusion, (self.classes, self.classes))
            expect_counts("a score histogram", reply.histograms[name], (self.classes, 2, SITE_SCORE_BINS))
        details, kinds = self._details(), self._kinds()
        if any(own for kind, own in vars(reply).items() if kind not in kinds):
            raise PayloadError("it holds sums that were not asked for")
        for kind, shape in details.items():
            if (own := getattr(reply, kind)).keys() != (
                reply.logits if kind == "logits" else reply.people
            ).keys():
                raise PayloadError("the sums for the intervals have different names")
            for array in own.values():
                expect_counts(f"a tally's {kind}", array, shape)

    def check_size(self, reply: Tallies, records: int) -> None:
        for kind, arrays in vars(reply).items():
            for counts in arrays.values():
                squared = kind in ("error", "products", "score_products")
                expect_examples(counts.max(), _largest_product(records) if squared else records + 1)

    def shapes(self) -> Shapes:
        """`lacking` counts the sites whose tally is without details, as a recipe's own may be."""
        kinds: Shapes = self._kinds() | ({"lacking": ()} if self.detailed else {})
        return {kind: (len(self.names), *shape) for kind, shape in kinds.items()}

    def summand(self, reply: Tallies) -> Arrays:
        parts = {
            kind: np.stack([getattr(reply, kind).get(name, np.zeros(shape)) for name in self.names])
            for kind, shape in self._kinds().items()
        }
        if self.detailed:
            whole = reply.people if self.wants_intervals else reply.logits
            parts["lacking"] = np.array(
                [name in reply.confusions.keys() - whole for name in self.names], float
            )
        return parts

    def tallies(self, sums: Arrays) -> dict[str, Tally]:
        """The tallies in a sum of summands, but for the empty ones."""
        found = {}
        for place, name in enumerate(self.names):
            own = {kind: array[place] for kind, array in sums.items()}
            if own.pop("lacking", 0) > 0.5:
                own = {kind: own[kind] for kind in ("confusions", "histograms")}
            if own["confusions"].any():
                found[name] = _tally(own)
        return found

    def bound(self, largest: int) -> float:
        return _largest_product(largest) if self.wants_intervals else largest + 1


def _largest_product(records: int) -> int:
    """One person may have all the records, each with a squared error of 2."""
    return 4 * (records + 1) ** 2
