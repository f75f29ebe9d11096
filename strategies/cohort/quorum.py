"""Who is missing from a run, and whether it can go on without them."""

import logging
import time
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import TypeVar

from ...common.errors import ApprovalError, RunError
from ...protocol.masking import RESTARTED

log = logging.getLogger(__name__)

T = TypeVar("T")

OFFLINE = "it is offline"
LATE = "it did not reply within round_timeout"
# Agents of every release say this, and keep the name of the setting to themselves.
_BAD_SETTINGS = "the run's settings, or the site's own --set, are not valid there"

_MAY_BE_OLDER = (
    "The site's log names the setting. An agent of the first release knows neither `describe`, `validate` "
    "nor later settings such as model=logistic: if it is one, upgrade it."
)
_LONGEST_PAUSE = 5.0
# Each asking is a line in two audit logs, and a person may take hours.
_LONGEST_PAUSE_FOR_APPROVAL = 30.0


class ShortfallError(RunError):
    """Too few sites answered. The message lists the faults, with like ones on one line.

    Attributes:
        may_pass: Whether waiting could help.
    """

    def __init__(self, heading: str, faults: Mapping[str, str]) -> None:
        sites: dict[str, list[str]] = {}
        for site, reason in faults.items():
            sites.setdefault(reason.rstrip("."), []).append(site)
        lines = (f"  {listed(own)}: {_explained(why)}" for why, own in sites.items())
        super().__init__("\n".join([heading, *lines]))
        self.may_pass = any(reason in (OFFLINE, LATE, RESTARTED) for reason in sites)


class _PendingError(ShortfallError):
    """The run could go on, but some sites have yet to allow it."""


def listed(names: Collection[str]) -> str:
    """Up to ten names, and how many more there are."""
    return ", ".join(list(names)[:10]) + (f" and {len(names) - 10} more" if len(names) > 10 else "")


def _explained(fault: str) -> str:
    return f"{fault}. {_MAY_BE_OLDER}" if _BAD_SETTINGS in fault else f"{fault}."


@dataclass
class Attendance:
    """One for the whole run, so that a small group of its sites has no quorum of its own.

    Attributes:
        wait: Seconds to wait for a quorum.
        approval_wait: Seconds to wait for a site to allow the run, whether or not the quorum needs it.
        pending: Sites whose approval is being waited for, and what they said.
        spent: Sites that have declined something for lack of privacy budget, and what they said. That
            is no fault, and they count as present.
        absent: Sites that failed the last request put to them, and why.
        dropped: The same for any request so far.
    """

    sites: int
    quorum: int
    wait: float = 0.0
    spent: dict[str, str] = field(default_factory=dict)
    absent: dict[str, str] = field(default_factory=dict)
    dropped: dict[str, str] = field(default_factory=dict)
    approval_wait: float = field(default=0.0, kw_only=True)
    pending: dict[str, str] = field(default_factory=dict, kw_only=True)
    _pending_since: dict[str, float] = field(default_factory=dict, kw_only=True)
    _this_round: set[str] = field(default_factory=set)
    _last_round: set[str] = field(default_factory=set)

    def require(self, asked: Collection[str], faults: Mapping[str, str]) -> None:
        """Raise `ShortfallError` if these faults, among the sites `asked`, leave the run under quorum.

        It is raised too while an approval may still come.
        """
        missing = {site: why for site, why in self.absent.items() if site not in asked} | dict(faults)
        now, since = time.monotonic(), self._pending_since
        self.pending.clear()
        for site, why in faults.items():
            if (
                why.startswith(ApprovalError.opening)
                and now - since.setdefault(site, now) < self.approval_wait
            ):
                self.pending[site] = why
                del missing[site]
        if faults and (present := self.sites - len(missing)) < self.quorum:
            raise ShortfallError(
                f"{present} of the {self.sites} sites can take part; the run needs {self.quorum}.", missing
            )
        if self.pending:
            raise _PendingError(f"Waiting for approval at {listed(self.pending)}.", self.pending)

    def note(self, asked: Collection[str], faults: Mapping[str, str]) -> None:
        """The run goes on without the answers that `faults` explains."""
        for site in faults.keys() - self._this_round - self._last_round:
            log.warning("The run goes on without %s: %s", site, _explained(faults[site]))
        self.absent = {site: why for site, why in self.absent.items() if site not in asked} | dict(faults)
        self.dropped |= faults
        self._pending_since = {
            site: since for site, since in self._pending_since.items() if site in self.absent
        }
        self._this_round |= faults.keys()

    def end_round(self) -> int:
        """How many sites took full part in the round that is now over."""
        self._last_round, self._this_round = self._this_round, set()
        return self.sites - len(self._last_round | self.spent.keys())

    def insist(self, attempt: Callable[[], T]) -> T:
        """Try again while it falls short for a cause that may pass, until the wait for that is over."""
        deadline, pause, began, said = None, 0.1, time.monotonic(), ""
        while True:
            try:
                return attempt()
            except _PendingError as error:
                if said != (said := str(error)):
                    log.warning(
                        "%s\nWaiting up to %g s (the setting round_timeout).", said, self.approval_wait
                    )
                deadline = None
                time.sleep(min(0.2 + (time.monotonic() - began) / 10, _LONGEST_PAUSE_FOR_APPROVAL))
                continue
            except ShortfallError as error:
                if not (error.may_pass and self.wait) or (deadline and time.monotonic() >= deadline):
                    raise
                if deadline is None:
                    deadline = time.monotonic() + self.wait
                    log.warning("%s\nWaiting up to %g s (the setting quorum_wait).", error, self.wait)
            time.sleep(pause := min(1.5 * pause, _LONGEST_PAUSE, self.wait))
