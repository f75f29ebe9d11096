"""The messages between a guest, which has the labels, and hosts, which have other columns of its records."""

import numpy as np
from pydantic import Field

from .payloads import Reply, Request, expect_shape

MODEL_ID = r"^[0-9a-f]{32}$"


class Blinded(Reply):
    """The guest's points under the host's secret too, in their order; and the host's own, in no order."""

    guests: bytes
    own: bytes


class Intersect(Request[Blinded]):
    """The guest's ids under its secret."""

    message_type = "query.intersect"
    reply = Blinded

    points: bytes

    def check(self, reply: Blinded) -> None:
        expect_shape("the points", np.empty(len(reply.guests)), (len(self.points),))


class Worked(Reply):
    """A host's answer to each task of a `Work`.

    Attributes:
        left: (tasks, rows) the rows that a task's split sends left.
        sums: Histograms of the tasks that want one, by task, column and bin: packed ciphertexts or,
            without encryption, 64-bit integers.
    """

    left: np.ndarray
    sums: bytes


class Work(Request[Worked]):
    """One level of one tree. It says all that the host needs, so the host keeps nothing but a cache.

    Attributes:
        ids: The training records, which all parties have.
        rows: (tasks, rows) the records in each task's node.
        splits: (tasks, 3) a split to make first: column (-1 for none), bin, and whether missing goes left.
        wanted: (tasks,) whether to sum a histogram: of the node or, after a split, of its smaller child.
        columns: The columns to sum.
        modulus: The guest's public key; empty without encryption.
        gradients: Each record's gradient and hessian as one number of `bits`, encrypted or not.
    """

    message_type = "train.level"
    reply = Worked

    ids: tuple[str, ...]
    rows: np.ndarray
    splits: np.ndarray
    wanted: np.ndarray
    columns: np.ndarray
    modulus: bytes
    gradients: bytes
    bits: int = Field(ge=2, le=63)

    def check(self, reply: Worked) -> None:
        expect_shape("the split rows", reply.left, self.rows.shape)


class Kept(Reply):
    """The host has stored its part."""

    splits: int


class Keep(Request[Kept]):
    """Store the thresholds of these (splits, 3) splits, found on the training `ids`, as part of a model."""

    message_type = "train.keep"
    reply = Kept

    model_id: str = Field(pattern=MODEL_ID)
    ids: tuple[str, ...]
    splits: np.ndarray


class Routed(Reply):
    """(questions, records) which of the records that were asked about go left."""

    left: np.ndarray


class Route(Request[Routed]):
    """Which way do records go at splits of a stored model?

    Attributes:
        splits: (questions,) places in the model's part.
        rows: (questions, records) the records that have reached each.
    """

    message_type = "query.route"
    reply = Routed

    model_id: str = Field(pattern=MODEL_ID)
    ids: tuple[str, ...]
    splits: np.ndarray
    rows: np.ndarray

    def check(self, reply: Routed) -> None:
        expect_shape("the routed rows", reply.left, self.rows.shape)
