"""The messages of a secure sum.

A sum starts with a summable request that carries a `Start`. The site works out its answer, keeps it,
and replies with `Keys`. Then come `Share`, `Mask` and `Unmask`.
"""

import numpy as np
from pydantic import BaseModel, Field

from ..common.errors import PayloadError
from .payloads import Reply, Request, expect_shape

START_KEY = "vitalfed-masking"
KEY_BYTES = 32
# What a site says that has been restarted in the middle of a sum.
RESTARTED = "it is no longer in that sum"


class Start(BaseModel):
    """Names a sum, and gives what its ring is chosen from."""

    sum_id: str
    sites: int = Field(ge=1)


class Keys(Reply):
    """A site's three public values for this sum, end to end."""

    keys: bytes = Field(min_length=3 * KEY_BYTES, max_length=3 * KEY_BYTES)


class Parcels(Reply):
    """Sealed or revealed shares, each for or about the site at the same position in `places`."""

    places: tuple[int, ...]
    parcels: tuple[bytes, ...]

    def by_place(self) -> dict[int, bytes]:
        """The parcels by place."""
        return dict(zip(self.places, self.parcels, strict=False))


class Share(Request[Parcels]):
    """The site is at `place` among `sites`; these are its own and its neighbours' keys."""

    message_type = "query.share"
    reply = Parcels

    sum_id: str
    sites: int
    place: int
    places: tuple[int, ...]
    keys: tuple[bytes, ...]

    def check(self, reply: Parcels) -> None:
        if set(reply.by_place()) != set(self.places) - {self.place}:
            raise PayloadError("the shares are not for its neighbours")


class Masked(Reply):
    """The bytes of a masked vector."""

    octets: np.ndarray


class Mask(Request[Masked]):
    """These are the shares that the site's neighbours sealed for it. Send `size` bytes."""

    message_type = "query.mask"
    reply = Masked

    sum_id: str
    places: tuple[int, ...]
    parcels: tuple[bytes, ...]
    size: int

    def check(self, reply: Masked) -> None:
        expect_shape("the masked vector", reply.octets, (self.size,))
        if reply.octets.dtype != np.uint8:
            raise PayloadError("the masked vector is not bytes")


class Unmask(Request[Parcels]):
    """The vectors of these sites have arrived."""

    message_type = "query.unmask"
    reply = Parcels

    sum_id: str
    survivors: tuple[int, ...]
