"""Run a recipe on sites that read their own files, and keep every byte that they send."""

import csv
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from vitalfed.common.errors import InputError, RunError
from vitalfed.datasets import Records
from vitalfed.protocol import flower
from vitalfed.protocol.general import Description
from vitalfed.protocol.payloads import fields_of
from vitalfed.recipes import get_recipe
from vitalfed.runtime.apps import Responder
from vitalfed.runtime.site import Site
from vitalfed.server.coordinator import Coordinator
from vitalfed.server.transport.local_grid import LocalGrid

# Starts all text that belongs to one person. It is too long to turn up in random bytes.
MARK = "zqxjvkw"


def mark(kind, number):
    return f"{MARK}{kind}{chr(97 + number // 26 % 26)}{chr(97 + number % 26)}"


def write_table(path, rows):
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)
    return path


def visits(people, each=1, **columns):
    """Rows of a clinic's table. A further column is a function of the person's number, or None to drop it."""
    rng, rows = np.random.default_rng(0), []
    for person, visit in np.ndindex(people, each):
        row = {
            "patient_id": mark("id", person),
            "visit_id": f"v{person * each + visit}",
            "label": ("healthy", "ill")[person % 2],
            "age": round(rng.uniform(20, 90), 2),
            "pulse": round(rng.normal(70 + 10 * (person % 2), 5), 2),
        }
        row |= {name: make and make(person) for name, make in columns.items()}
        rows.append({name: value for name, value in row.items() if value is not None})
    return rows


def guest_of(people):
    """The other party of a vertical run on `visits`."""
    ids, labels = [mark("id", n) for n in range(people)], np.arange(people) % 2
    return Records.of(np.zeros((people, 1)), labels, classes=("a", "b"), ids=ids, features=["x"])


def write_intervals(path, seed):
    path.parent.mkdir(parents=True, exist_ok=True)
    np.savetxt(path, np.random.default_rng(seed).normal(800, 20, 400), fmt="%.0f")


@dataclass
class Watch:
    """Sites and what they have sent. `outcome` stays None if the run stops."""

    sites: list
    recipe: object
    sent: list = field(default_factory=list)
    outcome: object = None
    responders: dict = field(default_factory=dict)

    def answer(self, site):
        responder = self.responders.setdefault(site.name, Responder(site, {self.recipe.name: self.recipe}))

        def answer(message):
            reply = responder(message)
            self.sent.append((message.metadata.message_type, self.release(message, reply)))
            return reply

        return answer

    def release(self, message, reply):
        return flower.encode(reply)

    def run(self, *, guest=None, run="r1", **values):
        brief = {"rounds": 1, "epochs": 1, "cluster_rounds": 1, "dp_steps": 1, "trees": 1, "quorum_wait": 0}
        known = self.recipe.settings.model_fields
        settings = self.recipe.settings(**{name: n for name, n in brief.items() if name in known} | values)
        grid = LocalGrid({site.name: self.answer(site) for site in self.sites})
        coordinator = Coordinator(self.recipe.job(settings, run=run), len(self.sites), 1, waiting=settings)
        with suppress(RunError, InputError):
            if guest is None:
                self.outcome = coordinator.conduct(self.recipe.method(settings), grid)
            else:
                from vitalfed.server.guest import Guest

                self.outcome = Guest(guest, settings, simulated=True).conduct(coordinator, grid)
        for site in self.sites:
            site.ledger.close()
        return self

    def holds(self, text):
        data = b"\0".join(data for _, data in self.sent).lower()
        return any(text.lower().encode(coding) in data for coding in ("utf-8", "utf-16-le", "utf-32-le"))

    def replies(self, asked):
        messages = (flower.decode(data) for kind, data in self.sent if kind == asked)
        return [fields_of(message.content) for message in messages if not message.has_error()]

    @property
    def refusals(self):
        messages = (flower.decode(data) for _, data in self.sent)
        return list(dict.fromkeys(message.error.reason for message in messages if message.has_error()))

    @property
    def description(self):
        assert self.replies("query.describe"), self.refusals
        return Description.of_fields(self.replies("query.describe")[0])


def watch(recipe, data, policy=None, *, state=None, **values):
    """One short run. Where it is masked, three sites read the same files."""
    recipe = get_recipe(recipe) if isinstance(recipe, str) else recipe
    masked = values.get("secure_aggregation", recipe.settings().secure_aggregation)
    sites = [
        Site(name, data, policy=policy, state=state and state / name, noise_seed=seed)
        for seed, name in enumerate("abc" if masked else "a")
    ]
    return Watch(sites, recipe).run(**values)
