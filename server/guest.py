"""The coordinator of a vertical run, which is itself a party: it has the labels and the private key."""

import hashlib
import time
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from flwr.serverapp import Grid

from ..common.charts import Chart, Series
from ..common.errors import InputError, RunError
from ..common.files import Arrays
from ..common.metrics import TEST, Prediction, Tally
from ..common.progress import TRAINING
from ..common.seeds import generator
from ..datasets.records import UNLABELLED, Records
from ..datasets.scoring import tally
from ..datasets.splits import hold_out
from ..models.boosting import Trees
from ..models.ranges import mean_and_deviation
from ..protocol.settings.secureboost import BoostSettings
from ..strategies.cohort.cohort import ALL_SITES, Cohort
from ..strategies.method import Findings
from ..strategies.trees import positive_unlabelled, split_model
from ..strategies.trees.secureboost import Grower
from .coordinator import Coordinator, Outcome
from .journal import Roster

GUEST_ALONE, SOURCE_ONLY = "guest_alone", "source_only"

_SCORE_BINS = 20_000
_FEWEST_POSITIVES = 5
_MOST_SOURCES = 20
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

    def conduct(self, coordinator: Coordinator, grid: Grid) -> Outcome:
        """Align the records, train, store the parts of the model, and test it together."""
        cohort, roster = coordinator.convene(grid, lambda job, sites: Roster(job=job, sites=sites))
        hosts, progress = roster.sites, coordinator.progress
        cohort.attendance.quorum = len(cohort)
        progress.stage("Finding the common records")
        common = self.records.take(split_model.common_records(cohort, self.records.ids.tolist()))
        if not len(common):
            raise RunError("The guest and the hosts have no id in common. Check that all write ids alike.")
        # The guest's own order may follow the labels, and hosts see this one.
        held = self._held_out(common)
        training, test = (part.take(np.argsort(part.ids)) for part in (common.take(~held), common.take(held)))
        if self.settings.supervised:
            training = training.labelled()
        y = self._known(training)

        grower = Grower(
            cohort, tuple(training.ids.tolist()), training.x, [h.width for h in hosts.values()], self.settings
        )
        on_tree = _resume(coordinator, grower, _fingerprint(training, y))
        choosing = self.settings.trees * int(grower.starts[-1] > self.settings.top_k)
        progress.stage(
            TRAINING,
            total=positive_unlabelled.planned_trees(self.settings) + choosing,
            done=len(grower.grown),
        )
        fitted, model = self._train(grower, training, y, on_tree)
        progress.stage("Evaluating")
        return Outcome(
            classes=common.classes,
            features=common.features,
            model=model | {"moments": mean_and_deviation(training.x)},
            findings=self._findings(grower, fitted, training, y, len(common)),
            rounds=coordinator.rounds,
            left_out=roster.left_out,
            sites={
                name: data.model_copy(update={"synthetic": data.synthetic or common.synthetic})
                for name, data in hosts.items()
            },
            test={ALL_SITES: self._test(cohort, model, training, y, test.labelled())},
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
        if (held := _sources(common) == source).all() or not held.any():
            folders = ", ".join(np.unique(_sources(common)))
            raise InputError(f"test_source = '{source}': choose one of two or more folders: {folders}.")
        self.protocol = (
            f"The {held.sum():,} records of {source} were held out, so their source is new to the model."
        )
        return held

    def _known(self, training: Records) -> np.ndarray:
        """(n,) the records that training may take as positive."""
        settings, known = self.settings, training.y == 1
        if self.simulated and not settings.supervised and (training.y != UNLABELLED).all():
            positives = generator(settings.seed, "known positives").permutation(np.flatnonzero(known))
            known[positives[round(settings.labelled_share * len(positives)) :]] = False
            self.protocol += f" Training knew the labels of {known.sum()} positives and of no other record."
        if (self.records.y == UNLABELLED).all():
            raise InputError(
                "None of the guest's records has a label. Give a table a column 'label'; give recordings a "
                "labels.csv with the columns file and label, or folders named normal and abnormal."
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
        settings = self.settings
        learner = positive_unlabelled.Learner(grower, settings, np.arange(grower.starts[-1]), on_tree)
        if len(learner.features) > settings.top_k:
            first, _ = learner.boost(y, settings.trees)
            learner = positive_unlabelled.narrowed(
                learner, split_model.importance(grower, first, training.x, settings.importance)
            )
        fitted = positive_unlabelled.fit(learner, y)
        return fitted, split_model.store(grower, fitted.trees, fitted.threshold)

    def _test(
        self, cohort: Cohort, model: Arrays, training: Records, y: np.ndarray, test: Records
    ) -> dict[str, Tally]:
        def answer(parties: Cohort, own: Arrays) -> Prediction:
            return Prediction.of_two(split_model.scores(parties, own, test.ids.tolist(), test.x))

        self.titles = {TEST: "All parties' columns", GUEST_ALONE: "The guest's columns alone"}
        answers, nobody = {TEST: answer(cohort, model)}, cohort.only([])
        if training.x.shape[1]:
            alone = Grower(nobody, tuple(training.ids.tolist()), training.x, [], self.settings)
            answers[GUEST_ALONE] = answer(nobody, self._train(alone, training, y, lambda *_: None)[1])
        tallies, sources = tally(test, answers, bins=_SCORE_BINS), _sources(test)
        if 1 < len(names := np.unique(sources).tolist()) <= _MOST_SOURCES:
            # With the true labels where a simulation has them: it shows what the source alone gives away.
            positive, homes = training.y == 1, _sources(training)
            rates = {
                name: positive[homes == name].mean() if name in homes else positive.mean() for name in names
            }
            rate = np.array([rates[name] for name in sources])
            guess = {SOURCE_ONLY: Prediction.of_two(rate / (rate + positive.mean()))}
            tallies |= tally(test, guess, bins=_SCORE_BINS)
            self.titles[SOURCE_ONLY] = "Source folder alone"
            for name in names:
                own = {f"source:{name}": answers[TEST].take(sources == name)}
                tallies |= tally(test.take(sources == name), own, bins=_SCORE_BINS)
                self.titles[f"source:{name}"] = f"All columns, in {name}"
        return tallies

    def _findings(
        self, grower: Grower, fitted: positive_unlabelled.Fit, training: Records, y: np.ndarray, common: int
    ) -> Findings:
        settings = self.settings
        facts = {
            "Learning": "supervised"
            if settings.supervised
            else f"from {y.sum()} known positives, by {settings.pu_method}",
            "Encryption": f"Paillier, {settings.key_bits} bits"
            if settings.encryption == "paillier"
            else "none",
            "Common records": f"{common:,} of the guest's {len(self.records):,}",
            "Features": f"{min(grower.starts[-1], settings.top_k):,} of {grower.starts[-1]:,}; "
            f"the guest has {grower.starts[1]:,}",
        }
        if fitted.prior is not None:
            facts["Estimated share of positives"] = f"{fitted.prior:.2f} (Elkan and Noto)"
        widths = np.diff(grower.starts)[1:]
        names = [
            *training.features,
            *(
                f"{host} #{n + 1}"
                for host, width in zip(grower.hosts, widths, strict=True)
                for n in range(width)
            ),
        ]
        gains = split_model.importance(grower, fitted.trees, training.x, "total_gain")
        top = np.argsort(-gains, kind="stable")[:_SHOWN_FEATURES]
        chart = Chart(
            kind="bars",
            title="Which features matter",
            caption="Total gain in the final trees. The guest knows a host's features only by number.",
            x_label="",
            y_label="total gain",
            series=[Series.of("", range(len(top)), gains[top])],
            ticks=[names[index] for index in top],
        )
        caveat = (
            "Where the source folder alone predicts well, a model can score by recognising the recorder. "
            "The rows for each source show what it can do beyond that."
        )
        return Findings(facts=facts, charts=[chart], notes=[caveat] * (len(set(_sources(training))) > 1))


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


def _sources(records: Records) -> np.ndarray:
    """(n,) the name of the folder that each record came from."""
    return np.array([Path(source).parent.name for source in records.sources], str)
