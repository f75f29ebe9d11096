"""All of a recipe whose parties have different columns of the same records, but for how they are read."""

from dataclasses import replace
from importlib.util import find_spec
from typing import Any, TypeVar

import numpy as np

from ...clients.trainers.trainer import SiteHalf
from ...common.errors import InputError
from ...common.files import Arrays
from ...common.metrics import Prediction
from ...datasets.records import UNLABELLED, Doubt, Records
from ...models.ranges import Ranges
from ...protocol.secureboost import Intersect, Keep, Route, Work
from ...protocol.settings.secureboost import BoostSettings
from ...strategies.method import Method
from ..recipe import Recipe
from .input_warnings import outside_ranges

B = TypeVar("B", bound=BoostSettings)

GUEST = "guest"


class VerticalRecipe(Recipe[B]):
    """The guest runs the coordinator with data of its own, and each agent is a host."""

    requests = (Intersect, Work, Keep, Route)
    sends_names = False

    def trainer(self, site: str, records: Records, settings: B) -> SiteHalf:
        require_gmpy2()
        from ...clients.trainers.secureboost import Host

        return Host(site, records, settings)

    def method(self, settings: B) -> Method:
        raise InputError(f"{self.name} needs the guest's own data. Give it with --data.")

    def predict(self, model: Arrays, records: Records, settings: B) -> dict[str, Prediction]:
        raise InputError(f"A model of {self.name} predicts only together with its hosts.")

    def unlike_training(self, model: Arrays, records: Records, settings: B) -> list[Doubt]:
        """Only the guest's columns are compared, and only in a model that has their `moments`."""
        return outside_ranges(records, Ranges.of_moments(*model["moments"])) if "moments" in model else []

    def predictors(self, settings: B, *, simulated: bool) -> dict[str, str]:
        return {}

    def notes(self, settings: B, *, simulated: bool) -> list[str]:
        plain = ["This simulation had no encryption. The trees are those that an encrypted run grows."]
        return plain if settings.encryption == "none" else []

    def shares(self, records: Records, sites: int, seed: int) -> dict[str, Records]:
        """Deal the columns to the guest and `sites` hosts. Only the guest keeps labels and subjects."""
        if not 1 <= sites < records.x.shape[1]:
            raise InputError(
                f"--sites {sites}: there are {records.x.shape[1]} columns for the guest and the hosts."
            )
        parts = [
            replace(records, x=records.x[:, own], features=tuple(records.features[i] for i in own))
            for own in np.array_split(np.arange(records.x.shape[1]), sites + 1)
        ]
        bare: dict[str, Any] = {
            "y": np.full(len(records), UNLABELLED),
            "subjects": np.full(len(records), ""),
            "skipped": (),
            "warnings": (),
        }
        return {GUEST: parts[0]} | {f"host-{n}": replace(part, **bare) for n, part in enumerate(parts[1:], 1)}


def require_gmpy2() -> None:
    """Say how to install what the encryption needs, unless it is there."""
    if find_spec("gmpy2") is None:
        raise InputError(
            "This recipe needs gmpy2. Install vitalfed with its audio extra: pip install '.[audio]'."
        )
