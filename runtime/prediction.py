"""Apply a finished run's model to new files, and register later clients with it."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from flwr.serverapp import Grid

from ..common.charts import Chart
from ..common.errors import InputError
from ..common.figures.calibration import shown_scores
from ..common.files import cache_folder
from ..common.metrics import Prediction
from ..common.progress import Progress
from ..common.registration import Registration
from ..common.settings import first_values
from ..datasets.formats.frames import Inputs, readable
from ..datasets.in_memory import holding
from ..datasets.reading_report import warning_lines
from ..datasets.records import UNLABELLED, Records, task_of
from ..protocol.run_settings import RunSettings
from ..protocol.settings.secureboost import BoostSettings
from ..server.federation.enrolment import Federation
from ..server.run_folder import RunFolder, StoredModel
from .apps import local_grid
from .listening import listening
from .recipe import FindRecipe, Recipe, Row
from .site_data import load_mapped
from .site_model import home_of
from .vertical import HOSTS, model_hosts, predict_jointly


@dataclass(frozen=True)
class Predictions:
    """The records that were read, and the model's answer for each."""

    records: Records
    prediction: Prediction
    model: StoredModel
    recipe: Recipe[Any]
    settings: RunSettings

    def rows(self) -> Iterator[dict[str, Any]]:
        """One mapping a record; None is an empty cell.

        With two classes, `score` is that of the second, the abnormal one; with more, that of the
        predicted class. If the model has a calibrator, that class's `probability` follows it.
        """
        rows = self.recipe.table(self.model.arrays, self.records, self._rows())
        return map(_with_probability, rows) if self.model.calibrator else rows

    def features(self) -> np.ndarray:
        """(n, features) float32 in the order of `rows`: what an exported model takes."""
        return self.recipe.model_rows(self.records, self.settings)

    def summary(self) -> Iterator[dict[str, Any]]:
        """One mapping a recording."""
        return self.recipe.summary(self.records, self.prediction)

    def _rows(self) -> Iterator[dict[str, Any]]:
        records, prediction, classes = self.records, self.prediction, self.model.classes
        scores = shown_scores(prediction.labels, prediction.scores)
        chances = self.model.calibrator(np.nan_to_num(scores)) if self.model.calibrator else None
        for i, label in enumerate(prediction.labels):
            yield {
                "file": str(records.sources[i]),
                "row": int(records.rows[i]),
                "subject": str(records.subjects[i]) or None,
                "time": None if np.isnan(records.times[i]) else round(float(records.times[i]), 3),
                "prediction": classes[label],
                "score": round(float(scores[i]), 6),
                **({} if chances is None else {"probability": round(float(chances[i]), 6)}),
                **{name: values[i] for name, values in prediction.columns.items()},
                **self._person(i),
                "label": None if records.y[i] == UNLABELLED else records.classes[records.y[i]],
            }

    def _person(self, record: int) -> dict[str, Any]:
        if self.prediction.person_scores is None:
            return {}
        scores = self.prediction.person_scores[record]
        score = scores[1] if len(scores) == 2 else scores.max()
        return {
            "person_prediction": self.model.classes[scores.argmax()],
            "person_score": round(float(score), 6),
        }

    def warnings(self) -> list[str]:
        """What was left out, and any reason to distrust the answers."""
        synthetic = ["This model was trained on synthetic data."] if self.model.synthetic else []
        skipped = [f"Skipped {item.path}: {item.reason}" for item in self.records.skipped]
        unlike = self.recipe.unlike_training(self.model.arrays, self.records, self.settings)
        doubts = warning_lines([*self.records.warnings, *unlike])
        return [*synthetic, *skipped, *doubts, *self.recipe.doubts(self.prediction)]

    def explain(self, *, limit: int) -> list[Chart]:
        """The recipe's pictures of up to `limit` single predictions."""
        return self.recipe.explain(self.model.arrays, self.records, self.settings, limit=limit)


def _with_probability(row: Row) -> Row:
    """A row with no score, which a recipe may add, has no probability."""
    if "score" not in row or (row["score"] is not None and "probability" in row):
        return row
    cells = [cell for cell in row.items() if cell[0] != "probability"]
    cells.insert(list(row).index("score") + 1, ("probability", None))
    return dict(cells)


@dataclass(frozen=True)
class Predictor:
    """Opens the runs of any recipe that `get_recipe` knows."""

    get_recipe: FindRecipe

    @holding()
    def predict(
        self,
        run: Path | str,
        inputs: Inputs,
        *,
        client: str | None = None,
        assignments: Sequence[str] = (),
        federation: Path | str | None = None,
        listen: str | None = None,
        progress: Progress | None = None,
    ) -> Predictions:
        """Read `inputs` as the run read its data, but for any `KEY=VALUE` assignments, and predict.

        A registered subject gets their own model. With `client`, all records get that client's.

        A vertical model needs its hosts. Their agents dial in to the `federation`, at `listen`; or, for a
        simulated run, `inputs` have the hosts' columns too.
        """
        folder, given = RunFolder(Path(run)), readable(inputs)
        model, recipe, settings, records = self._open(folder, given, assignments, progress)
        if isinstance(settings, BoostSettings):
            hosts = model_hosts(model.arrays)
            if len(set(records.ids.tolist())) < len(records):
                raise InputError(
                    f"{_name(given[-1])}: repeats an id of another input. Give each record once."
                )
            if federation:
                grid: AbstractContextManager[Grid] = listening(Federation(Path(federation)), listen)
            elif (folder.path / HOSTS).is_dir():
                read = [
                    own if isinstance(own, Records) else load_mapped(recipe, own, settings) for own in given
                ]
                whole = Records.join(
                    [
                        recipe.prepare(part, settings, cache=cache_folder(), progress=Progress())
                        for part in read
                    ]
                )
                shares, states = dict.fromkeys(hosts, whole), folder.path / HOSTS
                grid = local_grid(recipe, settings.seed, shares, {}, states, keep_ledgers=False)
            else:
                raise InputError(
                    f"{run}: this model has parts at {', '.join(hosts)}. "
                    "Give --federation DIR for them to dial."
                )
            answers = predict_jointly(recipe, settings, model.arrays, records, grid, progress or Progress())
            return Predictions(*answers, model, recipe, settings)
        if federation:
            raise InputError(f"--federation: a model of {recipe.name} predicts by itself.")
        registered = folder.load_registrations()
        if client is not None and client not in registered:
            raise InputError(f"--client {client}: not registered in {run}. Run `vitalfed register` first.")
        names = records.subjects.tolist() if client is None else [client] * len(records)
        clusters = np.array([registered[name].cluster if name in registered else 0 for name in names])
        prediction = recipe.predict_registered(model.arrays, records, settings, clusters)
        return Predictions(records, prediction, model, recipe, settings)

    @holding()
    def register(
        self,
        run: Path | str,
        inputs: Inputs,
        *,
        client: str | None = None,
        use_labels: bool = True,
        assignments: Sequence[str] = (),
        progress: Progress | None = None,
    ) -> dict[str, Registration]:
        """Choose a model for each subject in `inputs`, or for all records as one `client`, and store it.

        Labels are used where there are any, unless `use_labels` is false. Nothing is sent anywhere.
        """
        folder, given = RunFolder(Path(run)), readable(inputs)
        model, recipe, settings, records = self._open(folder, given, assignments, progress)
        if not use_labels:
            records = replace(records, y=np.full(len(records), UNLABELLED))
        if unknown := sorted({records.classes[label] for label in records.labelled().y} - set(model.classes)):
            raise InputError(
                f"{_name(given[0])}: the model has no class '{unknown[0]}', only {', '.join(model.classes)}. "
                "Correct the label, or use --no-labels."
            )
        records = records.aligned(
            [*model.classes, *(c for c in records.classes if c not in model.classes)], records.features
        )
        records = replace(records, classes=model.classes)
        names = records.subjects if client is None else np.full(len(records), client)
        found = {
            name: recipe.register(model.arrays, records.take(names == name), settings, use_labels=use_labels)
            for name in dict.fromkeys(names.tolist())
        }
        if "" in found:
            raise InputError(
                f"{_name(given[0])}: not every record has a subject. Name the client with --client."
            )
        folder.add_registrations(found)
        return found

    def _open(
        self,
        folder: RunFolder,
        inputs: Sequence[Path | Records],
        assignments: Sequence[str],
        progress: Progress | None,
    ) -> tuple[StoredModel, Recipe[Any], RunSettings, Records]:
        model = folder.load_model()
        recipe = self.get_recipe(model.recipe)
        settings = recipe.with_reading(first_values(recipe.settings) | model.settings, list(assignments))
        parts, features = [], recipe.input_features(model.features)
        home = home_of(folder.path)
        for own in inputs:
            read = (
                own if isinstance(own, Records) else load_mapped(recipe, own, settings, features, home=home)
            )
            parts.append(
                recipe.prepare(read, settings, cache=cache_folder(), progress=progress or Progress())
            )
            if not set(parts[-1].features) >= {name for name in features if not task_of(name)}:
                raise InputError(
                    f"{_name(own)}: gives the features {', '.join(parts[-1].features[:5])}, but the model "
                    f"was trained on {', '.join(model.features[:5])}. Use the same settings and weights."
                )
        classes = list(dict.fromkeys(name for part in parts for name in part.classes))
        return model, recipe, settings, Records.join([part.aligned(classes, features) for part in parts])


def _name(given: Path | Records) -> str:
    return "The records" if isinstance(given, Records) else str(given)
