"""The sums by which a site's records are described, and compared with other sites'."""

import numpy as np

from ...common.errors import PayloadError
from ...common.files import Arrays
from ..payloads import Reply, Shapes, Summable, expect_counts, expect_shape

# The statistics of a description under differential privacy.
CLASS_COUNTS, VALUE_RANGES, VALUE_MOMENTS = "class counts", "value ranges", "value moments"
# With fewer people than this, a site may differ from the others in any way, so it is not compared.
LEAST_COMPARED = 10
TRAITS = ("people", "ties", "codes", "sized", "log_mean", "log_spread", "paired", "association")


class Profile(Reply):
    """A site's records in sums.

    Attributes:
        labels: (2, classes + 1) the records and the people of each class, and then of none.
        moments: (4, columns) each column's number of values; then their number again, their sum and the
            sum of their squares, or three zeros if they are too few.
        traits: (`TRAITS`, columns), all 0 for a column that under `LEAST_COMPARED` people have. They are:
            the people with a value; the share of the commonest value; 1 if all values are whole numbers
            under 10; the people with a value other than 0, and the mean and deviation of the logarithms
            of those values' sizes; the people with a value and a label, and the rank correlation of the
            two. The last two are 0 unless several people have the lower classes, and several the upper.
    """

    labels: np.ndarray
    moments: np.ndarray
    traits: np.ndarray | None = None


class SumUp(Summable[Profile]):
    """Sum up the records that are not held out for the test.

    Attributes:
        traits: Add what serves only to compare sites. It is no part of a sum.
    """

    message_type = "query.profile"
    reply = Profile
    resolution = 2.0**-100

    columns: int
    classes: int
    traits: bool = False

    def check(self, reply: Profile) -> None:
        expect_counts("labels", reply.labels, (2, self.classes + 1))
        expect_shape("moments", reply.moments, (4, self.columns))
        expect_counts("the counts of values", reply.moments[:2], (2, self.columns))
        if reply.traits is not None:
            expect_shape("traits", reply.traits, (len(TRAITS), self.columns))
            if (reply.traits[[0, 1, 3, 5, 6]] < 0).any() or (np.abs(reply.traits[4:6]) > 200).any():
                raise PayloadError("traits has an impossible value")

    def shapes(self) -> Shapes:
        return {"labels": (2, self.classes + 1), "moments": (4, self.columns)}

    def summand(self, reply: Profile) -> Arrays:
        return {"labels": reply.labels, "moments": reply.moments}

    def bound(self, largest: int) -> float:
        """Columns come in any unit, so this allows for squares of values up to 10 ** 15."""
        return 1e30 * max(largest, 1)
