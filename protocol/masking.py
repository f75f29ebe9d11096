"""The messages of a secure sum.

A sum starts with a summable request that carries a `Start`. The site works out its answer, keeps it,
and replies with `Keys`. Then come `Share`, `Mask` and `Unmask`.
"""

import hashlib
import json
from typing import Any, NamedTuple

import numpy as np
from pydantic import BaseModel, Field

from ..common.errors import PayloadError
from .payloads import Reply, Request, expect_shape
from .run_settings import Job

START_KEY = "vitalfed-masking"
KEY_BYTES = 32
TAG_BYTES = 16
# What a site says that has been restarted in the middle of a sum.
RESTARTED = "it is no longer in that sum"


class Start(BaseModel):
    """Names a sum, and gives what its ring is chosen from.

    Attributes:
        signed: Whether the coordinator relays signatures, which the first release does not.
    """

    sum_id: str
    sites: int = Field(ge=1)
    signed: bool = False


def topic_of(start: Start, job: Job, request: Request[Any]) -> bytes:
    """A hash that is the same at two sites only if they answer one question in one sum of one run."""
    run = job.run, job.recipe, job.settings, job.classes, job.features, job.width, job.largest
    return digest_of([start.sum_id, start.sites, run, request.message_type, request])


def digest_of(whole: list[Any]) -> bytes:
    """A hash of plain values and requests."""
    return hashlib.sha256(json.dumps(whole, sort_keys=True, default=_outline).encode()).digest()


def _outline(value: Any) -> Any:
    if isinstance(value, BaseModel):
        return {name: getattr(value, name) for name in value.model_fields_set}
    array = np.asarray(value)
    return array.dtype.str, array.shape, hashlib.sha256(array.tobytes()).hexdigest()


class Keys(Reply):
    """A site's three public values for this sum, end to end.

    Attributes:
        proof: Its certificate, and its signature of the keys and the sum's topic.
        pin: Its own pin. With `peers`, its policy's, it tells the coordinator which sites are tied.
        tag: With shared noise, the random name of this draw. It is signed with the keys.
        scale: With shared noise, what the site has multiplied its sum by. It does not depend on the data.
        members: The tags of the sum that this draw has already been in, if any.
        aes: It would rather take its masks from AES-256 than from ChaCha20.
    """

    keys: bytes = Field(min_length=3 * KEY_BYTES, max_length=3 * KEY_BYTES)
    proof: bytes | None = Field(default=None, max_length=4096)
    pin: bytes | None = None
    peers: tuple[bytes, ...] | None = None
    tag: bytes | None = Field(default=None, min_length=TAG_BYTES, max_length=TAG_BYTES)
    scale: float | None = Field(default=None, gt=0)
    members: tuple[bytes, ...] | None = None
    aes: bool | None = None


class Seat(NamedTuple):
    """What the coordinator says of one site in a sum. The name and the proof may be empty."""

    keys: bytes
    site: str
    proof: bytes


class Parcels(Reply):
    """Sealed or revealed shares, each for or about the site at the same position in `places`."""

    places: tuple[int, ...]
    parcels: tuple[bytes, ...]

    def by_place(self) -> dict[int, bytes]:
        """The parcels by place."""
        return dict(zip(self.places, self.parcels, strict=False))


class Share(Request[Parcels]):
    """The site is at `place` among `sites`; these are its own and its neighbours' keys.

    Attributes:
        others: With `other_keys`, the rest of the sites, in a sum where some site has pinned peers.
        names: With `proofs`, one for each of `places` and then of `others`, if any site has signed.
        ties: The places of the sites that have pinned this one, or that it has pinned.
        tags: With shared noise, that of every place.
        aes: All the sites have asked for masks from AES-256.
    """

    message_type = "query.share"
    reply = Parcels

    sum_id: str
    sites: int
    place: int
    places: tuple[int, ...]
    keys: tuple[bytes, ...]
    others: tuple[int, ...] | None = None
    other_keys: tuple[bytes, ...] | None = None
    names: tuple[str, ...] | None = None
    proofs: tuple[bytes, ...] | None = None
    ties: tuple[int, ...] | None = None
    tags: tuple[bytes, ...] | None = None
    aes: bool | None = None

    def seats(self) -> dict[int, Seat]:
        """The sites by place."""
        places, keys = self.places + (self.others or ()), self.keys + (self.other_keys or ())
        names, proofs = self.names or ("",) * len(places), self.proofs or (b"",) * len(places)
        if (
            {len(keys), len(names), len(proofs), len(set(places))} != {len(places)}
            or any(len(own) != 3 * KEY_BYTES for own in keys)
            or not {self.place, *(self.ties or ())} <= set(places)
        ):
            raise PayloadError("the places, keys and signatures of the sum do not fit together")
        return dict(zip(places, map(Seat, keys, names, proofs), strict=True))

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
