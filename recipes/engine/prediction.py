"""Apply a finished run's model to new files."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...common.charts import Chart
from ...common.metrics import Prediction
from ...common.results import TEST
from ...common.run_settings import RunSettings
from ...datasets.records import UNLABELLED, Records
from ...server.run_folder import RunFolder, StoredModel
from ..catalogue import get_recipe
from .recipe import Recipe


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
        predicted class.
        """
        records, prediction, classes = self.records, self.prediction, self.model.classes
        for i, label in enumerate(prediction.labels):
            yield {
                "file": str(records.sources[i]),
                "row": int(records.rows[i]),
                "subject": str(records.subjects[i]) or None,
                "time": None if np.isnan(records.times[i]) else round(float(records.times[i]), 3),
                "prediction": classes[label],
                "score": round(float(prediction.scores[i, 1 if len(classes) == 2 else label]), 6),
                **{name: values[i] for name, values in prediction.columns.items()},
                "label": None if records.y[i] == UNLABELLED else records.classes[records.y[i]],
            }

    def warnings(self) -> list[str]:
        """What was left out, and any reason to distrust the answers."""
        synthetic = ["This model was trained on synthetic data."] if self.model.synthetic else []
        skipped = [f"Skipped {item.path}: {item.reason}" for item in self.records.skipped]
        return [*synthetic, *skipped, *self.recipe.doubts(self.prediction)]

    def explain(self, *, limit: int) -> list[Chart]:
        """The recipe's pictures of up to `limit` single predictions."""
        return self.recipe.explain(self.model.arrays, self.records, self.settings, limit=limit)


def predict(run: Path | str, inputs: Sequence[Path | str], *, assignments: Sequence[str] = ()) -> Predictions:
    """Read `inputs` as the run read its data, but for any `KEY=VALUE` assignments, and predict."""
    model = RunFolder(Path(run)).load_model()
    recipe = get_recipe(model.recipe)
    settings = recipe.with_reading(model.settings, list(assignments))
    records = Records.join([recipe.load(Path(path), settings) for path in inputs])
    return Predictions(
        records, recipe.predict(model.arrays, records, settings)[TEST], model, recipe, settings
    )
