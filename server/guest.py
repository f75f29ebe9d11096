"""The coordinator of a vertical run, which is itself a party: it has the labels and the private key."""

import hashlib
import time
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from flwr.serverapp import Grid
from scipy.special import expit

from ..common.charts import Chart, Series
from ..common.errors import InputError, RunError
from ..common.files import Arrays
from ..common.metrics import BY_SUBJECT, TEST, Prediction, Tally
from ..common.progress import TRAINING
from ..common.seeds import generator
from ..datasets.columns.classes import class_name
from ..datasets.columns.names import listed
from ..datasets.records import UNLABELLED, Records
from ..datasets.scoring import tally
from ..datasets.sound import dynamics
from ..datasets.sound.sources import UNKNOWN, sources_of, with_sources, without_sources
from ..datasets.splits import hold_out
from ..models.boosting import Trees
from ..models.ranges import mean_and_deviation
from ..protocol.settings.secureboost import BoostSettings
from ..strategies.cohort.cohort import ALL_SITES, Cohort
from ..strategies.method import Findings
from ..strategies.trees import linear_score, positive_unlabelled, split_model
from ..strategies.trees.secureboost import Grower
from ..strategies.trees.source_checks import source_guess, source_warning
from .coordinator import Coordinator, Outcome
from .journal import Roster

GUEST_ALONE, SOURCE_ONLY = "guest_alone", "source_only"
RANDOM_SPLIT, NEW_SOURCE = "random_split", "new_source"

_SCORE_BINS = 20_000
_FEWEST_POSITIVES = 5
_FEWEST_FOR_AUC = 10
_MOST_SOURCES = 20
_ONE_SOURCE = "all"
_SHOWN_FEATURES = 12


@dataclass
class Guest:
    """One run with the guest's records.

    Attributes:
        simulated: Whether labels may be hidden, to try learning from positives on fully labelled data.
        titles: After the run, what each of its tallies is called.
        protocol: After the run, how the test records were chosen.
    """

    records: Records
    settings: BoostSettings
    simulated: bool
    titles: dict[str, str] = field(default_factory=dict)
    protocol: str = ""
    _linear: bool = field(default=False, init=False)

    def conduct(self, coordinator: Coordinator, grid: Grid) -> Outcome:
        """Align the records, train, store the parts of the model, and test it together."""
        cohort, roster = coordinator.convene(grid, lambda job, sites: Roster(job=job, sites=sites))
        hosts, progress = roster.sites, coordinator.progress
        cohort.attendance.quorum = len(cohort)
        progress.stage("Finding the common records")
        whole = self._with_sources()
        common = whole.take(split_model.common_records(cohort, whole.ids.tolist()))
        if not len(common):
            raise RunError("The guest and the hosts have no id in common. Check that all write ids alike.")
        # The guest's own order may follow the labels, and hosts see this one.
        held = self._held_out(common)
        training, test = (part.take(np.argsort(part.ids)) for part in (common.take(~held), common.take(held)))
        if self.settings.supervised:
            training = training.labelled()
        y, homes, own = self._known(training), sources_of(training), without_sources(training)
        if self._hides(training):
            self.protocol += f" Training knew the labels of {y.sum()} positives and of no other record."
        sounds = not set(own.features).isdisjoint(dynamics.NAMES)
        several = len(set(homes.tolist())) > 1
        self._linear = self.settings.method == "linear" or (
            self.settings.method == "auto" and (sounds or several)
        )

        widths = [host.width for host in hosts.values()]
        grower = Grower(cohort, tuple(training.ids.tolist()), own.x, widths, self.settings)
        on_tree = _resume(coordinator, grower, _fingerprint(own, y))
        choosing = self.settings.trees * int(grower.starts[-1] > self.settings.top_k)
        planned = 1 if self._linear else positive_unlabelled.planned_trees(self.settings) + choosing
        progress.stage(TRAINING, total=planned, done=len(grower.grown))
        fitted, model = self._train(grower, training, y, on_tree)
        progress.stage("Evaluating")
        tallies = self._test(cohort, model, training, y, test.labelled())
        findings = self._findings(grower, fitted, training, y, common)
        if self._linear and self.settings.test_source is None:
            tallies = self._lead_with_new_sources(cohort, widths, common, tallies, findings)
        return Outcome(
            classes=common.classes,
            features=_input_of(model, training).features,
            model=model | {"moments": mean_and_deviation(own.x)},
            findings=findings,
            rounds=coordinator.rounds,
            left_out=roster.left_out,
            sites={
                name: data.model_copy(update={"synthetic": data.synthetic or common.synthetic})
                for name, data in hosts.items()
            },
            test={ALL_SITES: tallies},
        )

    def _with_sources(self) -> Records:
        """The records with their sources as columns, so that every part of them agrees on those."""
        records = self.records
        if getattr(self.settings, "source_column", "").lower() == "none":
            return with_sources(records, np.full(len(records), _ONE_SOURCE))
        sources = sources_of(records)
        return with_sources(
            records, sources if set(sources.tolist()) - {UNKNOWN} else np.full(len(records), _ONE_SOURCE)
        )

    def _held_out(self, common: Records) -> np.ndarray:
        source = self.settings.test_source
        if source is None:
            held = hold_out(common, self.settings.test_fraction, generator(self.settings.seed, "test"))
            how = (
                "as whole people"
                if common.subject_count()
                else "at random; one person's may be on both sides"
            )
            self.protocol = f"{held.sum():,} of the {len(common):,} common records were held out {how}."
            return held
        sources = sources_of(common)
        folders = np.array([Path(file).parent.name for file in common.sources], str)
        held = sources == (source if source in sources else class_name(source))
        held = held if held.any() else folders == source
        if held.all() or not held.any():
            names = ", ".join(np.unique(sources if len(set(sources.tolist())) > 1 else folders))
            raise InputError(
                f"test_source = '{source}': choose one of two or more folders or sources: {names}."
            )
        self.protocol = (
            f"The {held.sum():,} records of {source} were held out, so their source is new to the model."
        )
        return held

    def _hides(self, training: Records) -> bool:
        return self.simulated and not self.settings.supervised and bool((training.y != UNLABELLED).all())

    def _shown(self, training: Records) -> np.ndarray:
        """(n,) the records that training may take as positive."""
        settings, known = self.settings, training.y == 1
        if self._hides(training):
            positives = generator(settings.seed, "known positives").permutation(np.flatnonzero(known))
            known[positives[round(settings.labelled_share * len(positives)) :]] = False
        return np.asarray(known)

    def _known(self, training: Records) -> np.ndarray:
        """The same, once it is clear that they are enough."""
        known = self._shown(training)
        if (self.records.y == UNLABELLED).all():
            raise InputError(
                "None of the guest's records has a label. For a table, give --set label_column=COLUMN. "
                "Give recordings a labels.csv with the columns file and label, or folders named normal and "
                "abnormal."
            )
        if min(known.sum(), (~known).sum()) < _FEWEST_POSITIVES:
            raise InputError(
                f"The guest's common training records have {known.sum()} labelled {training.classes[1]} and "
                f"{(~known).sum()} others. Training needs {_FEWEST_POSITIVES} of each."
            )
        return known

    def _train(
        self, grower: Grower, training: Records, y: np.ndarray, on_tree: positive_unlabelled.OnTree
    ) -> tuple[positive_unlabelled.Fit, Arrays]:
        settings, x = self.settings, without_sources(training).x
        if self._linear:
            everyone = np.ones(len(y), bool)
            score = linear_score.fit(
                grower, y, sources_of(training), everyone, supervised=settings.supervised
            )
            on_tree(score.trees, score.margins, {})
            model = split_model.store(grower, score.trees, score.threshold)
            offsets = {name: own for name, own in score.offsets.items() if name != UNKNOWN}
            model = linear_score.with_offsets(model, list(offsets.values()), x.shape[1])
            return positive_unlabelled.Fit(score.trees), model | {"sources": np.array(list(offsets), str)}
        learner = positive_unlabelled.Learner(grower, settings, np.arange(grower.starts[-1]), on_tree)
        if len(learner.features) > settings.top_k:
            first, _ = learner.boost(y, settings.trees)
            learner = positive_unlabelled.narrowed(
                learner, split_model.importance(grower, first, x, settings.importance)
            )
        fitted = positive_unlabelled.fit(learner, y)
        return fitted, split_model.store(grower, fitted.trees, fitted.threshold)

    def _test(
        self, cohort: Cohort, model: Arrays, training: Records, y: np.ndarray, test: Records
    ) -> dict[str, Tally]:
        def answer(parties: Cohort, own: Arrays) -> Prediction:
            x = _input_of(own, test).x
            return Prediction.of_two(split_model.scores(parties, own, test.ids.tolist(), x))

        self.titles = {TEST: "All parties' columns", GUEST_ALONE: "The guest's columns alone"}
        answers, nobody, x = {TEST: answer(cohort, model)}, cohort.only([]), without_sources(training).x
        if x.shape[1]:
            alone = Grower(nobody, tuple(training.ids.tolist()), x, [], self.settings)
            answers[GUEST_ALONE] = answer(nobody, self._train(alone, training, y, lambda *_: None)[1])
        tallies, sources = tally(test, answers, bins=_SCORE_BINS), sources_of(test)
        if len(set(sources.tolist())) > 1:
            # With the true labels where a simulation has them: it shows what the source alone gives away.
            guess = source_guess(training.y == 1, sources_of(training), sources)
            tallies |= tally(test, {SOURCE_ONLY: Prediction.of_two(guess)}, bins=_SCORE_BINS)
            self.titles[SOURCE_ONLY] = "The source alone"
            for name in _largest(sources):
                own = {f"source:{name}": answers[TEST].take(sources == name)}
                tallies |= tally(test.take(sources == name), own, bins=_SCORE_BINS)
                self.titles[f"source:{name}"] = f"All columns, in {name}"
        return tallies

    def _lead_with_new_sources(
        self, cohort: Cohort, widths: list[int], common: Records, split: dict[str, Tally], findings: Findings
    ) -> dict[str, Tally]:
        """Score each source by a model of the others, and put that before the tallies of the random split."""
        common = common.take(np.argsort(common.ids))
        sources, labelled = sources_of(common), common.y != UNLABELLED
        if len(set(sources.tolist())) < 2 or not self.settings.test_fraction:
            return split
        grower = Grower(cohort, tuple(common.ids.tolist()), without_sources(common).x, widths, self.settings)
        scores, tallies, titles, areas = np.full(len(common), np.nan), dict[str, Tally](), {}, []
        for name in _largest(sources[labelled]):
            held, y = sources == name, np.zeros(len(common), bool)
            used = ~held & ~np.isin(common.subjects, list(set(common.subjects[held].tolist()) - {""}))
            used &= labelled | (not self.settings.supervised)
            y[used] = self._shown(common.take(used))
            if min(y.sum(), (used & ~y).sum()) < _FEWEST_POSITIVES:
                continue
            fitted = linear_score.fit(grower, y, sources, used, supervised=self.settings.supervised)
            scores[held], key = expit(fitted.margins[held]), f"{NEW_SOURCE}:{name}"
            tallies |= tally(common.take(held), {key: Prediction.of_two(scores[held])}, bins=_SCORE_BINS)
            titles[key] = f"Held out: {name}"
            if common.take(held).label_counts().min() >= _FEWEST_FOR_AUC:
                areas.append(tallies[key].figures()["auc"])
        if not common.take(tested := ~np.isnan(scores)).label_counts().all():
            return split
        tallies |= tally(common.take(tested), {TEST: Prediction.of_two(scores[tested])}, bins=_SCORE_BINS)
        self.protocol = (
            f"Each of {len(titles)} sources was held out in turn and scored by a model of the others, as a "
            "new device would be. Devices shift the score, so AUC over all sources differs from that within "
            f"one. The stored model is that of the random split: {self.protocol}"
        )
        if areas:
            findings.facts["AUC within a held-out source"] = mean = (
                f"{np.mean(areas):.2f}, the mean of the {len(areas)} with {_FEWEST_FOR_AUC} of each class"
            )
            findings.warnings[:] = [
                f"{own} Within a held-out source, AUC is {mean}." for own in findings.warnings
            ]

        def renamed(name: str) -> str:
            return RANDOM_SPLIT + name.removeprefix(TEST) if name in (TEST, TEST + BY_SUBJECT) else name

        rest = {
            renamed(name): f"Random split: {title[0].lower()}{title[1:]}"
            for name, title in self.titles.items()
        }
        self.titles = {TEST: "Each source held out in turn"} | titles | rest
        return tallies | {renamed(name): own for name, own in split.items()}

    def _findings(
        self,
        grower: Grower,
        fitted: positive_unlabelled.Fit,
        training: Records,
        y: np.ndarray,
        common: Records,
    ) -> Findings:
        settings, own = self.settings, without_sources(training)
        roots = grower.starts[fitted.trees.party[:, 0]] + fitted.trees.split[:, 0, 0]
        used = len(set(roots.tolist())) if self._linear else min(grower.starts[-1], settings.top_k)
        facts = {
            "Method": "a linear score, with the classes balanced within each source"
            if self._linear
            else "trees",
            "Learning": "supervised"
            if settings.supervised
            else f"from {y.sum()} known positives" + f", by {settings.pu_method}" * (not self._linear),
            "Encryption": f"Paillier, {settings.key_bits} bits"
            if settings.encryption == "paillier"
            else "none",
            "Common records": f"{len(common):,} of the guest's {len(self.records):,}",
            "Features": f"{used:,} of {grower.starts[-1]:,}; the guest has {grower.starts[1]:,}",
        }
        if fitted.prior is not None:
            facts["Estimated share of positives"] = f"{fitted.prior:.2f} (Elkan and Noto)"
        widths = np.diff(grower.starts)[1:]
        names = [
            *own.features,
            *(
                f"{host} #{n + 1}"
                for host, width in zip(grower.hosts, widths, strict=True)
                for n in range(width)
            ),
        ]
        gains = split_model.importance(grower, fitted.trees, own.x, "total_gain")
        top = np.argsort(-gains, kind="stable")[: min(_SHOWN_FEATURES, max(np.count_nonzero(gains), 1))]
        measure = "squared standardised weight" if self._linear else "total gain"
        chart = Chart(
            kind="bars",
            title="Which features matter",
            caption=f"The {measure} in the final model. The guest knows a host's features only by number.",
            x_label="",
            y_label=measure,
            series=[Series.of("", range(len(top)), gains[top])],
            ticks=[names[index] for index in top],
        )
        # Without supervision, a record with no label is one of the others.
        counted = common.labelled() if settings.supervised else common
        warning = source_warning(counted.y == 1, sources_of(counted), common.classes[1])
        warnings, homes = [warning] if warning else [], sources_of(training)
        if len(found := np.unique(sources_of(common)).tolist()) > 1:
            facts["Sources"] = listed(found, _MOST_SOURCES)
        if self._linear and len(set(homes.tolist())) > 1:
            lacking = sorted(set(homes.tolist()) - set(linear_score.pairs_in(y, homes)))
            if not linear_score.can_balance(y, homes):
                warnings.append(
                    "Too few records share a source with the other class, so the classes could not be "
                    "balanced within sources. The model may tell devices apart and not illness."
                )
            elif lacking:
                facts["Not learnt from, having one class"] = listed(lacking, _MOST_SOURCES)
        seen = (
            "The guest learnt in which quarter of its values each record lies, for every host's column that "
            "the score uses."
        )
        return Findings(facts=facts, charts=[chart], warnings=warnings, notes=[seen] * self._linear)


def _resume(coordinator: Coordinator, grower: Grower, fingerprint: np.ndarray) -> positive_unlabelled.OnTree:
    """Hand the grower the stored trees, and return what stores each new one."""
    for state in coordinator.replay(grower.cohort):
        if not np.array_equal(state["records"], fingerprint):
            raise InputError("--resume: the common records are not those that the run began with.")
        grower.grown.append((Trees.of(state), state["added"]))
    known, began = len(grower.grown), time.perf_counter()

    def on_tree(tree: Trees, added: np.ndarray, figures: dict[str, float]) -> None:
        nonlocal known, began
        if (known := known - 1) < 0:
            state = vars(tree) | {"added": added, "records": fingerprint}
            coordinator.end_round(grower.cohort, state, figures, seconds=time.perf_counter() - began)
        began = time.perf_counter()

    return on_tree


def _fingerprint(training: Records, y: np.ndarray) -> np.ndarray:
    content = repr(training.ids.tolist()).encode() + training.x.tobytes() + y.tobytes()
    return np.frombuffer(hashlib.sha256(content).digest(), np.uint8)


def _input_of(model: Arrays, records: Records) -> Records:
    """The guest's columns, and then one for each source that has a threshold of its own."""
    return with_sources(records, sources_of(records), model["sources"].tolist() if "sources" in model else ())


def _largest(sources: np.ndarray) -> list[str]:
    """The sources that get rows of their own, in order of name."""
    return sorted(name for name, _ in Counter(sources.tolist()).most_common(_MOST_SOURCES))
