"""Four clinics with tables on disk, whose sites answer in this process."""

import csv
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pytest

from vitalfed import reports
from vitalfed.common.progress import Progress
from vitalfed.privacy.policy import Policy
from vitalfed.protocol import flower
from vitalfed.recipes import get_recipe
from vitalfed.recipes.catalogue import RECIPES
from vitalfed.runtime.apps import Responder
from vitalfed.runtime.deployment import carry_out
from vitalfed.runtime.site import Site
from vitalfed.runtime.study.orders import TrainOrder
from vitalfed.runtime.study.validation import validate_order
from vitalfed.server.transport.local_grid import LocalGrid


@dataclass
class Clinics:
    """`asked` has each request's site and type. The request numbered `stop_at` meets a Ctrl-C."""

    folder: Path
    sizes: dict
    asked: list = field(default_factory=list)
    policies: dict = field(default_factory=dict)
    offline: tuple = ()
    stop_at: int | None = None

    def file(self, site):
        return self.folder / f"{site}.csv"

    def rows(self, site):
        return list(csv.DictReader(self.file(site).read_text().splitlines()))

    def rewrite(self, site, rows):
        with self.file(site).open("w", newline="") as file:
            writer = csv.DictWriter(file, list(rows[0]))
            writer.writeheader()
            writer.writerows(rows)

    def table(self, *sites):
        rows = [row for site in sites for row in self.rows(site)]
        x = np.array([[row["age"], row["pressure"]] for row in rows], float)
        return x, np.array([row["label"] == "ill" for row in rows])

    def carry_out(self, order):
        self.asked = []
        sites = [
            Site(
                name, self.file(name), state=self.folder / name, policy=Policy(**self.policies.get(name, {}))
            )
            for name in self.sizes
            if name not in self.offline
        ]
        grid = LocalGrid({site.name: self._answers(site) for site in sites})
        # An order is carried out as another process would get it.
        order = type(order).model_validate_json(order.model_dump_json())
        try:
            return carry_out(order, grid, get_recipe, invited=self.sizes, progress=Progress())
        finally:
            for site in sites:
                site.ledger.close()

    def _answers(self, site):
        responder = Responder(site, RECIPES)

        def answer(message):
            if len(self.asked) == self.stop_at:
                self.stop_at = None
                raise KeyboardInterrupt
            self.asked.append((site.name, message.metadata.message_type))
            return flower.decode(flower.encode(responder(flower.decode(flower.encode(message)))))

        return answer

    def train(self, out, values, **fields):
        settings = RECIPES["tabular"].settings(offline_wait=0, quorum_wait=0, **values)
        return self.carry_out(
            TrainOrder(
                recipe="tabular", settings=settings.model_dump(mode="json"), out=self.folder / out, **fields
            )
        )

    def validate(self, model, out, *assignments, **fields):
        return self.carry_out(
            validate_order(get_recipe, self.folder / model, self.folder / out, assignments, **fields)
        )


@pytest.fixture
def clinics(tmp_path, monkeypatch):
    monkeypatch.setattr(reports, "write_report", lambda folder: None)
    made, rng = Clinics(tmp_path, {"a": 120, "b": 90, "c": 100, "d": 150}), np.random.default_rng(0)
    for site, size in made.sizes.items():
        age, pressure = rng.normal(60, 10, size).round(1), rng.normal(130, 15, size).round(1)
        ill = (age - 60) / 10 + (pressure - 130) / 15 + rng.logistic(size=size) > 0
        made.rewrite(
            site,
            [
                {"patient_id": f"{site}{n:04}", "age": age[n], "pressure": pressure[n], "label": label}
                for n, label in enumerate(np.where(ill, "ill", "healthy"))
            ],
        )
    return made
