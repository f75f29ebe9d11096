"""A sum of which the coordinator learns only the total.

This is double masking (Bonawitz et al. 2017) on a sparse graph of neighbours (Bell et al. 2020),
against a coordinator that is honest but curious. A site adds a mask of its own, and one for each
neighbour that cancels against that neighbour's. It gives its neighbours shares of both secrets.
They reveal the first if its vector arrived and the second if not, never both.

A coordinator that invents sites holds enough shares to recover both. Against that, two sites can be
tied: they add one more cancelling mask, from keys of which nobody gets a share. It comes off only in a
sum of both their vectors, whatever the coordinator tells any site about the graph or the survivors.

Every sum has fresh keys, so no mask is used twice. Sites are numbered by their place in the graph.
"""

import hashlib
import os
from collections.abc import Collection, Mapping
from dataclasses import astuple, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from . import shamir
from .ring import Ring

LEAST_COHORT = 3


class SumError(Exception):
    """A sum cannot be finished safely, so it is not finished at all."""


@dataclass(frozen=True)
class Graph:
    """`sites` places on a circle, each the neighbour of the nearest ones on both sides (a Harary graph)."""

    sites: int

    @property
    def reach(self) -> int:
        """Neighbours on each side."""
        return (self.sites - 1).bit_length() + 2

    def holders(self, place: int) -> list[int]:
        """The site at `place` and its neighbours, who hold the shares of its secrets."""
        return sorted({(place + step) % self.sites for step in range(-self.reach, self.reach + 1)})

    @property
    def threshold(self) -> int:
        """How many shares give a secret: more than half of them."""
        return min(2 * self.reach + 1, self.sites) // 2 + 1

    def is_connected(self, places: Collection[int]) -> bool:
        """Whether these sites hang together. If not, the sum of each piece would show."""
        order = sorted(places)
        gaps = np.diff([*order, order[0] + self.sites])
        return 2 * self.reach + 1 >= self.sites or int((gaps > self.reach).sum()) <= 1

    def withstands(self, colluders: int, places: Collection[int]) -> bool:
        """Whether any `colluders` of these sites can neither recover a secret nor cut the rest in two.

        A cut takes two stretches of `reach` places that hold nobody else.
        """
        if colluders >= self.threshold:
            return False
        if not colluders or 2 * self.reach + 1 >= self.sites:
            return True
        present = np.isin(np.arange(self.sites + self.reach - 1) % self.sites, list(places))
        return 2 * int(np.convolve(present, np.ones(self.reach, int), "valid").min()) > colluders


@dataclass(frozen=True)
class PublicKeys:
    """A site's keys for one sum, and a hash of its own mask's seed by which to check the shares of it."""

    channel: bytes
    mask: bytes
    seed_hash: bytes

    @classmethod
    def of(cls, packed: bytes) -> "PublicKeys":
        """From the three, end to end."""
        return cls(packed[:32], packed[32:64], packed[64:])

    def packed(self) -> bytes:
        """The inverse of `of`."""
        return self.channel + self.mask + self.seed_hash


class Participant:
    """One site in one sum. Each step can be taken once, in order.

    Args:
        min_cohort: It lets itself be unmasked only in a sum of this many sites or more.
    """

    def __init__(self, values: np.ndarray, ring: Ring, *, min_cohort: int) -> None:
        self._ring, self._elements, self._min_cohort = (
            ring,
            ring.encode(values),
            max(min_cohort, LEAST_COHORT),
        )
        self._channel, self._mask, self._seed = (
            X25519PrivateKey.generate(),
            X25519PrivateKey.generate(),
            os.urandom(32),
        )
        self._step, self._graph, self._place = 0, Graph(0), 0
        self._keys: Mapping[int, PublicKeys] = {}
        self._ties: Mapping[int, PublicKeys] = {}
        self._held: dict[int, bytes] = {}

    def share(
        self,
        sites: int,
        place: int,
        keys: Mapping[int, PublicKeys],
        ties: Mapping[int, PublicKeys] | None = None,
        *,
        aes: bool = False,
    ) -> dict[int, bytes]:
        """Split both secrets, and seal a share of each for every neighbour.

        Args:
            ties: The sites to which this one is tied. They need not be its neighbours.
            aes: That of the sum's `Ring`.
        """
        self._advance(0)
        self._ring = replace(self._ring, aes=aes)
        self._graph, self._place, self._keys, self._ties = Graph(sites), place, keys, ties or {}
        self._require_cohort(sites)
        holders = self._graph.holders(place)
        if (
            sorted(keys) != holders
            or keys[place] != self.keys
            or len({k.mask for k in keys.values()}) < len(keys)
            or len({k.channel for k in (self.keys, *self._ties.values())}) <= len(self._ties)
        ):
            self._step = -1
            raise SumError("the neighbours' keys do not fit the graph")
        seeds, masks = (
            shamir.split(secret, holders, self._graph.threshold)
            for secret in (self._seed, self._mask.private_bytes_raw())
        )
        self._held = {place: seeds[place] + masks[place]}
        return {
            other: cipher.encrypt(_nonce(place, other), seeds[other] + masks[other], None)
            for other, cipher in self._ciphers.items()
        }

    def mask(self, sealed: Mapping[int, bytes]) -> np.ndarray:
        """Keep the shares of the neighbours that are still there, and return the masked vector's bytes."""
        self._advance(1)
        try:
            self._held |= {
                other: self._ciphers[other].decrypt(_nonce(other, self._place), box, None)
                for other, box in sealed.items()
            }
        except (KeyError, InvalidTag) as error:
            raise SumError("a share is not from the neighbour it claims to be from") from error
        self._require_holders(self._held)
        masked = self._elements
        masked += self._ring.mask(self._seed, len(masked))
        for other in sealed:
            _add_pair_mask(masked, self._ring, self._mask, self._keys[other].mask, plus=self._place < other)
        for tied in self._ties.values():
            # The keys decide the sign. Places could be given so that the masks cancel in a difference.
            first, second = sorted((self.keys.channel, tied.channel))
            tie = self._ring.mask(_agree(self._channel, tied.channel, b"tie" + first + second), len(masked))
            (np.subtract if first == tied.channel else np.add)(masked, tie, out=masked)
        self._elements = masked[:0].copy()
        return self._ring.pack(masked)

    def unmask(self, survivors: Collection[int]) -> dict[int, bytes]:
        """For each site whose shares it holds: a share of the seed if it survived, else of its mask key."""
        self._advance(2)
        survivors = {place for place in survivors if 0 <= place < self._graph.sites}
        self._require_cohort(len(survivors))
        self._require_holders(survivors & self._held.keys())
        if self._place not in survivors or not self._graph.is_connected(survivors):
            raise SumError("the sites that are left do not hide one another")
        if not survivors >= self._ties.keys():
            raise SumError("a site to which it is tied has dropped out")
        size = shamir.SHARE_BYTES
        return {
            owner: both[:size] if owner in survivors else both[size:] for owner, both in self._held.items()
        }

    def snapshot(self) -> dict[str, Any]:
        """All that it holds, secrets too, for a site that keeps nothing in memory between two steps."""
        secrets = (self._channel.private_bytes_raw(), self._mask.private_bytes_raw(), self._seed)
        return {
            "ring": astuple(self._ring),
            "elements": self._ring.pack(self._elements).tobytes().hex(),
            "secrets": [secret.hex() for secret in secrets],
            "numbers": (self._min_cohort, self._step, self._graph.sites, self._place),
            "keys": [(place, own.packed().hex()) for place, own in self._keys.items()],
            "ties": [(place, own.packed().hex()) for place, own in self._ties.items()],
            "held": [(place, shares.hex()) for place, shares in self._held.items()],
        }

    @classmethod
    def restored(cls, snapshot: Mapping[str, Any]) -> "Participant":
        """The inverse of `snapshot`."""
        own = cls(np.zeros(0, np.int64), Ring(*snapshot["ring"]), min_cohort=0)
        own._elements = own._ring.unpack(np.frombuffer(bytes.fromhex(snapshot["elements"]), np.uint8)).copy()
        channel, mask, own._seed = map(bytes.fromhex, snapshot["secrets"])
        own._channel, own._mask = map(X25519PrivateKey.from_private_bytes, (channel, mask))
        own._min_cohort, own._step, sites, own._place = snapshot["numbers"]
        own._graph = Graph(sites)
        own._keys = {place: PublicKeys.of(bytes.fromhex(keys)) for place, keys in snapshot["keys"]}
        own._ties = {place: PublicKeys.of(bytes.fromhex(keys)) for place, keys in snapshot.get("ties", ())}
        own._held = {place: bytes.fromhex(shares) for place, shares in snapshot["held"]}
        return own

    @cached_property
    def keys(self) -> PublicKeys:
        """What the other sites are told of this one."""
        return PublicKeys(_public(self._channel), _public(self._mask), hashlib.sha256(self._seed).digest())

    @cached_property
    def _ciphers(self) -> dict[int, ChaCha20Poly1305]:
        return {
            other: ChaCha20Poly1305(_agree(self._channel, own.channel, b"channel"))
            for other, own in self._keys.items()
            if other != self._place
        }

    def _advance(self, step: int) -> None:
        if self._step != step:
            raise SumError("a step of the sum was repeated or left out")
        self._step += 1

    def _require_cohort(self, sites: int) -> None:
        if sites < self._min_cohort:
            self._step = -1
            raise SumError(f"it joins only sums of {self._min_cohort} or more sites, and this has {sites}")

    def _require_holders(self, present: Collection[int]) -> None:
        if len(present) < self._graph.threshold:
            self._step = -1
            raise SumError("too many of its neighbours have dropped out")


def unmasked_total(
    ring: Ring,
    graph: Graph,
    keys: Mapping[int, PublicKeys],
    *,
    sharers: Collection[int],
    vectors: Mapping[int, np.ndarray],
    revealed: Mapping[int, Mapping[int, bytes]],
) -> np.ndarray:
    """The coordinator's part: the exact sum of the values behind `vectors`.

    Args:
        sharers: The sites whose shares were passed on.
        vectors: The masked bytes of those that survived.
        revealed: What each site answered to `unmask`.

    Raises:
        SumError: A secret that is needed cannot be recovered.
    """
    first, *others = (ring.unpack(vector) for vector in vectors.values())
    total = first.copy()
    for elements in others:
        total += elements
    for owner in sharers:
        holders = graph.holders(owner)
        partners = [other for other in holders if other in vectors]
        if not partners:
            continue
        shares = [
            (holder, revealed[holder][owner]) for holder in holders if owner in revealed.get(holder, {})
        ]
        if len(shares) < graph.threshold:
            raise SumError("too many sites dropped out for the masks to be removed")
        secret = shamir.combine(dict(shares[: graph.threshold]))
        if owner in vectors:
            if hashlib.sha256(secret).digest() != keys[owner].seed_hash:
                raise SumError("the shares of a seed do not fit together")
            total -= ring.mask(secret, len(total))
            continue
        private = X25519PrivateKey.from_private_bytes(secret)
        if _public(private) != keys[owner].mask:
            raise SumError("the shares of a key do not fit together")
        for partner in partners:
            _add_pair_mask(total, ring, private, keys[partner].mask, plus=owner < partner)
    return ring.decode(total)


def _add_pair_mask(
    total: np.ndarray, ring: Ring, private: X25519PrivateKey, public: bytes, *, plus: bool
) -> None:
    (np.add if plus else np.subtract)(
        total, ring.mask(_agree(private, public, b"mask"), len(total)), out=total
    )


def _agree(private: X25519PrivateKey, public: bytes, purpose: bytes) -> bytes:
    try:
        secret = private.exchange(X25519PublicKey.from_public_bytes(public))
    except ValueError as error:
        raise SumError("a neighbour's key is not valid") from error
    return HKDF(hashes.SHA256(), 32, None, b"vitalfed secure sum " + purpose).derive(secret)


def _public(private: X25519PrivateKey) -> bytes:
    return private.public_key().public_bytes_raw()


def _nonce(sender: int, receiver: int) -> bytes:
    """A pair's key seals one message in each direction."""
    return sender.to_bytes(6) + receiver.to_bytes(6)
