"""What the coordinator knows of a run at this moment, for another thread to read."""

import math
import time
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from ..common.progress import RoundLog, SiteStatus, Status
from ..protocol.private import Account
from ..strategies.cohort.cohort import Cohort
from ..strategies.cohort.quorum import Attendance
from .transport.grid import ResidentGrid

_SECONDS_BETWEEN_ACCOUNTS = 2.0


@dataclass
class LiveStatus:
    """It holds the run's own objects, and only ever copies from them.

    Attributes:
        grid: None for a grid that cannot say who is online without a call; all sites then seem to be.
        cohort: The run's sites, once they are settled.
        enlisting: Who has answered so far, until then.
    """

    grid: ResidentGrid | None = None
    invited: Collection[str] = ()
    rounds: Sequence[RoundLog] = ()
    cohort: Cohort | None = None
    left_out: Mapping[str, str] = field(default_factory=dict)
    enlisting: Attendance | None = field(default=None, kw_only=True)
    _epsilons: dict[str, float] = field(default_factory=dict)
    _asked: float = -math.inf

    def ask_for_epsilon(self) -> None:
        """In the run's own thread, between rounds. The answers come from the ledgers, and cost nothing."""
        cohort = self.cohort
        if cohort and cohort.job.private and time.monotonic() - self._asked >= _SECONDS_BETWEEN_ACCOUNTS:
            present = cohort.only(set(cohort.members.values()) - cohort.attendance.absent.keys())
            answers, faults = present.try_ask(Account())
            cohort.attendance.absent |= faults
            self._epsilons |= {site: spent.epsilon for site, spent in answers.items()}
            self._asked = time.monotonic()

    def status(self) -> Status:
        """Every site that is invited, online or in the run."""
        members, faults, sizes, stalled = set[str](), dict(self.left_out), {}, False
        if cohort := self.cohort:
            attendance, members, sizes = cohort.attendance, set(cohort.members.values()), cohort.sizes
            faults |= attendance.spent | attendance.absent
            stalled = attendance.sites - len(attendance.absent) < attendance.quorum
        elif enlisting := self.enlisting:
            faults |= enlisting.absent | enlisting.pending
            # To wait for an approval is a usual start.
            lost = faults.keys() - enlisting.pending.copy().keys()
            stalled = enlisting.sites - len(lost) < enlisting.quorum
        online = self.grid.online() if self.grid else members
        traffic = dict(self.grid.traffic) if self.grid else {}
        invited = set(self.invited)

        def absence(name: str) -> str:
            return "it was not there at the start" if name in invited else "this run does not include it"

        sites = [
            SiteStatus(
                name,
                online=name in online,
                fault=faults.get(name, "" if not members or name in members else absence(name)),
                records=sizes.get(name) or None,
                epsilon=self._epsilons.get(name),
                bytes_sent=traffic[name].from_site if name in traffic else None,
                bytes_received=traffic[name].to_site if name in traffic else None,
            )
            for name in sorted({*invited, *online, *members})
        ]
        return Status(sites, list(self.rounds), stalled)
