"""A site's side of secure sums: the messages around `privacy.secure_sum`, and who else is in a sum."""

import json
import logging
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...common.errors import InputError, PayloadError, RefusalError
from ...privacy.noise_shares import KeptShares
from ...privacy.policy import Policy
from ...privacy.randomness import has_fast_aes
from ...privacy.ring import Ring
from ...privacy.secure_sum import Graph, Participant, PublicKeys, SumError
from ...protocol.link import pins, signatures
from ...protocol.link.kit import Kit
from ...protocol.masking import RESTARTED, Keys, Mask, Masked, Parcels, Share, Start, Unmask, topic_of
from ...protocol.payloads import Reply, Summable
from ...protocol.private import MeasureShared, SharedSum
from ...protocol.run_settings import Job
from ..trainers.trainer import Handlers

log = logging.getLogger(__name__)


@dataclass
class _Sum:
    """`topic` is what the keys are signed for, in hexadecimal; it is empty if this site signed none.

    With shared noise, `kept` names the share, `tag` is its tag and `tags` are those of all places.
    """

    sum_id: str
    participant: Participant
    topic: str = ""
    authority: str = ""
    peers: tuple[str, ...] = ()
    pinned: tuple[tuple[int, str], ...] = ()
    kept: str = ""
    tag: str = ""
    colluders: int = 0
    tags: tuple[str, ...] = ()


class Masker:
    """Holds the one sum that a site is in. After a restart the site has dropped out of it.

    Args:
        kit: The kit's file, which is read for each sum. With none, the site signs and checks nothing.
        state: The folder in which `shares` outlast a restart.
    """

    def __init__(self, kit: Path | None = None, state: Path | None = None) -> None:
        self.shares = KeptShares(state)
        self._kit = kit
        self._current: _Sum | None = None
        self._warnings: set[str] = set()

    def handlers(self) -> Handlers:
        """The steps after the first."""
        return {Share: self._share, Mask: self._mask, Unmask: self._unmask}

    def begin(
        self,
        start: Start,
        request: Summable[Any],
        reply: Reply,
        *,
        largest: int,
        min_cohort: int = 0,
        job: Job | None = None,
        policy: Policy | None = None,
        tag: bytes = b"",
    ) -> Keys:
        """Keep a reply back, to be sent masked. `tag` is signed with the keys."""
        self._current, policy = None, policy or Policy()
        if policy.peers and not (self._kit and job):
            raise RefusalError("its policy has peers, whom only `vitalfed agent` with a kit can check")
        if policy.peers and not start.signed:
            raise RefusalError("its policy has peers, and the coordinator relays no signatures; upgrade that")
        if request.wraps_at():
            # Such a ring has no bound of its own to hold the reply to.
            request.check_size(reply, largest)
        summand = request.summand(reply)
        parts = [np.ravel(summand[name]) for name in request.shapes()]
        values = parts[0] if len(parts) == 1 else np.concatenate(parts)
        with _refusing():
            ring = Ring.holding(
                bound=request.bound(largest),
                resolution=request.resolution,
                sites=start.sites,
                wraps_at=request.wraps_at(),
            )
            participant = Participant(values, ring, min_cohort=max(min_cohort, policy.min_cohort))
        keys, aes = participant.keys.packed(), has_fast_aes() or None
        if not (self._kit and job and start.signed):
            if self._kit:
                self._warn("The coordinator relays no signatures, so the masking keys are unsigned.")
            self._current = _Sum(start.sum_id, participant)
            return Keys(keys=keys, aes=aes)
        topic = topic_of(start, job, request)
        try:
            kit = Kit.load(self._kit)
            proof, pin = signatures.prove(kit, topic + keys + tag)
        except InputError as error:
            log.error("%s", error)
            raise RefusalError("it cannot sign its masking keys; its own log says why") from error
        self._current = _Sum(start.sum_id, participant, topic.hex(), kit.authority, policy.peers)
        peers = tuple(peer.encode() for peer in policy.peers)
        return Keys(keys=keys, proof=proof, pin=pin.encode() if pin else None, peers=peers or None, aes=aes)

    def begin_shared(
        self, start: Start, request: MeasureShared, kept: str, *, job: Job, policy: Policy
    ) -> Keys:
        """The same for the share of the noise that is kept under this name."""
        self._current = None
        if (share := self.shares.get(kept)) is None:
            raise RefusalError(RESTARTED)
        if len(share.values) != request.size:
            raise PayloadError(f"that statistic has {len(share.values)} entries, not {request.size}")
        reply, tag = SharedSum(total=np.array(share.values, np.int64)), bytes.fromhex(share.tag)
        keys = self.begin(
            start, request, reply, largest=0, min_cohort=request.least, job=job, policy=policy, tag=tag
        )
        own = self._sum(start.sum_id)
        own.kept, own.tag, own.colluders = kept, share.tag, share.sharing.colluders
        members = tuple(map(bytes.fromhex, sorted(share.members)))
        return keys.model_copy(update={"tag": tag, "scale": share.scale, "members": members or None})

    def snapshot(self) -> str:
        """The sum that it is in, as text for `restore`. It is as secret as the site's own answer."""
        if not (own := self._current):
            return ""
        sum_id, participant, *rest = vars(own).values()
        return json.dumps([sum_id, participant.snapshot(), *rest])

    def restore(self, snapshot: str) -> None:
        """Be in the sum that `snapshot` gave, or in none."""
        self._current = None
        if snapshot:
            sum_id, participant, *rest = json.loads(snapshot)
            self._current = _Sum(sum_id, Participant.restored(participant), *rest)

    def _sum(self, sum_id: str) -> _Sum:
        if self._current is None or self._current.sum_id != sum_id:
            raise RefusalError(RESTARTED)
        return self._current

    def _share(self, request: Share) -> Parcels:
        own, seats = self._sum(request.sum_id), request.seats()
        if request.aes and not has_fast_aes():
            raise PayloadError("it has not asked for masks from AES")
        tags = _tags(own, request) if own.kept else ()
        pinned = self._find_peers(own, request, tags) if own.topic else ()
        keys = {place: PublicKeys.of(seats[place].keys) for place in request.places}
        tied = {*(request.ties or ()), *(place for place, _ in own.pinned)} - {request.place}
        ties = {place: PublicKeys.of(seats[place].keys) for place in tied}
        with _refusing():
            sealed = own.participant.share(request.sites, request.place, keys, ties, aes=bool(request.aes))
        own.pinned, own.tags = pinned, tags
        return _parcels(sealed)

    def _find_peers(self, own: _Sum, request: Share, tags: tuple[str, ...]) -> tuple[tuple[int, str], ...]:
        """Check every signature, and return the place and name of each pinned peer."""
        signers: dict[int, signatures.Signer] = {}
        for place, seat in request.seats().items():
            name = repr(seat.site[:64]) if seat.site else "a site"
            if not seat.proof:
                if own.peers:
                    raise RefusalError(
                        f"its policy has peers, and the keys of {name} are unsigned; upgrade that agent"
                    )
                self._warn(f"The masking keys of {name} are unsigned. Its agent may be an older one.")
                continue
            try:
                signed = bytes.fromhex(own.topic) + seat.keys + bytes.fromhex(tags[place] if tags else "")
                signers[place] = signatures.verify(seat.proof, signed, authority=own.authority)
            except signatures.SignatureError as error:
                raise RefusalError(f"the masking keys of {name} {error}") from error
            if signers[place].site != seat.site:
                raise RefusalError(f"the masking keys of {name} have another site's certificate")
        places = {signer.site: place for place, signer in signers.items()}
        if len(signers) > min(len(places), len({signer.key for signer in signers.values()})):
            raise RefusalError("one site or key has two places in the sum")
        for pin in own.peers:
            if (site := pins.site_of(pin)) not in places:
                raise RefusalError(_missing(site))
            if signers[places[site]].pin != pin:
                raise RefusalError(
                    f"the {site} in this sum does not have the pin in its policy; ask {site} directly what "
                    "`vitalfed pin KIT` prints, and only then change peers"
                )
        return tuple((places[site], site) for site in map(pins.site_of, own.peers))

    def _mask(self, request: Mask) -> Masked:
        own = self._sum(request.sum_id)
        with _refusing():
            octets = own.participant.mask(dict(zip(request.places, request.parcels, strict=False)))
        if own.kept:
            self._current = None
            self.shares.send(own.kept, own.tag, own.tags)
            self._current = own
        return Masked(octets=octets)

    def _unmask(self, request: Unmask) -> Parcels:
        own = self._sum(request.sum_id)
        for place, site in own.pinned:
            if place not in request.survivors:
                self._current = None
                raise RefusalError(_missing(site))
        with _refusing():
            revealed = own.participant.unmask(request.survivors)
        if own.kept:
            survivors = set(request.survivors) & set(range(len(own.tags)))
            _require_hidden(own, len(own.tags), survivors)
            self.shares.open(own.kept, own.tag, [own.tags[place] for place in survivors])
        return _parcels(revealed)

    def _warn(self, text: str) -> None:
        if text not in self._warnings:
            self._warnings.add(text)
            log.warning("%s", text)


def _tags(own: _Sum, request: Share) -> tuple[str, ...]:
    """Each place's tag, in hexadecimal."""
    tags = tuple(tag.hex() for tag in request.tags or ())
    if (
        not len(tags) == len(set(tags)) == request.sites
        or not all(0 <= place < len(tags) for place in request.seats())
        or tags[request.place] != own.tag
    ):
        raise PayloadError("the tags of the sum do not fit its places")
    _require_hidden(own, len(tags), range(len(tags)))
    return tags


def _require_hidden(own: _Sum, sites: int, present: Collection[int]) -> None:
    if not Graph(sites).withstands(own.colluders, present):
        raise RefusalError(
            f"the masks of {len(present)} sites do not withstand the {own.colluders} colluders it assumes"
        )


def _missing(site: str) -> str:
    return (
        f"its policy demands the peer {site} in every sum; bring {site} into the run, or have the site take "
        "that pin out of peers"
    )


def _parcels(by_place: dict[int, bytes]) -> Parcels:
    return Parcels(places=tuple(by_place), parcels=tuple(by_place.values()))


@contextmanager
def _refusing() -> Iterator[None]:
    try:
        yield
    except (SumError, OverflowError) as error:
        raise RefusalError(str(error)) from error
