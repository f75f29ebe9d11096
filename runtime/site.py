"""A site's data, policy and ledger, and the trainer that they give for a job."""

import hashlib
import json
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from flwr.app import Message

from ..clients.agent.kept_replies import answer_once
from ..clients.agent.masking import Masker
from ..clients.trainers.trainer import SiteHalf
from ..common.errors import InputError, RefusalError
from ..common.files import cache_folder
from ..common.progress import Progress
from ..datasets.records import Records
from ..privacy.guard import Guard
from ..privacy.ledger import Ledger
from ..privacy.policy import Policy
from ..privacy.randomness import SecretRandom
from ..protocol.payloads import Reply, Request, Summable
from ..protocol.run_settings import Job, RunSettings
from .recipe import Recipe

log = logging.getLogger(__name__)

_BAD_POLICY = "its policy or ledger cannot be used; its own log says why"


class Site:
    """The trainer is only a cache: all that must outlast a restart is in the state folder.

    Args:
        data: A path, or records that a simulation has already prepared.
        assignments: The site's own `KEY=VALUE` settings for reading its files.
        state: The folder of the policy, the ledger and caches; None for a site in a simulation.
        policy: In place of the state folder's.
        noise_seed: Makes the noise repeatable, and so worthless as protection. For simulations only.
        kit: The file of the site's kit, with which it signs its part in secure sums.
    """

    def __init__(
        self,
        name: str,
        data: Path | Records,
        assignments: list[str] | None = None,
        *,
        state: Path | None = None,
        policy: Policy | None = None,
        noise_seed: int | None = None,
        progress: Progress | None = None,
        kit: Path | None = None,
    ) -> None:
        self.name = name
        self.masker = Masker(kit)
        self.min_cohort = 0
        self.ledger = Ledger(state)
        self._data = data
        self._assignments = assignments or []
        self._state = state
        self._policy = policy
        self._random = SecretRandom() if noise_seed is None else SecretRandom.repeatable(noise_seed)
        self._progress = progress or Progress()
        self._run: tuple[str, str, dict[str, Any]] | None = None
        self._trainer: SiteHalf | None = None
        self._guard: Guard | None = None
        self._name = ""

    def policy(self) -> Policy:
        """The policy as it is now."""
        with _private_cause(_BAD_POLICY):
            return self._policy or Policy.load(self._state)

    def trainer(self, recipe: Recipe[Any], job: Job) -> SiteHalf:
        """The trainer for a job. The files and the policy are read afresh for each run."""
        run = job.run, job.recipe, job.settings
        if self._trainer is None or self._run != run:
            self._run, self._trainer, self._guard = run, None, None
            self._name = hashlib.sha256(json.dumps(run, sort_keys=True).encode()).hexdigest()[:16]
            self._trainer = self._new_trainer(recipe, job)
            self._trainer.state = self._state
        if job.classes:
            self._trainer.align(job.classes, job.features)
        return self._trainer

    def answer(self, request: Request[Any], message: Message, handler: Callable[[Any], Reply]) -> Reply:
        """What the trainer's `handler` answers. A reply that costs privacy is paid for only once."""
        if self._guard and self._state and isinstance(request, Summable):
            return answer_once(self._state, self._name, request, message, handler)
        return handler(request)

    def epsilon(self) -> float | None:
        """What the current run has cost so far, if it has differential privacy."""
        return self._guard.spent()[0] if self._guard else None

    def _new_trainer(self, recipe: Recipe[Any], job: Job) -> SiteHalf:
        policy = self.policy()
        policy.allow(recipe.name)
        if job.settings.keys() & recipe.own_settings():
            raise RefusalError("a run may not set what is the site's own, such as a file's name")
        with _private_cause("the run's settings, or the site's own --set, are not valid there"):
            settings = recipe.with_reading(job.settings, self._assignments)
        with _private_cause(_BAD_POLICY):
            self.min_cohort = policy.min_cohort
            if terms := policy.terms(settings):
                self._guard = Guard(
                    self.ledger, policy, terms, self._random, run=self._name, recipe=recipe.name
                )
        records = self._data if isinstance(self._data, Records) else self._read(recipe, self._data, settings)
        if len(records) < policy.min_records:
            raise RefusalError(f"its policy demands {policy.min_records} records, and it has fewer")
        if self._guard:
            return recipe.private_trainer(self.name, records, settings, self._guard)
        with _private_cause("it cannot run this recipe; its own log says why"):
            self.ledger.note_unprotected(run=self._name, recipe=recipe.name)
            return recipe.trainer(self.name, records, settings)

    def _read(self, recipe: Recipe[Any], path: Path, settings: RunSettings) -> Records:
        with _private_cause("its data cannot be read for this recipe; its own log says why"):
            records = recipe.load(path, settings)
            records = recipe.prepare(
                records, settings, cache=self._state or cache_folder(), progress=self._progress
            )
        for item in records.skipped:
            log.warning("Skipped %s: %s", item.path, item.reason)
        log.info("Joining a run of %s with %s records.", recipe.name, f"{len(records):,}")
        return records


@contextmanager
def _private_cause(reason: str) -> Iterator[None]:
    """Keep an error that may name a file in the site's log, and refuse with a reason that names none."""
    try:
        yield
    except InputError as error:
        log.error("%s", error)
        raise RefusalError(reason) from error
