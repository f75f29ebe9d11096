"""Spreads a simulation's sites over the cores, once their answers have proved slow enough."""

import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from flwr.app import Message
from flwr.serverapp import Grid

from ...common.cores import CORES_VARIABLE, budget
from ...common.cores.worker import Answer, Worker
from ...common.errors import VitalfedError
from ...common.tasks import Task, working
from ...datasets.records import Records
from ...privacy.policy import Policy
from ...server.transport.local_grid import LocalGrid
from ..apps import answer_together, may_answer_together, responders, simulated_sites
from ..recipe import Recipe

# A quicker answer costs about as much to pass between processes as to make.
LEAST_PACE = 0.001
_IMPORT_SECONDS = 5.0

Letters = Mapping[str, Message]


@contextmanager
def spread_grid(
    recipe: Recipe[Any], seed: int, shares: Mapping[str, Records], policies: Mapping[str, Policy]
) -> Iterator[Grid]:
    """The sites of `local_grid`, with the same answers, on all cores."""
    sites = simulated_sites(seed, shares, policies)
    answers = responders(recipe, sites)
    workers = SiteWorkers(
        answers,
        {name: len(share) for name, share in shares.items()},
        together=lambda letters: answer_together(recipe, sites, letters),
        must_stay=lambda letters: may_answer_together(recipe, sites, letters),
    )
    try:
        with budget.one_thread():
            yield LocalGrid(answers, shortcut=workers.answer)
    finally:
        workers.close()


class SiteWorkers:
    """A site that moves to a worker stays there, with its trainer, its ledger and its source of noise.

    Args:
        sizes: By which the sites are shared out evenly.
        together: Answers for several sites at once, which it can only while all are in this process.
        must_stay: Whether it may yet do so.
    """

    def __init__(
        self,
        sites: Mapping[str, Callable[[Message], Message]],
        sizes: Mapping[str, int],
        *,
        together: Callable[[Letters], Letters] = lambda letters: {},
        must_stay: Callable[[Letters], bool] = lambda letters: False,
    ) -> None:
        self._sites, self._sizes, self._together, self._must_stay = sites, sizes, together, must_stay
        self._homes: dict[Worker[tuple[str, Message], Message], list[str]] = {}
        self._seconds, self._answered, self._tried = 0.0, 0, False

    def answer(self, letters: Letters) -> dict[str, Message]:
        """Each site's reply."""
        replies = {} if self._homes else dict(self._together(letters))
        with working("Sites that have answered", total=len(letters)) as task:
            task.advance(len(replies))
            for name, message in letters.items():
                if name in replies:
                    continue
                first = len(letters) - len(replies) > 1 and self._is_time(letters) and self._start()
                if self._homes:
                    rest = {site: own for site, own in letters.items() if site not in replies}
                    return replies | self._in_workers(rest, task, first=first)
                began, modules = time.thread_time(), len(sys.modules)
                replies[name] = self._here((name, message))
                importing = _IMPORT_SECONDS * (len(sys.modules) > modules)
                self._seconds += max(0.0, time.thread_time() - began - importing)
                self._answered += 1
                task.advance()
        return replies

    def close(self) -> None:
        """End the workers."""
        while self._homes:
            self._homes.popitem()[0].close()

    def _here(self, letter: tuple[str, Message]) -> Message:
        with budget.one_thread():
            return self._sites[letter[0]](letter[1])

    def _is_time(self, letters: Letters) -> bool:
        slow = self._seconds >= max(budget.WORTH_SECONDS / 2, self._answered * LEAST_PACE)
        if not slow or self._tried:
            return False
        if self._must_stay(letters):  # Asking takes a while, so the count starts anew.
            self._seconds, self._answered = 0.0, 0
            return False
        return True

    def _start(self) -> bool:
        """With few sites each gets a process: three sites in two would leave a core idle half the time."""
        self._tried, cores, sites = True, budget.usable_cores(), len(self._sites)
        count = budget.affordable_workers(sites if 1 < cores < sites < 2 * cores else min(cores, sites))
        if count < 2:
            return False
        groups, loads = [list[str]() for _ in range(count)], [0] * count
        for name in sorted(self._sites, key=lambda name: -self._sizes[name]):
            groups[lightest := loads.index(min(loads))].append(name)
            loads[lightest] += self._sizes[name] + 1
        try:
            for group in groups[1:]:
                self._homes[Worker(self._here)] = group
        except OSError:
            self.close()
        return True

    def _in_workers(self, letters: Letters, task: Task, *, first: bool) -> dict[str, Message]:
        """After the `first` letters, this process no longer has the state of a site that moved."""
        asked = {worker: [name for name in own if name in letters] for worker, own in self._homes.items()}
        away = {name for own in asked.values() for name in own}
        for worker, own in asked.items():
            worker.ask([(name, letters[name]) for name in own])
        found: dict[str, Answer[Message] | None] = {}
        for name in (name for name in letters if name not in away):
            found[name] = Answer(self._here((name, letters[name])))
            task.advance()
        for worker, own in asked.items():
            answers = worker.answers()
            if first and (worker.closed or not all(one and not one.value.has_error() for one in answers)):
                worker.close()
                del self._homes[worker]
                answers = [Answer(self._here((name, letters[name]))) for name in own]
            found.update(zip(own, answers, strict=True))
            task.advance(len(own))
        replies = {}
        for name in letters:
            if (answer := found[name]) is None:
                raise WorkerError(
                    f"The process that simulated {name} ended before its time, perhaps for lack of memory. "
                    f"To simulate in one process, set {CORES_VARIABLE}=1."
                )
            replies[name] = answer.take()
        return replies


class WorkerError(VitalfedError):
    """No `RunError`, for which a comparison would be left out, and the figures would differ."""
