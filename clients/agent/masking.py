"""A site's side of secure sums: the messages around `privacy.secure_sum`."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import astuple
from pathlib import Path
from typing import Any

import numpy as np

from ...common.errors import RefusalError
from ...privacy.policy import Policy
from ...privacy.ring import Ring
from ...privacy.secure_sum import Participant, PublicKeys, SumError
from ...protocol.masking import RESTARTED, Keys, Mask, Masked, Parcels, Share, Start, Unmask
from ...protocol.payloads import Reply, Summable
from ...protocol.run_settings import Job
from ..trainers.trainer import Handlers


class Masker:
    """Holds the one sum that a site is in. After a restart the site has dropped out of it."""

    def __init__(self, kit: Path | None = None) -> None:
        self._kit = kit
        self._current: tuple[str, Participant] | None = None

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
    ) -> Keys:
        """Keep a reply back, to be sent masked."""
        min_cohort = max(min_cohort, policy.min_cohort if policy else 0)
        summand = request.summand(reply)
        values = np.concatenate([np.ravel(summand[name]) for name in request.shapes()])
        with _refusing():
            ring = Ring.holding(
                bound=request.bound(largest), resolution=request.resolution, sites=start.sites
            )
            self._current = start.sum_id, Participant(values, ring, min_cohort=min_cohort)
        return Keys(keys=b"".join(astuple(self._current[1].keys)))

    def snapshot(self) -> str:
        """The sum that it is in, as text for `restore`. It is as secret as the site's own answer."""
        return json.dumps([self._current[0], self._current[1].snapshot()]) if self._current else ""

    def restore(self, snapshot: str) -> None:
        """Be in the sum that `snapshot` gave, or in none."""
        self._current = None
        if snapshot:
            sum_id, participant = json.loads(snapshot)
            self._current = sum_id, Participant.restored(participant)

    def _participant(self, sum_id: str) -> Participant:
        if self._current is None or self._current[0] != sum_id:
            raise RefusalError(RESTARTED)
        return self._current[1]

    def _share(self, request: Share) -> Parcels:
        keys = dict(zip(request.places, map(PublicKeys.of, request.keys), strict=False))
        with _refusing():
            return _parcels(self._participant(request.sum_id).share(request.sites, request.place, keys))

    def _mask(self, request: Mask) -> Masked:
        with _refusing():
            sealed = dict(zip(request.places, request.parcels, strict=False))
            return Masked(octets=self._participant(request.sum_id).mask(sealed))

    def _unmask(self, request: Unmask) -> Parcels:
        with _refusing():
            return _parcels(self._participant(request.sum_id).unmask(request.survivors))


def _parcels(by_place: dict[int, bytes]) -> Parcels:
    return Parcels(places=tuple(by_place), parcels=tuple(by_place.values()))


@contextmanager
def _refusing() -> Iterator[None]:
    try:
        yield
    except (SumError, OverflowError) as error:
        raise RefusalError(str(error)) from error
