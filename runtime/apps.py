"""A recipe as Flower's two apps. Every runtime runs these."""

import logging
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

from flwr.app import Context, Error, Message, RecordDict, UserConfig
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp

from ..clients.agent.plain_apps import PlainApps
from ..common import audit
from ..common.errors import ApprovalError, PayloadError, RefusalError
from ..common.seeds import derive_seed
from ..common.tasks import working
from ..common.version import VERSION, is_compatible
from ..datasets.records import Records
from ..privacy.ledger import Ledger
from ..privacy.policy import Policy
from ..protocol import flower
from ..protocol.flower_project import APP_PREFIX
from ..protocol.general import Describe, Evaluate, Train
from ..protocol.masking import START_KEY, Start
from ..protocol.payloads import Request, Summable
from ..protocol.private import Account, Measure, MeasureShared
from ..protocol.run_settings import Job
from ..protocol.study.handover import KeepModel
from ..protocol.study.profile import SumUp
from ..server.coordinator import Outcome
from ..server.transport.local_grid import LocalGrid
from .recipe import Recipe
from .site import Site

log = logging.getLogger(__name__)

# Gives each share a site, with its policy and, if they are to be kept, a place for the state folders.
Sites = Callable[[Mapping[str, Records], Mapping[str, Policy], Path | None], AbstractContextManager[Grid]]

_FEWEST_TOGETHER = 16
_IN_A_VALIDATION = (Describe, SumUp, Evaluate, Measure, MeasureShared, Account)
_DECLINED = "Declined a request: %s."


def server_app(conduct: Callable[[Grid], Outcome], done: Callable[[Outcome], None]) -> ServerApp:
    """The app that conducts one run and hands its outcome to `done`."""
    app = ServerApp()

    @app.main()
    def main(grid: Grid, context: Context) -> None:
        done(conduct(grid))

    return app


def client_app(recipe: Recipe[Any], site: Site) -> ClientApp:
    """The app that answers a recipe's requests from a site's data."""

    def handle(kind: type[Request[Any]], message: Message, context: Context) -> Message:
        job = Job.of(message)
        site.trainer(recipe, job)
        steps = site.masker.handlers()
        if job.frozen_features is not None and kind not in (*_IN_A_VALIDATION, *steps):
            raise RefusalError("in a validation it only scores the model")
        if kind is KeepModel:
            receipt = site.keep_model(recipe, job, KeepModel.read(message.content))
            return Message(receipt.content(), reply_to=message)
        handler = steps.get(kind) or site.handlers().get(Measure if kind is MeasureShared else kind)
        if handler is None:
            raise RefusalError("it does not answer this request under the run's privacy settings")
        request = kind.read(message.content)
        if kind in steps:
            return Message(request.reply_content(handler(request)), reply_to=message)
        if (not job.masked and kind is not MeasureShared) or kind in (Describe, Account):
            return Message(request.reply_content(site.answer(request, message, handler)), reply_to=message)
        if not isinstance(request, Summable) or START_KEY not in message.content:
            raise RefusalError("in this run it answers only within a secure sum")
        start = Start.model_validate_json(str(message.content[START_KEY]["json"]))
        if isinstance(request, MeasureShared):
            return Message(site.share(start, request, job, handler).content(), reply_to=message)
        reply = site.answer(request, message, handler)
        keys = site.masker.begin(start, request, reply, largest=job.largest, job=job, policy=site.policy())
        return Message(keys.content(), reply_to=message)

    app = ClientApp()
    kinds: tuple[type[Request[Any]], ...] = (
        Describe,
        Evaluate,
        Measure,
        MeasureShared,
        Account,
        SumUp,
        KeepModel,
        *site.masker.handlers(),
        *recipe.requests,
    )
    for kind in kinds:
        category, _, action = kind.message_type.partition(".")
        getattr(app, category)(action or "default")(partial(handle, kind))
    return app


class Responder:
    """Answers requests for a site, with the app of whichever installed recipe they name.

    A failure becomes an error reply that holds nothing of the site's data; the details stay in the
    site's log.
    """

    def __init__(
        self, site: Site, recipes: Mapping[str, Recipe[Any]], *, node_config: UserConfig | None = None
    ) -> None:
        self._site, self._recipes = site, recipes
        self._node = flower.node_id(site.name)
        self._apps: dict[str, ClientApp] = {}
        self._plain = PlainApps(self._node, site.policy, site.ledger, node_config or {}, note=self._note)

    def end_run(self) -> None:
        """End the process of a plain app, if there is one. Any thread may call this."""
        self._plain.end_run()

    def _note(self, event: str, **fields: Any) -> None:
        if state := self._site.ledger.state:
            audit.append(state, [audit.entry(event, site=self._site.name, **fields)])

    def _answer(self, message: Message) -> Message:
        job = Job.of(message)
        if not is_compatible(job.version):
            raise RefusalError(
                f"it has vitalfed {VERSION} and the coordinator {job.version}; upgrade the older"
            )
        if job.recipe.startswith(APP_PREFIX):
            return self._plain.answer(job, message)
        self._plain.end_run()
        if job.recipe not in self._apps:
            self._site.policy().allow(job.recipe)
            if job.recipe not in self._recipes:
                raise RefusalError("it does not have this recipe installed")
            self._apps[job.recipe] = client_app(self._recipes[job.recipe], self._site)
        return self._apps[job.recipe](
            message, Context(message.metadata.run_id, self._node, {}, RecordDict(), {})
        )

    def __call__(self, message: Message) -> Message:
        try:
            with working("Working out an answer" if self._site.ledger.state else ""):
                return self._answer(message)
        except (RefusalError, PayloadError) as error:
            code, reason = getattr(error, "code", 0), self._site.reason(str(error))
            log.log(logging.DEBUG if isinstance(error, ApprovalError) else logging.INFO, _DECLINED, error)
        except Exception as error:
            code, reason = 0, f"it failed with {type(error).__name__}; its own log has the details"
            log.exception("A request failed.")
        return Message(Error(code, reason), reply_to=message)


def local_grid(
    recipe: Recipe[Any],
    seed: int,
    shares: Mapping[str, Records],
    policies: Mapping[str, Policy],
    states: Path | None = None,
    *,
    keep_ledgers: bool = True,
) -> AbstractContextManager[Grid]:
    """Sites in this process, whose noise follows from the seed.

    Args:
        keep_ledgers: Whether the ledgers are written into `states`, or stay in memory.
    """
    sites = simulated_sites(seed, shares, policies, states)
    if not keep_ledgers:
        for site in sites.values():
            site.ledger = Ledger(None)
    return nullcontext(LocalGrid(responders(recipe, sites), shortcut=partial(answer_together, recipe, sites)))


def simulated_sites(
    seed: int, shares: Mapping[str, Records], policies: Mapping[str, Policy], states: Path | None = None
) -> dict[str, Site]:
    """A site for each share, whose noise follows from the seed."""
    return {
        name: Site(
            name,
            share,
            state=states and states / name,
            policy=policies.get(name),
            noise_seed=derive_seed(seed, "noise", name),
        )
        for name, share in shares.items()
    }


def responders(recipe: Recipe[Any], sites: Mapping[str, Site]) -> dict[str, Responder]:
    """What answers for each site, in runs of one recipe."""
    return {name: Responder(site, {recipe.name: recipe}) for name, site in sites.items()}


def may_answer_together(
    recipe: Recipe[Any], sites: Mapping[str, Site], messages: Mapping[str, Message]
) -> bool:
    """Whether `answer_together` may yet reply for any of the sites, going by the latest messages."""
    if len(sites) < _FEWEST_TOGETHER or Job.of(next(iter(messages.values()))).masked:
        return False
    kinds = {kind.message_type for kind in recipe.requests if issubclass(kind, Train)}
    if not kinds:
        return False
    # Which records a trainer has is settled only once it is asked to train.
    training = all(message.metadata.message_type in kinds for message in messages.values())
    return not training or any(site.answers_together for site in sites.values())


def answer_together(
    recipe: Recipe[Any], sites: Mapping[str, Site], messages: Mapping[str, Message]
) -> dict[str, Message]:
    """Let trainers answer at once, where many simulated sites got the very same training request."""
    kinds = {kind.message_type: kind for kind in recipe.requests if issubclass(kind, Train)}
    if len(messages) < _FEWEST_TOGETHER or len({id(message.content) for message in messages.values()}) > 1:
        return {}
    first = next(iter(messages.values()))
    job = Job.of(first)
    if (kind := kinds.get(first.metadata.message_type)) is None or job.masked:
        return {}
    trainers = [sites[name].trainer(recipe, job) for name in messages]
    request = kind.read(first.content)
    replies = trainers[0].answer_together(trainers, request)
    return {
        name: Message(request.reply_content(sites[name].release(request, reply)), reply_to=message)
        for (name, message), reply in zip(messages.items(), replies, strict=True)
        if reply is not None
    }
