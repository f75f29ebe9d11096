"""A vertical model in its parts: find the common records, store the parts, and predict with them together."""

import json
import secrets
from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.special import expit

from ...common.files import Arrays
from ...models.boosting import LEAF, Trees, margins, sends_left
from ...models.importance import shap_values, split_importance
from ...privacy.intersection import Blinder, points_of
from ...protocol.secureboost import Intersect, Keep, Route
from ..cohort.cohort import Cohort
from .secureboost import Grower


def common_records(cohort: Cohort, ids: Sequence[str]) -> np.ndarray:
    """(n,) mask of the guest's ids that every host has. Neither side learns the other's other ids."""
    blinder, common = Blinder(), np.ones(len(ids), bool)
    points = blinder.blind(ids)
    order = sorted(range(len(ids)), key=points.__getitem__)
    for reply in cohort.ask(Intersect(points=b"".join(points[place] for place in order))).values():
        theirs = set(blinder.again(points_of(reply.own)))
        common[order] &= np.array([point in theirs for point in points_of(reply.guests)], bool)
    return common


def store(grower: Grower, trees: Trees, threshold: float = 0.0) -> Arrays:
    """Have each host keep its thresholds, and return the guest's part, which has none of them."""
    model_id, places, cuts = (
        secrets.token_hex(16),
        np.zeros_like(trees.party),
        np.zeros(trees.party.shape, np.float32),
    )
    requests = {}
    for party, host in enumerate(grower.hosts, 1):
        own = trees.party == party
        places[own] = np.arange(own.sum())
        requests[host] = Keep(model_id=model_id, ids=grower.ids, splits=trees.split[own])
    grower.cohort.ask_each(requests)
    own = trees.party == 0
    cuts[own] = grower.own.cuts[trees.split[own][:, 0], trees.split[own][:, 1]]
    names = np.frombuffer(json.dumps({"id": model_id, "hosts": grower.hosts}).encode(), np.uint8)
    return vars(trees) | {"place": places, "cut": cuts, "threshold": np.array(threshold), "names": names}


def hosts_of(model: Arrays) -> list[str]:
    """The hosts that hold the other parts of a model."""
    return list(json.loads(model["names"].tobytes())["hosts"])


def scores(cohort: Cohort, model: Arrays, ids: Sequence[str], x: np.ndarray) -> np.ndarray:
    """(n,) from 0 to 1, above 0.5 for a positive, given common ids and the guest's columns of them."""
    return expit(
        margins(Trees.of(model), len(ids), partial(_route, cohort, model, tuple(ids), x)) - model["threshold"]
    )


def importance(grower: Grower, trees: Trees, x: np.ndarray, kind: str) -> np.ndarray:
    """(features,) of all parties. For SHAP it asks for every training record's turn at every split."""
    features, width = grower.starts[trees.party] + trees.split[:, :, 0], int(grower.starts[-1])
    if kind != "shap":
        return split_importance(trees, features, width, kind)
    inner, left = trees.party != LEAF, np.zeros((*trees.party.shape, len(x)), bool)
    left[inner] = _route(
        grower.cohort,
        store(grower, trees),
        grower.ids,
        x,
        np.argwhere(inner),
        np.ones((inner.sum(), len(x)), bool),
    )
    return np.abs(shap_values(trees, features, width, left)).mean(axis=0)


def _route(
    cohort: Cohort, model: Arrays, ids: tuple[str, ...], x: np.ndarray, nodes: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    at, names = (nodes[:, 0], nodes[:, 1]), json.loads(model["names"].tobytes())
    parties, left = model["party"][at], np.zeros(rows.shape, bool)
    for question in np.flatnonzero(parties == 0):
        tree, node = nodes[question]
        column, _, missing_left = model["split"][tree, node]
        left[question] = sends_left(x[:, column], model["cut"][tree, node], bool(missing_left))
    asked = {host: own for party, host in enumerate(names["hosts"], 1) if (own := parties == party).any()}
    answers = cohort.ask_each(
        {
            host: Route(model_id=names["id"], ids=ids, splits=model["place"][at][own], rows=rows[own])
            for host, own in asked.items()
        }
    )
    for host, own in asked.items():
        left[own] = answers[host].left
    return left
