"""The model card: one HTML file that is meant to be passed on.

A site may be one person and bear their id, and a run's notes and warnings name sites and files. So the
card takes only numbers from the results, and of the settings only those that are no free text.
"""

import hashlib
import math
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ...common.metrics import TEST
from ...common.version import VERSION
from ...datasets.records import LEVEL_MARK
from ...protocol.settings.classifier import FEDAVG
from ...server.results import Results
from ...server.run_folder import StoredModel
from ..tables import class_names
from ..templates import render
from .figures import tested
from .statements import data_facts, limits, privacy

_CHOICES = ("model", "strategy", "optimiser", "weighting", "privacy_unit", "noise", "day_features", "preset")


@dataclass(frozen=True)
class Feature:
    """One column of the input.

    Attributes:
        typical: Its mean or median in training; NaN if the model does not use it.
        codes: The numbers that count as missing, as do any outside `plausible`.
    """

    name: str
    typical: float
    unit: str = ""
    codes: tuple[float, ...] = ()
    plausible: tuple[float, float] = (-math.inf, math.inf)


@dataclass(frozen=True)
class Sheet:
    """What there is to say of an exported file.

    Attributes:
        steps: What it does to a row.
        row_note: How a row is made, where that is not plain.
        meanings: Of the input and of each output, by name.
        difference: The most by which its scores of `trials` generated rows differ from vitalfed's.
    """

    title: str
    steps: str
    row_note: str
    features: Sequence[Feature]
    meanings: Mapping[str, str]
    trials: int
    difference: float


def model_card(
    content: bytes,
    sheet: Sheet,
    model: StoredModel,
    results: Results | None,
    *,
    cluster: int,
    local: Collection[str],
) -> bytes:
    """The card of the file with this `content`. The `local` settings are left out."""
    shared = not cluster and results is not None and FEDAVG in results.scores
    return render(
        "card/card.html",
        sheet=sheet,
        class_names=class_names(model.classes, model.settings),
        model=model,
        cluster=cluster,
        clustered="clusters" in model.arrays,
        shared=shared,
        version=VERSION,
        digest=hashlib.sha256(content).hexdigest(),
        results=results,
        protocol=results and _without_sites(results),
        data=results and data_facts(results, cluster),
        test=results and tested(results, FEDAVG if shared else TEST),
        privacy=privacy(model, results, cluster),
        limits=limits(model, results),
        features=[(own.name, n, _typical(own), _missing(own)) for n, own in enumerate(sheet.features)],
        indicators=any(LEVEL_MARK in own.name for own in sheet.features),
        settings={name: value for name, value in model.settings.items() if _shown(name, value, local)},
    )


def _without_sites(results: Results) -> str:
    """A number in the protocol is a count, whatever a site is called."""
    names = [
        name for name in (*(site.name for site in results.sites), *results.left_out) if not name.isdigit()
    ]
    pattern = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    return (
        re.sub(rf"(?<![\w-])({pattern})(?![\w-])", "[a site]", results.protocol)
        if names
        else results.protocol
    )


def _shown(name: str, value: Any, local: Collection[str]) -> bool:
    return name not in local and (name in _CHOICES or isinstance(value, int | float))


def _typical(feature: Feature) -> str:
    return "not used" if math.isnan(feature.typical) else f"{feature.typical:.4g} {feature.unit}".strip()


def _missing(feature: Feature) -> str:
    ends = zip(("below", "above"), feature.plausible, strict=True)
    beyond = (f"{side} {end:.10g}" for side, end in ends if math.isfinite(end))
    return ", ".join((*(f"{code:.10g}" for code in feature.codes), *beyond))
