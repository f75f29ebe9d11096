"""A site's data, policy and ledger, and the trainer that they give for a job."""

import hashlib
import json
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from flwr.app import Message

from ..clients.agent.approvals import require_approval
from ..clients.agent.gate import text
from ..clients.agent.gate.gate import DECLINED, Gate
from ..clients.agent.gate.groups import least_split, with_safe_splits
from ..clients.agent.gate.names import Names
from ..clients.agent.kept_replies import answer_once
from ..clients.agent.masking import Masker
from ..clients.trainers.profile import Describer, profile
from ..clients.trainers.scorer import Scorer
from ..clients.trainers.trainer import Handlers, SiteHalf
from ..common.errors import InputError, PayloadError, RefusalError
from ..common.files import cache_folder
from ..common.metrics import BY_SUBJECT, TEST
from ..common.progress import Progress
from ..datasets.columns.site_rules import EACH_ROW, SiteRules
from ..datasets.records import Records
from ..datasets.summaries import SummaryKind
from ..privacy.guard import Guard, ScoringGuard
from ..privacy.ledger import Ledger
from ..privacy.policy import Policy, PolicyFile, Terms
from ..privacy.randomness import SecretRandom
from ..protocol.general import Describe, Description
from ..protocol.link import pins
from ..protocol.masking import Keys, Start, digest_of
from ..protocol.payloads import Reply, Request, Summable
from ..protocol.private import Measure, MeasureShared
from ..protocol.run_settings import Job, RunSettings
from ..protocol.settings.classifier import LEAST_COUNT
from ..protocol.study.handover import KeepModel, Receipt
from ..protocol.study.profile import Profile, SumUp
from .recipe import Recipe
from .site_data import SiteFiles
from .site_model import keep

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
        self.masker = Masker(kit, state)
        self.min_cohort = 0
        self.ledger = Ledger(state)
        self._data = (
            data
            if isinstance(data, Records)
            else SiteFiles(
                data, assignments or [], cache=state or cache_folder(), progress=progress or Progress()
            )
        )
        self._assignments = assignments or []
        self._state = state
        self._policy, self._policy_file = policy, PolicyFile(state)
        self._random = SecretRandom() if noise_seed is None else SecretRandom.repeatable(noise_seed)
        self._run: tuple[str, str, dict[str, Any], Policy] | None = None
        self._trainer: SiteHalf | None = None
        self._gate: Gate | None = None
        self._guard: Guard | None = None
        self._in_force: Policy | None = None
        self._name = ""
        self._summary: SummaryKind = ""
        self._min_count = LEAST_COUNT
        self._asked: tuple[Recipe[Any], Job] | None = None
        self._settings: RunSettings | None = None

    def policy(self) -> Policy:
        """The policy as it is now."""
        with _private_cause(_BAD_POLICY):
            self._in_force = None
            self._in_force = self._policy or self._policy_file.read()
        return self._in_force

    def last_policy(self) -> Policy | None:
        """The policy as it was when last read; None if it could not be."""
        return self._in_force

    def trainer(self, recipe: Recipe[Any], job: Job) -> SiteHalf:
        """The trainer for a job, under the policy as it is now.

        The files are read afresh for each run, and when the policy changes or some of them are withdrawn.
        """
        policy, names = self.policy(), Names(job.classes, job.features)
        run = job.run, job.recipe, job.settings, policy
        agreed = bool(job.classes or (job.describes and job.width))
        if (
            self._trainer is None
            or self._gate is None
            or self._run != run
            or (agreed and not self._gate.serves(names))
            or (isinstance(self._data, SiteFiles) and self._data.is_withdrawn())
        ):
            self._run, self._trainer, self._gate, self._guard = run, None, None, None
            self._name = hashlib.sha256(json.dumps(run[:3], sort_keys=True).encode()).hexdigest()[:16]
            self._asked = recipe, job
            with self._screened():
                self._trainer, self._gate = self._new_trainer(recipe, job, policy)
            self._trainer.state = self._state
        else:
            self._require_approval(job, self._guard.terms if self._guard else None, policy)
        if agreed:
            self._gate.align(self._trainer, names, private=self._guard is not None or job.describes)
        return self._trainer

    @property
    def answers_together(self) -> bool:
        """Whether its trainer would answer along with others in a simulation, or it has none yet."""
        return self._trainer is None or self._trainer.answers_together

    def handlers(self) -> Handlers:
        """The trainer's and, without differential privacy, the profile that any recipe's site gives."""
        if self._trainer is None:
            return {}
        shared: Handlers = {SumUp: self._profile} if self._summary and not self._guard else {}
        return self._trainer.handlers() | shared

    def _profile(self, request: SumUp) -> Profile:
        if self._trainer is None:
            raise RefusalError("it is in no run")
        return profile(self._trainer.profiled(), self._summary, request, min_count=self._min_count)

    def answer(self, request: Request[Any], message: Message, handler: Callable[[Any], Reply]) -> Reply:
        """What the trainer's `handler` answers, past the gate. A noisy reply is paid for only once."""
        if self._gate and self._trainer and not isinstance(request, Describe):
            self._gate.align_to_own(self._trainer, private=self._guard is not None)
        with self._screened():
            if self._guard and self._state and isinstance(request, Summable):
                reply = answer_once(self._state, self._name, request, message, handler)
            else:
                reply = handler(request)
        if isinstance(reply, Description) and self._state:
            reply = reply.model_copy(update={"keeps_model": True})
        return self.release(request, reply)

    def keep_model(self, recipe: Recipe[Any], job: Job, request: KeepModel) -> Receipt:
        """Store the final model of the current run."""
        if self._state is None or self._settings is None or not job.classes or job.describes:
            raise RefusalError("it has no state folder, or is in no run")
        with _private_cause("it cannot store the model; its own log says why"):
            keep(self._state, recipe, self._settings, job, request, name=self._name)
        return Receipt()

    def share(self, start: Start, request: MeasureShared, job: Job, measure: Callable[[Any], Any]) -> Keys:
        """Start a secure sum with this site's share of the noise, which is drawn and paid for only once.

        A site with pinned peers counts on no others, since the coordinator could have invented them.
        """
        policy, shares = self.policy(), self.masker.shares
        if self._guard is None or self._gate is None or self._trainer is None:
            raise RefusalError("this run has no shared noise")
        if request.least < policy.min_cohort:
            raise RefusalError(
                f"its policy shares noise among {policy.min_cohort} sites or more, and this run counts on "
                f"{request.least}; add sites, or lower noise_dropouts"
            )
        kept = digest_of([self._name, request]).hex()
        if shares.get(kept) is None:
            self._gate.align_to_own(self._trainer, private=True)
            known = len({self.name, *map(pins.site_of, policy.peers)}) if policy.peers else request.least
            asked = Measure(name=request.name, model=request.model, size=request.size)
            with self._screened():
                shares.put(kept, self._guard.share(lambda: measure(asked), sites=min(request.least, known)))
        return self.masker.begin_shared(start, request, kept, job=job, policy=policy)

    def release(self, request: Request[Any], reply: Reply) -> Reply:
        """A trainer's reply as the gate lets it leave."""
        if self._gate is None:
            raise RefusalError("it is in no run")
        if isinstance(reply, Description):
            reply = reply.model_copy(update={"summary": self._summary})
        return self._gate.release(request, reply)

    def answers(self) -> list[type[Request[Any]]]:
        """The requests that it answers in the current run."""
        return [*self.handlers(), KeepModel] if self._trainer else []

    def reason(self, reason: str) -> str:
        """A refusal's text as the gate lets it leave."""
        return self._gate.reason(reason) if self._gate else reason

    def epsilon(self) -> float | None:
        """What the current run has cost so far, if it has differential privacy."""
        return self._guard.spent()[0] if self._guard else None

    @contextmanager
    def _screened(self) -> Iterator[None]:
        """A third party's refusal leaves only if its words are its code's or the run's."""
        try:
            yield
        except (RefusalError, PayloadError) as error:
            if self._asked is None or text.is_own(type(self._asked[0])) or text.raised_by_own_code(error):
                raise
            recipe, job = self._asked
            said = (*text.written_in(type(recipe)), *text.texts([job.settings, job.classes, job.features]))
            if text.words([str(error)]) <= text.words(said):
                raise
            log.error("%s", error)
            raise RefusalError(DECLINED) from error

    def _require_approval(self, job: Job, terms: Terms | None, policy: Policy) -> None:
        if policy.approve:
            with _private_cause(_BAD_POLICY):
                require_approval(self._state, name=self._name, job=job, terms=terms, policy=policy)

    def _new_trainer(self, recipe: Recipe[Any], job: Job, policy: Policy) -> tuple[SiteHalf, Gate]:
        policy.allow(recipe.name)
        if job.settings.keys() & recipe.own_settings():
            raise RefusalError("a run may not set what is the site's own, such as a file's name")
        with _private_cause("the run's settings, or the site's own --set, are not valid there"):
            settings = recipe.with_reading(recipe.job_values(job), self._assignments)
        self.min_cohort, terms = policy.min_cohort, policy.terms(settings)
        self._require_approval(job, terms, policy)
        self._settings, frozen = settings, job.frozen_features
        if frozen is not None:
            # A private trainer splits by a hash, and so can hold out all. Another's parts are joined again.
            settings = settings.model_copy(update={"test_fraction": 1 if terms else 0})
        if terms:
            with _private_cause(_BAD_POLICY):
                self._guard = (Guard if frozen is None else ScoringGuard)(
                    self.ledger, policy, terms, self._random, run=self._name, recipe=recipe.name
                )
        wanted = "for this recipe" if frozen is None else "with the model's features"
        with _private_cause(f"its data cannot be read {wanted}; its own log says why"):
            data = self._data
            records, known = (
                (data, data)
                if isinstance(data, Records)
                else data.read(recipe, settings, policy, terms, frozen)
            )
        if len(records) < policy.min_records:
            raise RefusalError(f"its policy demands {policy.min_records} records, and it has fewer")
        if terms and terms.unit == "record" and policy.min_people > 1 and known.subject_count():
            raise RefusalError(
                f"its policy demands groups of {policy.min_people} people, and noise for a record does not "
                "hide a person; run with --set privacy_unit=person"
            )
        # Under differential privacy the noise hides small groups, and a rule that counts them would not.
        min_people = 1 if terms else policy.min_people
        self._gate = gate = _gate(recipe, known, settings, job, policy, min_people)
        least = min_people
        if isinstance(data, SiteFiles) and not data.is_prepared and recipe.sends_names:
            gate.choose_names(
                known,
                recipe.declared(settings, records),
                vouched=data.vouched,
                least=policy.min_people,
                guard=self._guard,
                agreed=bool(job.classes),
            )
            least = least_split(records, min_people)
        self._summary = summary_kind(recipe, records)
        self._min_count = max(getattr(settings, "min_count", 0), LEAST_COUNT)
        if job.describes and not self._summary:
            raise RefusalError("this recipe's records cannot be described")
        if self._guard and job.describes:
            from ..clients.trainers.private.profile import PrivateDescriber

            return PrivateDescriber(self.name, records, settings, self._guard, kind=self._summary), gate
        if self._guard:
            private = recipe.private_trainer(self.name, records, settings, self._guard)
            if recipe.sends_names and text.is_own(type(recipe)):
                gate.allow_derived(private)
            return private, gate
        run_names_people = isinstance(data, SiteFiles) and (known is not records or not data.vouched)
        with _private_cause("it cannot run this recipe; its own log says why"):
            self.ledger.note_unprotected(run=self._name, recipe=recipe.name)
            records = replace(records, min_people=min_people)
            trainer = (
                Describer(self.name, records)
                if job.describes
                else recipe.trainer(self.name, records, with_safe_splits(settings, records, least))
            )
        if isinstance(data, SiteFiles) and recipe.sends_names and run_names_people:
            nameless = replace(known, subjects=np.full(len(known), ""))
            gate.check_splits(trainer, known if data.vouched else nameless)
        if recipe.sends_names:
            gate.allow_derived(trainer)
        if frozen is not None:
            trainer = Scorer(trainer)
        gate.admit(trainer)
        return trainer, gate


def summary_kind(recipe: Recipe[Any], records: Records) -> SummaryKind:
    """What a site with these prepared records is described by."""
    if not recipe.sends_names:
        return ""
    is_table = records.x.shape[1:] == (len(records.features),)
    return "counts" if recipe.summary_kind == "features" and not is_table else recipe.summary_kind


def _gate(
    recipe: Recipe[Any], records: Records, settings: RunSettings, job: Job, policy: Policy, min_people: int
) -> Gate:
    predictors = (recipe.predictors(settings, simulated=simulated) for simulated in (False, True))
    said = {TEST, BY_SUBJECT, *text.texts([job.settings, *predictors]), *text.written_in(type(recipe))}
    return Gate(
        records,
        said=said,
        settings=json.dumps(job.settings, ensure_ascii=False),
        min_people=min_people,
        foreign=not text.is_own(type(recipe)),
        each_row=SiteRules(policy.person_column).each == EACH_ROW,
    )


@contextmanager
def _private_cause(reason: str) -> Iterator[None]:
    """Keep an error that may name a file in the site's log, and refuse with a reason that names none."""
    try:
        yield
    except InputError as error:
        log.error("%s", error)
        raise RefusalError(reason) from error
