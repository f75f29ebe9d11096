"""A secure sum in which each site adds only its share of the noise."""

import math
from collections.abc import Collection
from contextlib import suppress

import numpy as np

from ...common.errors import RunError
from ...common.files import Arrays
from ...privacy.secure_sum import LEAST_COHORT
from ...protocol.masking import Keys
from ...protocol.private import SHARE_DEVIATION, TEST_COUNTS, TRAINING, MeasureShared
from ...protocol.run_settings import NOISE_DROPOUTS
from .cohort import Cohort
from .quorum import ShortfallError
from .sums import SecureSum, StartAgainError

_TOO_FEW_CAN_PAY = "too few other sites have the budget left to share the noise"
_NOT_A_MEMBER = "it was not in the sum that had to be repeated"


def shared_total(cohort: Cohort, name: str, size: int, model: Arrays) -> tuple[np.ndarray, float] | None:
    """The sum and its noise's deviation; None if too few sites can pay for it.

    A sum that was cut short is repeated with the same members. If one of them is gone, a step of training
    is paid for anew, the test counts are given up, and any other statistic waits.
    """
    if len(cohort) < LEAST_COHORT:
        raise RunError(f"noise = 'shared' needs {LEAST_COHORT} sites or more, and the run has {len(cohort)}.")
    spare = math.floor(round(cohort.job.settings.get("noise_dropouts", NOISE_DROPOUTS) * len(cohort), 9))
    least = max(len(cohort) - spare, LEAST_COHORT)

    def attempt() -> tuple[np.ndarray, float] | None:
        faults: dict[str, str] = {}
        number = 0
        while True:
            request = MeasureShared(name=name, size=size, model=model, least=least, attempt=number)
            try:
                with suppress(StartAgainError):
                    return _SharedSum(cohort, request, faults).noisy_total()
            except _UnrepeatableError:
                if name == TEST_COUNTS:
                    return None
                if name != TRAINING:
                    raise
                number += 1

    return cohort.attendance.insist(attempt)


class _UnrepeatableError(ShortfallError):
    """Shares have left for a sum whose members are not all here."""


class _SharedSum(SecureSum):
    def __init__(self, cohort: Cohort, request: MeasureShared, faults: dict[str, str]) -> None:
        super().__init__(cohort, request, faults)
        self._name, self._least = request.name, request.least
        self._scales: dict[str, float] = {}
        self._is_repeat = False

    def noisy_total(self) -> tuple[np.ndarray, float] | None:
        if not (sums := self.total()):
            return None
        scale = math.fsum(self._scales[site] for site in self.counted) / len(self.counted)
        return sums["total"] / scale, SHARE_DEVIATION * math.sqrt(len(self.counted)) / scale

    def _admit(self, replies: dict[str, Keys]) -> dict[str, Keys]:
        self._scales = {site: own.scale for site, own in replies.items() if own.scale and own.tag}
        self._faults |= dict.fromkeys(replies.keys() - self._scales.keys(), "it sent no share of the noise")
        replies = {site: replies[site] for site in self._scales}
        if len(replies) + len(self._faults) < self._least:
            for site in (*replies, *self._faults):
                self._cohort.attendance.spent.setdefault(site, _TOO_FEW_CAN_PAY)
            self._faults.clear()
            return {}
        self._require_quorum()
        self._require_least(len(replies))
        earlier = {frozenset(own.members) for own in replies.values() if own.members}
        if not earlier:
            return replies
        for members in earlier:
            willing = {
                site: own
                for site, own in replies.items()
                if own.tag in members and set(own.members or members) == members
            }
            if len(willing) == len(members):
                self._faults |= dict.fromkeys(replies.keys() - willing.keys(), _NOT_A_MEMBER)
                self._is_repeat = True
                return willing
        raise _UnrepeatableError(
            f"The sum '{self._name}' was cut short, and shared noise lets only the same sites repeat it. "
            "Bring them back, or start a new run.",
            self._faults,
        )

    def _require_present(self, present: Collection[int]) -> None:
        super()._require_present(present)
        self._require_least(len(present))
        if self._is_repeat and len(present) < len(self._sites):
            for place in set(range(len(self._sites))) - set(present):
                self._faults.setdefault(self._sites[place], "it left the sum")
            raise StartAgainError

    def _require_least(self, sites: int) -> None:
        if sites < self._least:
            self._cohort.attendance.absent |= self._faults
            raise ShortfallError(
                f"{sites} of the {len(self._cohort)} sites can take part; the shared noise needs "
                f"{self._least} (the setting noise_dropouts).",
                self._faults,
            )
