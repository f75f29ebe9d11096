"""Choose day features for Depresjon by inner validation, and score the choice on people it never saw.

For each person left out, the other 54 alone choose the features and the leaf size, by leaving out one of
their own at a time. That would take 2,970 forests a choice. Instead each tree of one pool sees a random two
thirds of the people, and the inner forest of a pair of people is the trees that saw neither.
"""

import os
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import numpy as np
from sklearn.ensemble import ExtraTreesClassifier
from sklearn.metrics import accuracy_score, f1_score, matthews_corrcoef
from sklearn.tree import ExtraTreeClassifier

from vitalfed.datasets.activity.examples import DayOptions, described
from vitalfed.datasets.activity.reader import ActivityOptions, read_activity
from vitalfed.datasets.activity.rhythm import Columns, clock, level, texture, with_usual

GROUPS: dict[str, Callable[[np.ndarray], Columns]] = {
    "level": level,
    "level, clock": lambda x: level(x) | clock(x),
    "level, texture": lambda x: level(x) | texture(x),
    "level, clock, texture": lambda x: level(x) | clock(x) | texture(x),
    "level, usual": lambda x: with_usual(level(x)),
    "level, clock, usual": lambda x: with_usual(level(x) | clock(x)),
    "level, texture, usual": lambda x: with_usual(level(x) | texture(x)),
    "level, clock, texture, usual": lambda x: with_usual(level(x) | clock(x) | texture(x)),
}
LEAVES = (2, 20)
POOL_TREES = 1200
OUTER_TREES = 100
SEED = 0


def inner_accuracies(x: np.ndarray, y: np.ndarray, person: np.ndarray, leaf: int) -> np.ndarray:
    """(people,) accuracy by record among everybody else, from trees that never saw that person."""
    people = person.max() + 1
    rng = np.random.default_rng(SEED)
    unseen = rng.permuted(np.tile(np.arange(people) < people // 3, (POOL_TREES, 1)), axis=1)
    votes = np.zeros((POOL_TREES, len(x)))
    for number, out in enumerate(unseen[:, person]):
        tree = ExtraTreeClassifier(min_samples_leaf=leaf, random_state=number).fit(x[~out], y[~out])
        votes[number, out] = tree.predict_proba(x[out])[:, 1] - 0.5
    right = (unseen.T @ votes > 0) == y
    return np.mean(right, axis=1, where=person != np.arange(people)[:, None])


def row(title: str, y: np.ndarray, scores: np.ndarray) -> str:
    """Accuracy, weighted F1 and MCC as a row of the table."""
    said = scores > 0.5
    figures = accuracy_score(y, said), f1_score(y, said, average="weighted"), matthews_corrcoef(y, said)
    return f"| {title} | {len(y)} | " + " | ".join(f"{figure:.3f}" for figure in figures) + " |"


def table() -> None:
    """Print the outer scores, and how often each choice won."""
    days = read_activity(Path(os.environ["VITALFED_DATA"], "depresjon"), ActivityOptions())
    _, first, person = np.unique(days.subjects, return_index=True, return_inverse=True)
    tables = {name: described(days, group, DayOptions(), seed=SEED).x for name, group in GROUPS.items()}
    choices = [(name, leaf) for name in GROUPS for leaf in LEAVES]
    inner = np.array([inner_accuracies(tables[name], days.y, person, leaf) for name, leaf in choices])
    winners = [choices[index] for index in inner.argmax(axis=0)]
    scores = np.empty(len(days))
    for number, (name, leaf) in enumerate(winners):
        out, x = person == number, tables[name]
        forest = ExtraTreesClassifier(OUTER_TREES, min_samples_leaf=leaf, random_state=SEED)
        scores[out] = forest.fit(x[~out], days.y[~out]).predict_proba(x[out])[:, 1]

    print("| | n | accuracy | F1 | MCC |\n" + "| --- " * 5 + "|")
    print(row("by record", days.y, scores))
    print(row("by person", days.y[first], np.bincount(person, scores) / np.bincount(person)))
    print("\n| features | leaf | mean inner accuracy | folds won |\n" + "| --- " * 4 + "|")
    wins = Counter(winners)
    for (name, leaf), accuracies in zip(choices, inner, strict=True):
        print(f"| {name} | {leaf} | {accuracies.mean():.3f} | {wins[name, leaf]} |")
