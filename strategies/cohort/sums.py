"""Add up the sites' answers to one request, in the open or by a secure sum. Every sum goes through here."""

import math
import secrets
from collections.abc import Mapping
from typing import Any

import numpy as np
from flwr.app import ConfigRecord

from ...common.errors import RunError
from ...common.files import Arrays
from ...privacy.ring import Ring
from ...privacy.secure_sum import Graph, PublicKeys, SumError, unmasked_total
from ...protocol.masking import START_KEY, Keys, Mask, Share, Start, Unmask
from ...protocol.payloads import R, Request, Summable
from .cohort import Cohort
from .quorum import ShortfallError


def total(cohort: Cohort, request: Summable[Any]) -> Arrays:
    """The sum of the sites' summands; empty if no site has the privacy budget for one.

    It does without the sites that fail, down to the run's quorum.
    """
    if cohort.job.masked:
        return cohort.attendance.insist(lambda: _SecureSum(cohort, request).total())
    sums: Arrays = {}
    for reply in cohort.ask(request).values():
        for name, value in request.summand(reply).items():
            kind = np.int64 if request.resolution == 1 else np.float64
            sums[name] = np.add(sums.get(name, 0), value, dtype=kind)
    return sums


class _SecureSum:
    def __init__(self, cohort: Cohort, request: Summable[Any]) -> None:
        self._cohort, self._request = cohort, request
        self._start = Start(sum_id=secrets.token_hex(16), sites=len(cohort))
        self._faults: dict[str, str] = {}
        self._sites: list[str] = []

    def total(self) -> Arrays:
        cohort, request, sum_id = self._cohort, self._request, self._start.sum_id
        try:
            ring = Ring.holding(
                bound=request.bound(cohort.job.largest), resolution=request.resolution, sites=len(cohort)
            )
        except OverflowError as error:
            raise RunError(f"A secure sum cannot start: {error}.") from error
        shapes = request.shapes()
        sizes = [math.prod(shape) for shape in shapes.values()]

        packed = self._collect_keys()
        if not packed and not self._faults:
            return {}
        self._require_quorum()
        graph = Graph(len(packed))

        def share(place: int) -> Share:
            holders = tuple(graph.holders(place))
            return Share(
                sum_id=sum_id,
                sites=graph.sites,
                place=place,
                places=holders,
                keys=tuple(packed[h] for h in holders),
            )

        sealed = {
            p: reply.by_place() for p, reply in self._step({p: share(p) for p in range(graph.sites)}).items()
        }

        def mask(place: int) -> Mask:
            senders = tuple(other for other in graph.holders(place) if place in sealed.get(other, {}))
            parcels = tuple(sealed[sender][place] for sender in senders)
            return Mask(sum_id=sum_id, places=senders, parcels=parcels, size=sum(sizes) * ring.bits // 8)

        vectors = {place: reply.octets for place, reply in self._step({p: mask(p) for p in sealed}).items()}
        absent = self._require_quorum()
        answers = self._step(dict.fromkeys(vectors, Unmask(sum_id=sum_id, survivors=tuple(vectors))))
        try:
            keys = dict(enumerate(map(PublicKeys.of, packed)))
            revealed = {place: reply.by_place() for place, reply in answers.items()}
            values = unmasked_total(ring, graph, keys, sharers=sealed, vectors=vectors, revealed=revealed)
        except SumError as error:
            raise ShortfallError(f"A secure sum failed: {error}.", self._faults) from error
        cohort.attendance.note(cohort.members.values(), absent)
        parts = np.split(values, np.cumsum(sizes)[:-1])
        return {name: part.reshape(shape) for (name, shape), part in zip(shapes.items(), parts, strict=True)}

    def _collect_keys(self) -> list[bytes]:
        """Have the sites work out their answers; seat those that did at random."""
        start = {START_KEY: ConfigRecord({"json": self._start.model_dump_json()})}
        replies, faults = self._cohort.try_ask_for(self._request, Keys, start)
        self._faults |= faults
        self._sites = secrets.SystemRandom().sample(list(replies), len(replies))
        return [replies[site].keys for site in self._sites]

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
