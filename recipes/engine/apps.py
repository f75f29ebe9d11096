"""A recipe as Flower's two apps. Every runtime runs these."""

import logging
from collections.abc import Callable, Mapping
from functools import lru_cache, partial
from typing import Any

from flwr.app import Context, Error, Message, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp

from ...common import flower
from ...common.errors import BudgetError, PayloadError, RefusalError
from ...common.methods.general import Describe, Evaluate, Train
from ...common.methods.masking import START_KEY, Start
from ...common.methods.private import Account, Measure
from ...common.payloads import Request, Summable
from ...common.run_settings import JOB_KEY, Job
from ...server.coordinator import Outcome
from .recipe import Recipe
from .site import Site

log = logging.getLogger(__name__)

_FEWEST_TOGETHER = 16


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
        job = _job(message)
        trainer = site.trainer(recipe, job, context.run_id)
        steps = site.masker.handlers()
        if (handler := steps.get(kind) or trainer.handlers().get(kind)) is None:
            raise RefusalError("it does not answer this request under the run's privacy settings")
        request = kind.read(message.content)
        if not job.masked or kind in (Describe, Account, *steps):
            return Message(handler(request).content(), reply_to=message)
        if not isinstance(request, Summable) or START_KEY not in message.content:
            raise RefusalError("in this run it answers only within a secure sum")
        start = Start.model_validate_json(str(message.content[START_KEY]["json"]))
        keys = site.masker.begin(
            start, request, handler(request), largest=job.largest, min_cohort=site.min_cohort
        )
        return Message(keys.content(), reply_to=message)

    app = ClientApp()
    kinds: tuple[type[Request[Any]], ...] = (
        Describe,
        Evaluate,
        Measure,
        Account,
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

    def __init__(self, site: Site, recipes: Mapping[str, Recipe[Any]]) -> None:
        self._node = flower.node_id(site.name)
        self._apps = {name: client_app(recipe, site) for name, recipe in recipes.items()}

    def __call__(self, message: Message) -> Message:
        try:
            if (app := self._apps.get(_job(message).recipe)) is None:
                raise RefusalError("it does not have this recipe; upgrade vitalfed there")
            context = Context(message.metadata.run_id, self._node, {}, RecordDict(), {})
            return app(message, context)
        except BudgetError as error:
            log.info("Declined a request: %s.", error)
            return Message(Error(error.code, str(error)), reply_to=message)
        except (RefusalError, PayloadError) as error:
            reason = str(error)
            log.info("Declined a request: %s.", reason)
        except Exception as error:
            reason = f"it failed with {type(error).__name__}; its own log has the details"
            log.exception("A request failed.")
        return Message(Error(0, reason), reply_to=message)


def answer_together(
    recipe: Recipe[Any], sites: Mapping[str, Site], messages: Mapping[str, Message]
) -> dict[str, Message]:
    """Let trainers answer at once, where many simulated sites got the very same training request."""
    kinds = {kind.message_type: kind for kind in recipe.requests if issubclass(kind, Train)}
    if len(messages) < _FEWEST_TOGETHER or len({id(message.content) for message in messages.values()}) > 1:
        return {}
    first = next(iter(messages.values()))
    job = _job(first)
    if (kind := kinds.get(first.metadata.message_type)) is None or job.masked:
        return {}
    trainers = [sites[name].trainer(recipe, job, first.metadata.run_id) for name in messages]
    replies = trainers[0].answer_together(trainers, kind.read(first.content))
    return {
        name: Message(reply.content(), reply_to=message)
        for (name, message), reply in zip(messages.items(), replies, strict=True)
        if reply is not None
    }


def _job(message: Message) -> Job:
    try:
        return _parse_job(str(message.content[JOB_KEY]["json"]))
    except (KeyError, ValueError) as error:
        raise PayloadError("the request names no job") from error


_parse_job = lru_cache(maxsize=4)(Job.model_validate_json)
