"""Depresjon: the regression on day-to-day features, the search that chose it, and what few days cost."""

import tempfile
from collections import Counter
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from cases.trees import RECIPE, days
from support.figures import SEEDS, spread, workers
from vitalfed.datasets import Records
from vitalfed.datasets.activity.daily import daily_measures
from vitalfed.datasets.activity.day_to_day import is_whole, person_rows
from vitalfed.datasets.activity.examples import DayOptions, each_person, filled
from vitalfed.recipes import simulate

FIGURES = ("accuracy", "auc")
RIDGES = (3, 10, 30)


def score(seed: int, private: bool) -> dict[str, Any]:
    """Figures by person. Without noise, one site gives the same fit as a masked site for each person."""
    noise: dict[str, Any] = {"epsilon": 8, "noise": "shared"} if private else {}
    with tempfile.TemporaryDirectory() as out:
        results = simulate(
            RECIPE,
            days(),
            out=out,
            settings=RECIPE.settings(seed=seed, **noise),
            sites=None if private else 1,
            folds=5 if private else "loso",
        )
    return dict(results.scores["test_by_subject"].figures)


def table(*, private: bool) -> None:
    """Print one row. Without noise nothing is random, so one seed is enough."""
    with workers() as pool:
        runs = [pool.submit(score, seed, private) for seed in (SEEDS if private else SEEDS[:1])]
        print("| accuracy | AUC |\n| --- | --- |")
        print(f"| {' | '.join(spread(run.result()[name] for run in runs) for name in FIGURES)} |")


def fit(x: np.ndarray, y: np.ndarray, ridge: float) -> Any:
    """The same model in scikit-learn."""
    model = LogisticRegression(C=1 / ridge, class_weight="balanced", solver="newton-cholesky", tol=1e-8)
    return make_pipeline(SimpleImputer(), StandardScaler(), model).fit(x, y)


def inner_loss(x: np.ndarray, y: np.ndarray, ridge: float) -> float:
    """The balanced log loss of leaving one person out, by one Newton step from the fit to all of them."""
    z = np.column_stack([np.ones(len(x)), (x - x.mean(axis=0)) / x.std(axis=0)])
    say, weights = len(y) / 2 / np.bincount(y)[y], np.zeros(z.shape[1])
    penalty = np.diag(np.append(0, np.full(x.shape[1], ridge)))
    for _ in range(6):
        p = 1 / (1 + np.exp(-z @ weights))
        hessian = (z.T * say * p * (1 - p)) @ z + penalty
        weights -= np.linalg.solve(hessian, z.T @ (say * (p - y)) + penalty @ weights)
    leverage = (z * np.linalg.solve(hessian, z.T).T).sum(axis=1) * say
    logits = z @ weights + leverage * (p - y) / (1 - leverage * p * (1 - p))
    return float((say * np.logaddexp(0, -logits * (2 * y - 1))).mean())


def variant(still: str, partial_days: str, kind: str) -> np.ndarray:
    """(people, 49) features."""
    records = days()
    if still == "the day's least":
        records = replace(records, x=records.x - np.nanmin(records.x, axis=1, keepdims=True))
    if partial_days == "filled":
        records = filled(records, DayOptions(), seed=0)
    x, records = person_rows(records).x.astype(float), records.take(is_whole(records))
    measures = np.column_stack(list(daily_measures(records.x).values()))
    for row, own in zip(x, each_person(records) if kind != "SD" else (), strict=False):
        gaps = np.abs(measures[own, None] - measures[own])[np.triu_indices(len(own), 1)]
        row[24:48] = np.nanmean(gaps, axis=0) ** (0.5 if kind.startswith("root") else 1)
    return x


def _cells(y: np.ndarray, logits: np.ndarray) -> tuple[float, float]:
    return float(((logits > 0) == y).mean()), float(roc_auc_score(y, logits))


def search() -> None:
    """For each person left out, the other 54 alone choose the features and the ridge."""
    kinds = ("SD", "mean difference", "root of mean difference")
    tables = {own: variant(*own) for own in product(("0", "the day's least"), ("left out", "filled"), kinds)}
    y, choices = person_rows(days()).y, list(product(tables, RIDGES))
    logits, wins = np.empty(len(y)), Counter[Any]()
    for person, rest in enumerate(~np.eye(len(y), dtype=bool)):
        losses = [inner_loss(tables[own][rest], y[rest], ridge) for own, ridge in choices]
        own, ridge = choices[np.argmin(losses)]
        logits[person] = fit(tables[own][rest], y[rest], ridge).decision_function(tables[own][[person]])[0]
        wins[(*own, ridge)] += 1
    print("{} variants: accuracy {:.3f}, AUC {:.3f}\n".format(len(choices), *_cells(y, logits)))
    print("| still is | partial days | spread | ridge | folds won |\n" + "| --- " * 5 + "|")
    for choice, count in wins.most_common():
        print(f"| {' | '.join(map(str, choice))} | {count} |")


def few_days() -> None:
    """Each person left out is scored on a random stretch of their whole days."""
    people, whole = person_rows(days()), days().take(is_whole(days()))
    ridge = RECIPE.settings().ridge
    models = [fit(people.x[rest], people.y[rest], ridge) for rest in ~np.eye(len(people), dtype=bool)]

    def stretch(count: int, rng: np.random.Generator) -> Records:
        parts = (own[rng.integers(max(len(own) - count, 0) + 1) :][:count] for own in each_person(whole))
        return whole.take(np.concatenate(list(parts)))

    print("| days | accuracy | AUC |\n| --- | --- | --- |")
    for count in (1, 2, 3, 5, 7):
        cells = []
        for seed in SEEDS:
            rows = person_rows(stretch(count, np.random.default_rng(seed))).x
            logits = [model.decision_function(row[None])[0] for model, row in zip(models, rows, strict=True)]
            cells.append(_cells(people.y, np.array(logits)))
        print(f"| {count} | {' | '.join(map(spread, zip(*cells, strict=True)))} |")
