"""Depresjon: the paper's Table I.

The table leaves one person out at a time. Our trees run on one site there, which grows the same forest
as 54 masked ones; the row `forest` of speed.py checks that.
"""

import os
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.ensemble import ExtraTreesClassifier, RandomForestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler
from sklearn.svm import LinearSVC
from sklearn.tree import DecisionTreeClassifier
from threadpoolctl import threadpool_limits

from support.figures import SEEDS, spread, workers
from vitalfed.common.metrics import Prediction
from vitalfed.datasets import Records
from vitalfed.datasets.activity.examples import examples
from vitalfed.datasets.scoring import tally
from vitalfed.recipes import get_recipe, simulate

RECIPE = get_recipe("actigraphy")
OURS = {"extra_trees": "Distributed extra trees", "id3": "Distributed ID3"}
POOLED = {
    "pooled": "Pooled extra trees",
    "forest": "Random forest",
    "xgboost": "XGBoost",
    "tree": "Decision tree",
    "svm": "Linear SVM",
}
# Each seed is 55 fits on 5,400 augmented days, so the methods beside the headline and its reference get one.
SLOW = {"id3", "forest", "xgboost", "tree", "svm"}
COLUMNS = [
    (unit, figure) for unit in ("test", "test_by_subject") for figure in ("f1_weighted", "accuracy", "mcc")
]


@cache
def days() -> Records:
    """The recorded days, read once in each process."""
    return RECIPE.read(Path(os.environ["VITALFED_DATA"]) / "depresjon", RECIPE.settings())


def library_model(method: str, seed: int) -> Any:
    """A pooled model with its library's defaults, on one core."""
    if method == "xgboost":
        from xgboost import XGBClassifier

        return XGBClassifier(n_jobs=1, random_state=seed)
    if method == "svm":
        return make_pipeline(MinMaxScaler(), LinearSVC(random_state=seed))
    kinds = {"pooled": ExtraTreesClassifier, "forest": RandomForestClassifier, "tree": DecisionTreeClassifier}
    return kinds[method](random_state=seed)


def score(method: str, day_features: str, seed: int) -> dict[str, dict[str, Any]]:
    """One method's figures by record and by person."""
    settings = RECIPE.settings(day_features=day_features, seed=seed)
    if method in OURS:
        with tempfile.TemporaryDirectory() as out:
            results = simulate(
                RECIPE, days(), out=out, settings=settings.changed(model=method), sites=1, folds="loso"
            )
        return {name: own.figures for name, own in results.scores.items()}
    records = examples(days(), settings, seed=seed)
    x, scores = np.nan_to_num(records.x), np.empty(len(records))
    with threadpool_limits(1):
        for person in np.unique(records.subjects):
            own = records.subjects == person
            model = library_model(method, seed).fit(x[~own], records.y[~own])
            scores[own] = model.predict(x[own]) if method == "svm" else model.predict_proba(x[own])[:, 1]
    tallies = tally(records, {"test": Prediction.of_two(scores)}, bins=1000, pool=True)
    return {name: own.figures() for name, own in tallies.items()}


def table(kind: str, methods: dict[str, str]) -> None:
    """Print a row for each of the titled methods, on one kind of record."""
    print("| records | method | F1 | accuracy | MCC | F1 by person | accuracy by person | MCC by person |")
    print("| --- " * 8 + "|")
    with workers() as pool:
        seeds = {own: SEEDS[:1] if kind == "augmented" and own in SLOW else SEEDS for own in methods}
        rows = {own: [pool.submit(score, own, kind, seed) for seed in seeds[own]] for own in seeds}
        for method, futures in rows.items():
            cells = (spread(future.result()[unit][figure] for future in futures) for unit, figure in COLUMNS)
            print(f"| {kind} | {methods[method]} | {' | '.join(cells)} |", flush=True)
