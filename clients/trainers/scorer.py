"""A site's half of a validation: it scores a finished model on all its records, and trains nothing."""

import numpy as np

from ...common.errors import RefusalError
from ...datasets.records import Records
from ...protocol.general import Describe, Evaluate
from ...protocol.payloads import Reply
from .trainer import Handlers, SiteHalf, Trainer


class Scorer(SiteHalf):
    """Has a recipe's own trainer test on everything.

    The records stand as `training`, since that is the part which the gate demands to be large enough.
    """

    def __init__(self, trainer: SiteHalf) -> None:
        self.site, self._trainer = trainer.site, trainer
        self.training = Records.join([trainer.training, trainer.validation, trainer.test])
        self.validation = self.test = self.training.take(np.arange(0))

    def handlers(self) -> Handlers:
        return {Describe: self.describe, Evaluate: self.evaluate}

    def describe(self, request: Describe) -> Reply:
        """A site may have too little to train on, and still be worth testing."""
        if not len(self.training.labelled()):
            raise RefusalError("it has no labelled record to score")
        trainer = self._testing()
        if isinstance(trainer, Trainer):
            return Trainer.describe(trainer, request)
        return trainer.handlers()[Describe](request)

    def evaluate(self, request: Evaluate) -> Reply:
        """Count how the model does on every labelled record."""
        return self._testing().handlers()[Evaluate](request)

    def _testing(self) -> SiteHalf:
        trainer = self._trainer
        trainer.test = self.training
        trainer.training = trainer.validation = self.training.take(np.arange(0))
        return trainer
