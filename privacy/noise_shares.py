"""Noise that the sites of a secure sum add between them: the distributed discrete Gaussian.

Every site adds noise of one fixed deviation, in the ring's integers, and scales its own sum down until the
noise of the sites that it counts on hides a unit. So no site's guarantee rests on another's settings, and a
stricter site just has less say.

By theorem 1 of Kairouz, Liu and Steinke (2021), n such noises on integers of sensitivity s cost no more, at
every Renyi order, than a Gaussian whose sensitivity over its deviation is s / (deviation sqrt(n)) + tau
sqrt(entries). Here tau is under 10 n exp(-pi^2 deviation^2), which `_MARGIN` covers many times over.
"""

import math
import os
from collections.abc import Collection
from pathlib import Path

import numpy as np
from pydantic import BaseModel, ConfigDict, ValidationError

from ..common.errors import RefusalError
from ..common.files import make_folder, read_bytes, write_atomic
from ..protocol.masking import RESTARTED, TAG_BYTES
from ..protocol.private import SHARE_BOUND, SHARE_DEVIATION
from .discrete_gaussian import discrete_gaussian
from .randomness import SecretRandom

_MARGIN = 1 + 1e-6
# More than any method asks for between two checkpoints.
_KEPT = 8
_OTHER_MEMBERS = "its share of the noise has already been in a sum with other members"


class Sharing(BaseModel):
    """What a share of the noise counts on.

    Attributes:
        sites: This many are in the sum, with this one.
        colluders: No more than this many of them give their noise away.
    """

    model_config = ConfigDict(frozen=True)

    sites: int
    colluders: int

    def scale(self, *, noise: float, bound: float, size: int) -> float:
        """What to multiply a sum by, if a unit moves it by `bound` and is to get `noise` times that.

        Rounding can add 1 to that move in each of the `size` entries.
        """
        sensitivity = SHARE_DEVIATION * math.sqrt(self.sites - self.colluders) / (noise * _MARGIN)
        if 2 * math.sqrt(size) > sensitivity:
            raise RefusalError("that statistic has too many entries for shared noise at this epsilon")
        return (sensitivity - math.sqrt(size)) / bound


class NoiseShare(BaseModel):
    """A site's sum with its share of the noise. Alone, it hides next to nothing.

    Attributes:
        tag: Names this very draw to the other sites, in hexadecimal.
        members: Once it has left, masked: the tags of the only draws with which it may be added up.
        sums: How many times it has left.
    """

    tag: str
    values: list[int]
    scale: float
    sharing: Sharing
    members: frozenset[str] = frozenset()
    sums: int = 0

    @classmethod
    def draw(
        cls, total: np.ndarray, sharing: Sharing, random: SecretRandom, *, noise: float, bound: float
    ) -> "NoiseShare":
        """A sum too large for the ring is cut off, which moves no two sums further apart."""
        scale = sharing.scale(noise=noise, bound=bound, size=len(total))
        whole = np.rint(total * scale).clip(-SHARE_BOUND // 2, SHARE_BOUND // 2).astype(np.int64)
        values = whole + discrete_gaussian(random, SHARE_DEVIATION, len(whole))
        return cls(tag=os.urandom(TAG_BYTES).hex(), values=values.tolist(), scale=scale, sharing=sharing)


class KeptShares:
    """A site's latest shares, by request: in its state folder or, with None, in memory.

    Two sums that had a draw in common and differed in another would give that other away. So a share
    that has left can be in a second sum only with the very same draws, which gives the same total.
    """

    def __init__(self, state: Path | None) -> None:
        self._folder = state / "shares" if state else None
        self._memory: dict[str, NoiseShare] = {}

    def get(self, name: str) -> NoiseShare | None:
        """None if it is not kept, or is damaged."""
        if self._folder is None:
            return self._memory.get(name)
        path = self._folder / name
        try:
            return NoiseShare.model_validate_json(read_bytes(path)) if path.exists() else None
        except ValidationError:
            return None

    def put(self, name: str, share: NoiseShare) -> None:
        """It is on the disk when this returns."""
        if self._folder is None:
            self._memory = dict([*self._memory.items(), (name, share)][-_KEPT:])
            return
        make_folder(self._folder)
        write_atomic(self._folder / name, share.model_dump_json().encode(), private=True)
        others = (path for path in self._folder.iterdir() if path.name != name)
        for old in sorted(others, key=lambda path: path.stat().st_mtime_ns)[: 1 - _KEPT]:
            old.unlink()

    def send(self, name: str, tag: str, members: Collection[str]) -> None:
        """Call it before the share leaves, masked, for a sum of `members`."""
        share = self._held(name, tag)
        if share.sums and share.members != set(members):
            raise RefusalError(_OTHER_MEMBERS)
        self.put(name, share.model_copy(update={"members": frozenset(members), "sums": share.sums + 1}))

    def open(self, name: str, tag: str, survivors: Collection[str]) -> None:
        """Call it before helping to unmask. Only a share's first sum can do without some of its members."""
        share = self._held(name, tag)
        if share.members != set(survivors):
            if share.sums > 1:
                raise RefusalError(_OTHER_MEMBERS)
            self.put(name, share.model_copy(update={"members": frozenset(survivors)}))

    def _held(self, name: str, tag: str) -> NoiseShare:
        if (share := self.get(name)) is None or share.tag != tag:
            raise RefusalError(RESTARTED)
        return share
