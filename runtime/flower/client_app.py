"""The `ClientApp` for a stock SuperNode or Flower's Ray engine. It remembers nothing between messages."""

import json
import logging
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from flwr.app import ConfigRecord, Context, Error, Message, RecordDict
from flwr.clientapp import ClientApp

from ...clients.agent.audit import SiteAudit
from ...clients.agent.state_folder import claim_state, find_state
from ...common.errors import InputError
from ...privacy.policy import policy_in_force
from ...protocol import flower
from ..apps import Responder
from ..recipe import Recipe
from ..site import Site

log = logging.getLogger(__name__)

# In a simulation's own processes, the folder through which they get their order and their sites.
SIMULATION = "VITALFED_SIMULATION"
PARTITION = "query.partition"
_SUM = "vitalfed-sum"
_MOST_SITES = 256


def node_file(partition: int) -> Path:
    """What stands in for a simulated node's `--node-config`."""
    return Path(os.environ[SIMULATION]) / f"node-{partition}.json"


class NodeApp(ClientApp):
    """Recipes bring their own message types, so all of them go one way."""

    def __init__(self, recipes: Mapping[str, Recipe[Any]]) -> None:
        super().__init__()
        self._recipes = recipes
        self._sites: dict[tuple[str, ...], tuple[Site, Responder, SiteAudit]] = {}

    def __call__(self, message: Message, context: Context) -> Message:
        config = dict(context.node_config)
        if SIMULATION in os.environ:
            if message.metadata.message_type == PARTITION:
                return Message(RecordDict({"config": ConfigRecord({**config})}), reply_to=message)
            config = json.loads(node_file(int(config["partition-id"])).read_text(encoding="utf-8"))
        if "data" not in config:
            return Message(Error(0, "its --node-config has no data"), reply_to=message)
        config.setdefault("site", f"node-{context.node_id}")
        if len(self._sites) > _MOST_SITES:
            del self._sites[next(iter(self._sites))]
        own = tuple(str(config.get(key, "")) for key in ("site", "data", "state", "set"))
        try:
            site, responder, audit = self._sites[own] = self._sites.get(own) or self._site(*own)
        except InputError as error:
            log.error("%s", error)
            return Message(Error(0, "its policy cannot be used; its own log says why"), reply_to=message)

        site.masker.restore(str(context.state[_SUM]["json"]) if _SUM in context.state else "")
        size = len(flower.encode(message))
        try:
            reply = flower.decode(audit.release(message, size, responder(message)))
        finally:
            site.ledger.close()
        context.state[_SUM] = ConfigRecord({"json": site.masker.snapshot()})
        return Message(reply.error if reply.has_error() else reply.content, reply_to=message)

    def _site(self, name: str, data: str, state: str, assignments: str) -> tuple[Site, Responder, SiteAudit]:
        if SIMULATION in os.environ:
            folder = Path(state)
        else:
            folder = find_state(Path(data), Path(state) if state else None, site=name)
            log.info("%s", policy_in_force(folder))
            claim_state(folder, Path(data), site=name)
        site = Site(name, Path(data), [own for own in assignments.split(";") if own], state=folder)
        return site, Responder(site, self._recipes), SiteAudit(folder, name, site.epsilon, site.last_policy)
