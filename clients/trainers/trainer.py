"""The shape of a method's site half, with the answers that all methods share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np

from ...common.errors import RefusalError
from ...common.metrics import Prediction
from ...common.seeds import generator
from ...datasets.records import UNLABELLED, Records
from ...datasets.scoring import tally
from ...datasets.splits import hold_out, latest, unit_count
from ...protocol.general import SITE_SCORE_BINS, Describe, Description, Evaluate, Split, Tallies
from ...protocol.payloads import Reply, Request
from ...protocol.run_settings import RunSettings

Handlers = dict[type[Request[Any]], Callable[[Any], Reply]]


class SiteHalf(ABC):
    """Holds one site's records for one job, split three ways, and answers requests about them.

    Attributes:
        state: The site's state folder, if it has one.
        describes_individuals: Whether a reply can be about one person, however large the site is.
    """

    site: str
    state: Path | None = None
    describes_individuals: ClassVar[bool] = False
    training: Records
    validation: Records
    test: Records

    @abstractmethod
    def handlers(self) -> Handlers:
        """The requests that it answers. Any other is refused."""

    def profiled(self) -> Records:
        """The records that a profile sums up: as they were read, and none of the test's."""
        return Records.join([self.training, self.validation]) if len(self.validation) else self.training

    def align(self, classes: tuple[str, ...], features: tuple[str, ...]) -> None:
        """Number the classes and order the features as all sites have agreed."""
        if (classes, features) == (self.training.classes, self.training.features):
            return
        try:
            parts = [part.aligned(classes, features) for part in (self.training, self.validation, self.test)]
        except KeyError as error:
            raise RefusalError("its classes or features are no longer those it described") from error
        self.training, self.validation, self.test = parts

    @classmethod
    def answer_together(cls, trainers: Sequence[Self], request: Request[Any]) -> Sequence[Reply | None]:
        """In a simulation, answer one request for many sites. None leaves a site to its handler."""
        return [None] * len(trainers)

    @property
    def answers_together(self) -> bool:
        """Whether `answer_together` may reply for this site."""
        return False


class Trainer(SiteHalf):
    """A site's half without differential privacy.

    Args:
        site: The site's name, which seeds its splits and its training.
        validation: Whether the method has a use for validation records.
    """

    def __init__(
        self, site: str, records: Records, settings: RunSettings, *, validation: bool = True
    ) -> None:
        self.site = site
        self._pool = settings.one_label_a_person
        self._skipped = len(records.skipped)
        self._guesses_label = getattr(settings, "label_column", "") == "auto"
        self._subjects = records.subject_count()
        self._split: Split = "time" if unit_count(records) == 1 else "people" if self._subjects else "records"

        rng = generator(settings.seed, "site split", site)
        fraction = settings.test_fraction
        test = latest(records, fraction) if self._split == "time" else hold_out(records, fraction, rng)
        self.test, rest = records.take(test), records.take(~test)
        held = _validation_mask(rest, validation * settings.validation_fraction, rng)
        self.validation, self.training = rest.take(held), rest.take(~held)

    @abstractmethod
    def predict(self, request: Evaluate, records: Records) -> Mapping[str, Prediction]:
        """The answer of the request's model under the name `TEST`, and those it is compared with."""

    def handlers(self) -> Handlers:
        return {Describe: self.describe, Evaluate: self.evaluate}

    def require_labels(self) -> None:
        """Refuse a run if no training record has a label."""
        if not len(self.training.labelled()):
            mend = ". If a column holds the labels, give the run --set label_column=COLUMN"
            raise RefusalError("it has no labelled record to train on" + mend * self._guesses_label)

    def describe(self, request: Describe) -> Description:
        """Say how much data there is. A subclass refuses here if it is too little."""
        return Description(
            train=len(self.training),
            validation=len(self.validation),
            test=len(self.test),
            unlabelled=sum(
                int((p.y == UNLABELLED).sum()) for p in (self.training, self.validation, self.test)
            ),
            subjects=self._subjects,
            skipped=self._skipped,
            split=self._split,
            synthetic=self.training.synthetic,
            classes=self.training.classes,
            features=self.training.features,
            width=self.training.x.shape[1],
            detailed_tallies=True,
        )

    def evaluate(self, request: Evaluate) -> Tallies:
        """Count how a finished model does on the labelled records of one part."""
        records = (self.test if request.part == "test" else self.validation).labelled()
        answers, intervals = self.predict(request, records), request.wants_intervals
        tallies = tally(records, answers, bins=SITE_SCORE_BINS, pool=self._pool, intervals=intervals)
        return Tallies.of(tallies, detailed=bool(request.detailed))


def _validation_mask(records: Records, fraction: float, rng: np.random.Generator) -> np.ndarray:
    """Whole people, unless the site has so few that one of them would be far more than `fraction`."""
    if round(fraction * unit_count(records)) >= 1 or not records.subject_count():
        return hold_out(records, fraction, rng)
    return latest(records, fraction)
