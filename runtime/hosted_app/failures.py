"""Which sites failed an app's requests, and whether that makes the run a failure."""

import logging
from collections.abc import Collection, Mapping

from ...strategies.cohort.quorum import ShortfallError, listed

log = logging.getLogger(__name__)

_MOST_IN_A_ROW = 10


class Failures:
    """Flower's strategies go on whatever the replies, so the app's own end says little.

    Args:
        sites: How many the run has.
    """

    def __init__(self, sites: int) -> None:
        self._several = min(sites, 2)
        self._last: dict[str, dict[str, str]] = {}
        self._answered: set[str] = set()
        self._first: ShortfallError | None = None
        self._in_a_row = 0

    def note(self, kind: str, good: Collection[str], faults: Mapping[str, str], *, spent: bool) -> None:
        """Take one exchange's outcome. A fault is logged when it is new.

        Args:
            kind: The type of its messages.
            spent: Whether a site lacked only privacy budget, which is how a private run may end.

        Raises:
            ShortfallError: So many have failed in a row that the run is to stop.
        """
        last, news = self._last.setdefault(kind, {}), dict[str, list[str]]()
        for site, reason in sorted(faults.items()):
            if last.get(site) != reason:
                news.setdefault(reason, []).append(site)
        for reason, sites in news.items():
            log.warning("No answer to `%s` from %s: %s.", kind, listed(sites), reason)
        last |= faults
        for site in good:
            last.pop(site, None)
        if good:
            self._answered.add(kind)
            self._in_a_row = 0
        elif len(faults) >= self._several and not spent:
            self._first = self._first or _failure(f"Every reply to one `{kind}` exchange failed.", faults)
            self._in_a_row += 1
            if self._in_a_row >= _MOST_IN_A_ROW:
                raise _failure(
                    f"Every reply failed {_MOST_IN_A_ROW} times in a row; the app was stopped.", faults
                )

    def verdict(self) -> ShortfallError | None:
        """Why the run has failed, if it has."""
        for kind, faults in self._last.items():
            if faults and kind not in self._answered:
                return _failure(f"Every reply to `{kind}` failed.", faults)
        return self._first


def _failure(heading: str, faults: Mapping[str, str]) -> ShortfallError:
    return ShortfallError(heading, dict(sorted(faults.items())))
