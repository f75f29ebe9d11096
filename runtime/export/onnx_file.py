"""A model's `.onnx` file: its input, outputs and metadata, and the check that it answers as vitalfed does."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime

from ...common.errors import InputError
from ...common.registration import model_name
from ...datasets.columns.names import find_name
from ...datasets.columns.options import TableOptions
from ...datasets.formats.text.numerals import is_numeral, to_number
from ...datasets.records import LEVEL_MARK, Records
from ...datasets.tables.dictionary import SLACK, implausible
from ...models.portable.answers import predicted_class, probability, shown_score
from ...models.portable.graph import FLOAT, TEXT, Graph
from ...models.portable.rows import measured, within
from ...privacy.site_map import pairs
from ...protocol.run_settings import RunSettings
from ...reports.card.page import Feature, Sheet
from ...server.run_folder import StoredModel
from ..bases.table import TableRecipe
from ..recipe import Recipe
from .kinds import Kind, kind_of

_INPUT = "features"
# Networks compute in float32, whose rounding grows with their weights.
_MOST_DIFFERENCE = 1e-4


@dataclass(frozen=True)
class Source:
    """A stored model, and which of its clusters is wanted; 0 for its main model.

    Attributes:
        own_cluster: The cluster whose model is the main one, as at a site; 0 if that is the global one.
    """

    run: Path
    model: StoredModel
    recipe: Recipe[Any]
    settings: RunSettings
    cluster: int
    own_cluster: int


def onnx_file(source: Source) -> tuple[bytes, Sheet]:
    """The file's content, and what its card says of it."""
    model, recipe = source.model, source.recipe
    if (kind := kind_of(recipe, source.settings, model, source.cluster)) is None:
        raise InputError(
            f"{source.run}: this model of {recipe.name} cannot be exported. Only a network, a regression or "
            "trees that one party holds whole, and that take a row of features, can be. To use it elsewhere, "
            "pass on the run folder for `vitalfed predict`."
        )
    names = model.features or tuple(f"feature {n + 1}" for n in range(len(kind.typical)))
    features = _features(source, names, kind.typical.tolist())
    graph, meanings = Graph(), _meanings(model, len(names))
    rows = measured(graph, graph.input(_INPUT, len(names), meanings[_INPUT]), [f.codes for f in features])
    if np.isfinite(ranges := np.array([own.plausible for own in features])).any():
        rows = within(graph, rows, ranges, slack=SLACK)
    scores = kind.write(graph, rows)
    score = shown_score(graph, scores, len(model.classes))
    graph.output("prediction", predicted_class(graph, scores, model.classes), meanings["prediction"], TEXT)
    graph.output("score", score, meanings["score"], FLOAT)
    if model.calibrator:
        chance = probability(graph, score, model.calibrator)
        graph.output("probability", chance, meanings["probability"], FLOAT)
    graph.output("scores", scores, meanings["scores"], FLOAT, [len(model.classes)])

    note = recipe.row_note(source.settings)
    content = graph.file(
        f"{kind.title}, of the vitalfed recipe {recipe.name}. Research software, not a medical device.",
        {
            "feature_names": json.dumps(names),
            "feature_units": json.dumps([own.unit for own in features]),
            "class_names": json.dumps(model.classes),
            "recipe": recipe.name,
            "model": model_name(source.cluster or source.own_cluster),
            "preprocessing": f"{kind.steps} {note}".strip(),
            "synthetic": json.dumps(model.synthetic),
        },
    )
    difference = _difference(content, source, kind, features)
    if not difference <= _MOST_DIFFERENCE:
        raise InputError(
            f"{source.run}: cannot be exported: the file's scores would differ from those of `predict`, by "
            f"{difference:.2g}. The recipe {recipe.name} may do more to a row than its model does."
        )
    return content, Sheet(kind.title, kind.steps, note, features, meanings, len(kind.trials), difference)


def _features(source: Source, names: Sequence[str], typical: Sequence[float]) -> list[Feature]:
    """With what the study says of each column of a table."""
    settings, features = source.settings, list(map(Feature, names, typical))
    if not (isinstance(source.recipe, TableRecipe) and isinstance(settings, TableOptions)):
        return features
    units = {find_name(names, name): unit for name, unit in pairs(settings.units)}
    ranges = {find_name(names, name): ends for name, ends in settings.known_ranges().items()}
    for n, own in enumerate(features):
        if LEVEL_MARK not in own.name:
            codes = tuple(sorted(map(to_number, filter(is_numeral, settings.missing_in(own.name)))))
            features[n] = replace(
                own, unit=units.get(n, ""), codes=codes, plausible=ranges.get(n, own.plausible)
            )
    return features


def _meanings(model: StoredModel, width: int) -> Mapping[str, str]:
    """Of the input, and of each output."""
    two = len(model.classes) == 2
    shown = f"the class {json.dumps(model.classes[1], ensure_ascii=False)}" if two else "the predicted class"
    shown = shown.encode(errors="replace").decode()
    calibrated = {"probability": f"float32 (rows): the probability of {shown}, as vitalfed gives it."}
    return {
        _INPUT: f"float32 (rows, {width}): the features in the order of the metadata's feature_names, "
        "unscaled and in the units of the training data. NaN is a missing value.",
        "prediction": "string (rows): the name of the class with the highest score.",
        "score": f"float32 (rows): the score of {shown}, from 0 to 1.",
        **(calibrated if model.calibrator else {}),
        "scores": f"float32 (rows, {len(model.classes)}): each class's score, in the order of the metadata's "
        "class_names. They add up to 1.",
    }


def _difference(content: bytes, source: Source, kind: Kind, features: Sequence[Feature]) -> float:
    """The most by which ONNX Runtime's scores of the generated rows differ from vitalfed's."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 3
    session = onnxruntime.InferenceSession(content, options, providers=["CPUExecutionProvider"])
    (theirs,) = session.run(["scores"], {_INPUT: kind.trials})
    model, recipe, x = source.model, source.recipe, kind.trials.copy()
    for column, feature in zip(x.T, features, strict=True):
        column[np.isin(column, np.array(feature.codes, np.float32))] = np.nan
        column[implausible(column.astype(float), *feature.plausible)] = np.nan
    if recipe.row_note(source.settings):
        ours = kind.scores(x)
    else:
        records = Records.of(x, classes=model.classes, features=model.features)
        clusters = np.full(len(x), source.cluster)
        ours = recipe.predict_registered(model.arrays, records, source.settings, clusters).scores
    return float(np.abs(ours - theirs).max())
