"""SecureBoost's speed beside the textbook protocol, and its accuracy beside pooled XGBoost."""

import itertools
import os
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import phe
from xgboost import XGBClassifier

from support.figures import SEEDS, spread
from vitalfed.common.files import cache_folder
from vitalfed.common.progress import Progress
from vitalfed.common.seeds import generator
from vitalfed.datasets import Records
from vitalfed.datasets.splits import hold_out
from vitalfed.models.boosting import Columns, Trees
from vitalfed.recipes import get_recipe, simulate
from vitalfed.server.results import Results
from vitalfed.server.run_folder import RunFolder

RECIPE = get_recipe("heart-sound")


def run(records: Records, *, runtime: Any = "local", **values: Any) -> tuple[Results, Trees]:
    """One simulation, and its trees."""
    with tempfile.TemporaryDirectory() as out:
        results = simulate(RECIPE, records, out=out, settings=RECIPE.settings(**values), runtime=runtime)
        return results, Trees.of(RunFolder(Path(out)).load_model().arrays)


def textbook_seconds(x: np.ndarray, y: np.ndarray, tree: Trees, guest: int) -> float:
    """The cryptography of Cheng et al. for the same tree: two ciphertexts a record, and two for each bin."""
    public, private = phe.generate_paillier_keypair(n_length=2048)
    columns, began = Columns(x, 32), time.process_time()
    pairs = [(public.encrypt(0.5 - label), public.encrypt(0.25)) for label in y.tolist()]
    nodes = {0: np.ones(len(y), bool)}
    for node in range(7):
        if (rows := nodes.get(node)) is None:
            continue
        for bins in columns.bins[guest:]:
            for place in np.unique(bins[rows]):
                for first, *rest in zip(
                    *(pairs[row] for row in np.flatnonzero(rows & (bins == place))), strict=True
                ):
                    private.decrypt(sum(rest, first))
        if (party := tree.party[0, node]) >= 0:
            left = columns.goes_left(tree.split[0, node] + [guest * party, 0, 0])
            nodes |= {2 * node + 1: rows & left, 2 * node + 2: rows & ~left}
    return time.process_time() - began


def one_tree(records: Records) -> None:
    """The guest has half of the columns, and the host the rest."""
    results, tree = run(records, supervised=True, trees=1)
    training = records.take(~hold_out(records, 0.3, generator(0, "test")))
    ours = results.rounds[0].seconds
    print(f"{len(training)} records, {records.x.shape[1]} features, 2048 bits: {ours:.1f} s", flush=True)
    theirs = textbook_seconds(training.x, training.y, tree, -(-records.x.shape[1] // 2))
    print(f"textbook: {theirs:.0f} s, which is {theirs / ours:.0f} times as long")


def schedules(records: Records) -> None:
    """Each way of growing trees from positives, from the host's start to the report."""
    for method in ("naive", "bagging"):
        results, encrypted = run(records, runtime="grpc", pu_method=method)
        _, plain = run(records, encryption="none", pu_method=method)
        same = all(np.array_equal(array, getattr(plain, name)) for name, array in vars(encrypted).items())
        print(
            f"{method}: {len(results.rounds)} trees in {results.seconds:.0f} s; as the plain run: {same}",
            flush=True,
        )


def beside_xgboost(records: Records) -> None:
    """Both with 30 trees of depth 3."""
    ours, theirs = [], []
    for seed in SEEDS:
        ours.append(
            run(records, encryption="none", supervised=True, method="trees", seed=seed)[0]
            .scores["test"]
            .figures["accuracy"]
        )
        held = hold_out(records, 0.3, generator(seed, "test"))
        model = XGBClassifier(n_estimators=30, max_depth=3, n_jobs=1).fit(records.x[~held], records.y[~held])
        theirs.append(model.score(records.x[held], records.y[held]))
    print(f"accuracy: ours {spread(ours)}, pooled XGBoost {spread(theirs)}")


def validation(records: Records) -> None:
    """What chooses the default. A seed's own test records are taken out first."""
    for kept, method in itertools.product((1, 0.333), ("naive", "bagging")):
        figures = []
        for seed in SEEDS:
            own = records.take(~hold_out(records, 0.3, generator(seed, "test")))
            own = own.take((own.y == 0) | (generator(seed, "thin").random(len(own)) < kept))
            figures.append(run(own, encryption="none", pu_method=method, seed=seed)[0].scores["test"].figures)
        uar, auc = (spread(own[name] for own in figures) for name in ("uar", "auc"))
        print(f"{kept / (1 + kept):.0%} positive, {method}: UAR {uar}, AUC {auc}", flush=True)


def new_sources() -> None:
    """Each database held out in a run of its own. With all labels, no seed changes anything."""
    for method in ("linear", "trees"):
        records = sounds(method)
        for supervised in (True, False):
            values = {"encryption": "none", "method": method, "supervised": supervised}
            figures = [
                [
                    run(records, test_source=f"training-{own}", seed=seed, **values)[0].scores["test"].figures
                    for own in "abef"
                ]
                for seed in (SEEDS[:1] if supervised else SEEDS)
            ]
            for name in ("auc", "uar"):
                table = np.array([[own[name] for own in row] for row in figures])
                each, mean = table.mean(axis=0).round(3), spread(table.mean(axis=1).tolist())
                print(
                    f"{method}, supervised={supervised}: {name} of a, b, e and f {each}, mean {mean}",
                    flush=True,
                )


def sounds(method: str = "trees") -> Records:
    """The features that a method takes from the CinC 2016 recordings."""
    read = RECIPE.read(Path(os.environ["VITALFED_DATA"]) / "cinc2016", RECIPE.settings())
    return RECIPE.prepare(read, RECIPE.settings(method=method), cache=cache_folder(), progress=Progress())
