"""The person-relative ECG method on people whom it never saw.

    python benchmarks/beats.py [ds1] [others] [private] [anofed]

Beats are detected, and matched to the annotated ones within 150 ms. An abnormal beat that the detector
misses, or that is unreadable, counts as missed. A false detection counts as a normal beat. As in
ANSI/AAMI EC57, a fusion beat that is named ventricular is no false alarm.
"""

import os
import sys
import tempfile
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from vitalfed.common.beat_measures import KINDS
from vitalfed.common.files import Arrays
from vitalfed.common.metrics import TEST, Prediction
from vitalfed.datasets.ecg.r_peaks import NORMAL_SYMBOLS, UNCLASSIFIED_SYMBOLS, find_r_peaks
from vitalfed.datasets.ecg.recordings import open_lead
from vitalfed.datasets.ecg.relative.recordings import KIND_SYMBOLS, less_template
from vitalfed.datasets.records import Records
from vitalfed.recipes import get_recipe, simulate
from vitalfed.server.run_folder import RunFolder

DATA = Path(os.environ["VITALFED_DATA"])
RECIPE = get_recipe("ecg-anomaly")
OTHERS = ("100", "103", "105", "200", "213")


@dataclass
class Person:
    """`symbols` are those of the detected beats, `x` for a false one; `missed` those of the undetected."""

    annotated: Records
    detected: Records
    symbols: np.ndarray
    missed: np.ndarray

    @classmethod
    def read(cls, header: Path) -> "Person":
        """Read a record with and without its annotations."""
        truth = find_r_peaks(open_lead(header), "annotations")
        detected = RECIPE.read(header, RECIPE.settings(beats="detect"))
        nearest = np.abs(detected.times[:, None] - truth.times).argmin(axis=1)
        found = np.abs(detected.times - truth.times[nearest]) < 0.15
        symbols, missed = (
            np.where(found, truth.symbols[nearest], "x"),
            np.delete(truth.symbols, nearest[found]),
        )
        return cls(RECIPE.read(header, RECIPE.settings()), detected, symbols, missed)

    def counts(self, said: np.ndarray, is_positive: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """True positives, positives, false positives and negatives."""
        positive = is_positive(self.symbols)
        everyone = positive.sum() + is_positive(self.missed).sum()
        return np.array([(said & positive).sum(), everyone, (said & ~positive).sum(), (~positive).sum()])


def is_abnormal(symbols: np.ndarray) -> np.ndarray:
    """Any beat outside the AAMI classes N and Q."""
    return ~np.isin(symbols, (*NORMAL_SYMBOLS, *UNCLASSIFIED_SYMBOLS, "x"))


def train(parts: list[Records], **values: Any) -> Arrays:
    """The model of a run of 3 sites on all these beats."""
    settings = RECIPE.settings(test_fraction=0, beside="none", **values)
    with tempfile.TemporaryDirectory() as folder:
        simulate(RECIPE, Records.join(parts), out=Path(folder), sites=3, settings=settings)
        return RunFolder(Path(folder)).load_model().arrays


def answer(model: Arrays, records: Records) -> Prediction:
    """A model's prediction under the default settings."""
    return RECIPE.predict(model, records, RECIPE.settings())[TEST]


def rates(counts: np.ndarray) -> np.ndarray:
    """Sensitivity, specificity, UAR and PPV; NaN where there are under 10 beats to go by."""
    right, positives, wrong, negatives = counts
    sensitivity, specificity = right / positives if positives >= 10 else np.nan, 1 - wrong / negatives
    ppv = right / (right + wrong) if positives >= 10 else np.nan
    return np.array([sensitivity, specificity, (sensitivity + specificity) / 2, ppv])


def show(title: str, people: list[Person], answers: list[Prediction], *, kinds: bool = False) -> None:
    """Print the pooled figures, and each figure's median and worst over the people."""
    counts = [
        person.counts(own.labels == 1, is_abnormal) for person, own in zip(people, answers, strict=True)
    ]
    each = np.array(list(map(rates, counts)))
    rows = {
        "pooled": rates(np.sum(counts, axis=0)),
        "median": np.nanmedian(each, 0),
        "worst": np.nanmin(each, 0),
    }
    for kind, symbols in zip(KINDS[1:], KIND_SYMBOLS, strict=True) if kinds else ():
        named = [
            person.counts(
                (np.array(own.columns["kind"]) == kind) & ((person.symbols != "F") | (kind != KINDS[2])),
                partial(np.isin, test_elements=symbols),
            )
            for person, own in zip(people, answers, strict=True)
        ]
        rows[kind] = rates(np.sum(named, axis=0))
    for name, row in rows.items():
        print(
            f"{title}, {name}: "
            + "sensitivity {:.3f}, specificity {:.3f}, UAR {:.3f}, PPV {:.3f}".format(*row),
            flush=True,
        )


def ds1(people: list[Person]) -> None:
    """Leave one person out, with the annotations and without."""
    for source in ("annotated", "detected"):
        answers = [
            answer(
                train([getattr(other, source) for other in people if other is not person]), person.detected
            )
            for person in people
        ]
        show(f"DS1, trained on {source} beats", people, answers, kinds=source == "annotated")


def others(people: list[Person]) -> None:
    """Train on DS1, and test on the five people of `mitdb/` who are not in it."""
    new = [Person.read(DATA / "mitdb" / f"{name}.hea") for name in OTHERS]
    for source in ("annotated", "detected"):
        model = train([getattr(person, source) for person in people])
        answers = [answer(model, person.detected) for person in new]
        show(f"five others, trained on {source} beats", new, answers, kinds=source == "annotated")


def private(people: list[Person]) -> None:
    """Train on half of DS1 at epsilon 3 for a person, and test on the other half, both ways round."""
    halves, answers = (people[::2], people[1::2]), []
    for test, training in (halves, halves[::-1]):
        model = train([person.detected for person in training], epsilon=3, privacy_unit="person")
        answers += [answer(model, person.detected) for person in test]
    show("DS1 at epsilon 3", [*halves[0], *halves[1]], answers)


def anofed(people: list[Person]) -> None:
    """AnoFed on beats and on their residuals. 4,000 beats of each half of DS1 train it in turn."""
    halves, answers = (people[::2], people[1::2]), defaultdict[str, list[Prediction]](list)
    for test, training in (halves, halves[::-1]):
        rule = train([person.annotated for person in training])
        for name, view in (("beats", np.asarray), ("residuals", less_template)):
            sample = Records.join([replace(own.annotated, x=view(own.annotated.x)) for own in training])
            model = train([sample.take(np.arange(0, len(sample), len(sample) // 4000))], method="anofed")
            answers[f"AnoFed on {name}"] += [
                answer(model, replace(own.detected, x=view(own.detected.x))) for own in test
            ]
        answers["the rule"] += [answer(rule, own.detected) for own in test]
    pairs = zip(answers["the rule"], answers["AnoFed on residuals"], strict=True)
    answers["either of the last two"] = [
        Prediction.of_two(np.maximum(a.scores, b.scores)[:, 1]) for a, b in pairs
    ]
    for name, own in answers.items():
        show(f"halves of DS1, {name}", [*halves[0], *halves[1]], own)


if __name__ == "__main__":
    everyone = [Person.read(header) for header in sorted((DATA / "mitdb-ds1").glob("*.hea"))]
    for case in (ds1, others, private, anofed):
        if case.__name__ in sys.argv[1:] or not sys.argv[1:]:
            case(everyone)
