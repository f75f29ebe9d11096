"""Add up the sites' answers to one request, in the open or by a secure sum. Every sum goes through here."""

import math
import secrets
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from flwr.app import ConfigRecord

from ...common.errors import RunError
from ...common.files import Arrays
from ...privacy.randomness import has_fast_aes
from ...privacy.ring import Ring
from ...privacy.secure_sum import Graph, PublicKeys, SumError, unmasked_total
from ...protocol.masking import START_KEY, Keys, Mask, Share, Start, Unmask
from ...protocol.payloads import ForgottenError, R, Request, Summable
from .cohort import Cohort
from .quorum import ShortfallError


def total(cohort: Cohort, request: Summable[Any]) -> Arrays:
    """The sum of the sites' summands; empty if no site has the privacy budget for one.

    It does without the sites that fail, down to the run's quorum.

    Raises:
        ForgottenError: If the request builds on the last. No mask has come off then.
    """
    if cohort.job.masked:
        return cohort.attendance.insist(lambda: _secure_total(cohort, request))
    sums: Arrays = {}
    for reply in cohort.ask(request).values():
        for name, value in request.summand(reply).items():
            kind = np.int64 if request.resolution == 1 else np.float64
            sums[name] = np.add(sums.get(name, 0), value, dtype=kind)
    return sums


def ring_for(cohort: Cohort, request: Summable[Any]) -> Ring:
    """The ring of a secure sum, as each site works it out too."""
    try:
        return Ring.holding(
            bound=request.bound(cohort.job.largest),
            resolution=request.resolution,
            sites=len(cohort),
            wraps_at=request.wraps_at(),
        )
    except OverflowError as error:
        raise RunError(f"A secure sum cannot start: {error}.") from error


class StartAgainError(Exception):
    """A site has dropped out without which this attempt cannot be unmasked, such as one of two tied ones."""


def _secure_total(cohort: Cohort, request: Summable[Any]) -> Arrays:
    """Start again, without the sites that have failed, until no tie breaks."""
    faults: dict[str, str] = {}
    while True:
        with suppress(StartAgainError):
            return SecureSum(cohort, request, faults).total()


class SecureSum:
    """One attempt. It leaves out the sites in `faults`, and adds those that fail now.

    Attributes:
        counted: The sites whose numbers are in the total.
    """

    def __init__(self, cohort: Cohort, request: Summable[Any], faults: dict[str, str]) -> None:
        self._cohort, self._request = cohort, request
        self._start = Start(sum_id=secrets.token_hex(16), sites=len(cohort), signed=True)
        self._faults = faults
        self._sites: list[str] = []
        self._ties: dict[int, set[int]] = {}
        self.counted: list[str] = []

    def total(self) -> Arrays:
        """The sum; empty if no site has a part in it."""
        cohort, request, sum_id = self._cohort, self._request, self._start.sum_id
        ring = ring_for(cohort, request)
        shapes = request.shapes()
        sizes = [math.prod(shape) for shape in shapes.values()]

        seated = self._collect_keys()
        if not seated and not self._faults:
            return {}
        self._require_quorum()
        graph = Graph(len(seated))
        ring = replace(ring, aes=has_fast_aes() and all(own.aes for own in seated))
        signed, pinned = any(own.proof for own in seated), any(own.peers for own in seated)

        def share(place: int) -> Share:
            holders = tuple(graph.holders(place))
            others = tuple(sorted({*range(graph.sites)} - {*holders})) if pinned else ()
            return Share(
                sum_id=sum_id,
                sites=graph.sites,
                place=place,
                places=holders,
                keys=tuple(seated[p].keys for p in holders),
                others=others or None,
                other_keys=tuple(seated[p].keys for p in others) or None,
                names=tuple(self._sites[p] for p in holders + others) if signed else None,
                proofs=tuple(seated[p].proof or b"" for p in holders + others) if signed else None,
                ties=tuple(self._ties.get(place, ())) or None,
                tags=tuple(own.tag for own in seated if own.tag) or None,
                aes=ring.aes or None,
            )

        sealed = {
            p: reply.by_place() for p, reply in self._step({p: share(p) for p in range(graph.sites)}).items()
        }
        self._require_present(sealed)

        def mask(place: int) -> Mask:
            senders = tuple(other for other in graph.holders(place) if place in sealed.get(other, {}))
            parcels = tuple(sealed[sender][place] for sender in senders)
            return Mask(sum_id=sum_id, places=senders, parcels=parcels, size=sum(sizes) * ring.bits // 8)

        vectors = {place: reply.octets for place, reply in self._step({p: mask(p) for p in sealed}).items()}
        self._require_present(vectors)
        absent = self._require_quorum()
        answers = self._step(dict.fromkeys(vectors, Unmask(sum_id=sum_id, survivors=tuple(vectors))))
        try:
            keys = {place: PublicKeys.of(own.keys) for place, own in enumerate(seated)}
            revealed = {place: reply.by_place() for place, reply in answers.items()}
            values = unmasked_total(ring, graph, keys, sharers=sealed, vectors=vectors, revealed=revealed)
        except SumError as error:
            raise ShortfallError(f"A secure sum failed: {error}.", self._faults) from error
        cohort.attendance.note(cohort.members.values(), absent)
        self.counted = [self._sites[place] for place in vectors]
        parts = np.split(values, np.cumsum(sizes)[:-1])
        return {name: part.reshape(shape) for (name, shape), part in zip(shapes.items(), parts, strict=True)}

    def _collect_keys(self) -> list[Keys]:
        """Have the sites work out their answers; seat those that did at random."""
        start = {START_KEY: ConfigRecord({"json": self._start.model_dump_json()})}
        asked = self._cohort.only(set(self._cohort.members.values()) - self._faults.keys())
        replies, faults = asked.try_ask_for(self._request, Keys, start)
        if self._request.builds_on_last() and ForgottenError.reason in faults.values():
            raise ForgottenError(ForgottenError.reason)
        self._faults |= faults
        replies = self._admit(replies)
        self._sites = secrets.SystemRandom().sample(list(replies), len(replies))
        seated = [replies[site] for site in self._sites]
        places = {own.pin: place for place, own in enumerate(seated)}
        for place, own in enumerate(seated):
            for other in {places[pin] for pin in own.peers or () if pin in places} - {place}:
                self._ties.setdefault(place, set()).add(other)
                self._ties.setdefault(other, set()).add(place)
        return seated

    def _admit(self, replies: dict[str, Keys]) -> dict[str, Keys]:
        """Those of the sites that are to be seated."""
        return replies

    def _require_present(self, present: Collection[int]) -> None:
        if broken := {
            other for place in present for other in self._ties.get(place, ()) if other not in present
        }:
            for place in broken:
                self._faults.setdefault(self._sites[place], "it left the sum")
            self._require_quorum()
            raise StartAgainError

    def _step(self, requests: Mapping[int, Request[R]]) -> dict[int, R]:
        answers, faults = self._cohort.try_ask_each(
            {self._sites[place]: own for place, own in requests.items()}
        )
        self._faults |= faults
        if not answers:
            raise ShortfallError("A secure sum failed.", self._faults)
        return {place: answers[self._sites[place]] for place in requests if self._sites[place] in answers}

    def _require_quorum(self) -> dict[str, str]:
        """Before any mask is removed, so that a sum under quorum is never learnt."""
        attendance = self._cohort.attendance
        attendance.absent |= self._faults
        attendance.require(self._cohort.members.values(), self._faults)
        return dict(self._faults)
