"""A recipe as Flower's two apps. Every runtime runs these."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

from flwr.app import Context, Error, Message, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp

from ...clients.trainer import Trainer
from ...common import flower
from ...common.errors import InputError, PayloadError, RefusalError
from ...common.methods.general import Describe, Evaluate, Train
from ...common.payloads import Request
from ...common.run_settings import JOB_KEY, Job, RunSettings
from ...datasets.records import Records
from ...server.coordinator import Coordinator, Outcome
from .recipe import Recipe

log = logging.getLogger(__name__)

_FEWEST_TOGETHER = 16


def server_app(
    recipe: Recipe[Any], settings: RunSettings, coordinator: Coordinator, done: Callable[[Outcome], None]
) -> ServerApp:
    """The app that conducts one run and hands its outcome to `done`."""
    app = ServerApp()

    @app.main()
    def main(grid: Grid, context: Context) -> None:
        done(coordinator.conduct(recipe.method(settings), grid))

    return app


@dataclass
class Site:
    """A site's data, and the trainer of the run it is in. The trainer is only a cache.

    Attributes:
        data: A path, or records that a simulation has already read.
        assignments: The site's own `KEY=VALUE` settings for reading its files.
    """

    name: str
    data: Path | Records
    assignments: list[str] = field(default_factory=list)
    _run: tuple[int, str, dict[str, Any]] | None = None
    _trainer: Trainer | None = None

    def trainer(self, recipe: Recipe[Any], job: Job, run_id: int) -> Trainer:
        """The trainer for a job. Files are read afresh for each run."""
        if self._trainer is None or self._run != (run_id, job.recipe, job.settings):
            self._run, self._trainer = (run_id, job.recipe, job.settings), None
            try:
                settings = recipe.with_reading(job.settings, self.assignments)
            except InputError as error:
                log.error("%s", error)
                raise RefusalError(
                    "the run's settings, or the site's own --set, are not valid there"
                ) from error
            records = self.data if isinstance(self.data, Records) else self._read(recipe, self.data, settings)
            self._trainer = recipe.trainer(self.name, records, settings)
        if job.classes:
            self._trainer.align(job.classes, job.features)
        return self._trainer

    def _read(self, recipe: Recipe[Any], path: Path, settings: RunSettings) -> Records:
        try:
            records = recipe.load(path, settings)
        except InputError as error:
            log.error("%s", error)
            raise RefusalError("its data cannot be read for this recipe; its own log says why") from error
        for item in records.skipped:
            log.warning("Skipped %s: %s", item.path, item.reason)
        log.info("Joining a run of %s with %s records.", recipe.name, f"{len(records):,}")
        return records


def client_app(recipe: Recipe[Any], site: Site) -> ClientApp:
    """The app that answers a recipe's requests from a site's data."""

    def handle(kind: type[Request[Any]], message: Message, context: Context) -> Message:
        trainer = site.trainer(recipe, _job(message), context.run_id)
        request = kind.read(message.content)
        return Message(trainer.handlers()[kind](request).content(), reply_to=message)

    app = ClientApp()
    kinds: tuple[type[Request[Any]], ...] = (Describe, Evaluate, *recipe.requests)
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
    if (kind := kinds.get(first.metadata.message_type)) is None:
        return {}
    job = _job(first)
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
