"""The message that gives a site the model which it helped to train."""

from ...common.files import Arrays
from ..payloads import Reply, Request


class Receipt(Reply):
    """The model is on the site's disk."""

    stored: bool = True


class KeepModel(Request[Receipt]):
    """Store the run's final model. Its settings are those with which the site itself ran.

    Attributes:
        calibrator: Its slope and intercept, if the model has one.
    """

    message_type = "query.keep_model"
    reply = Receipt

    model: Arrays
    synthetic: bool
    calibrator: tuple[float, float] | None = None
