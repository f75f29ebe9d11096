"""A finished model's figures on labelled data at hand."""

import tempfile
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..common.errors import InputError
from ..common.metrics import TEST
from ..common.progress import Progress
from ..datasets.columns.names import listed
from ..datasets.formats.frames import Inputs
from ..datasets.reading_report import warning_lines
from ..datasets.records import Records
from ..datasets.scoring import tally
from ..protocol.general import Description
from ..server.coordinator import Outcome
from ..server.journal import Scope
from ..server.results import Results, SiteWarning
from ..strategies.method import Findings
from .bases.vertical import VerticalRecipe
from .prediction import Predictor
from .recipe import FindRecipe
from .run import Run
from .simulation.trials import SCORE_BINS

_HERE = "this machine"


def evaluate(
    get_recipe: FindRecipe,
    run: Path | str,
    inputs: Inputs,
    *,
    out: Path | str | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Results:
    """Score a run's model on every labelled record of `inputs`. Nothing is sent anywhere.

    Args:
        out: A new folder for the report and `metrics.json`; by default none is kept.
        options: As for `Predictor.predict`, such as `assignments`.
    """
    answers = Predictor(get_recipe).predict(run, inputs, progress=progress, **options)
    model, recipe, settings = answers.model, answers.recipe, answers.settings
    records, prediction = _under(model.classes, answers.records), answers.prediction
    # A cluster's model goes by registration, and a vertical one needs its hosts.
    if "model" not in prediction.columns and not isinstance(recipe, VerticalRecipe):
        records, assessed = recipe.assess(model.arrays, records, settings)
        prediction = assessed[TEST]
    test = tally(records, {TEST: prediction}, bins=SCORE_BINS, pool=settings.one_label_a_person)
    doubts = warning_lines(
        [*answers.records.warnings, *recipe.unlike_training(model.arrays, answers.records, settings)]
    )
    outcome = Outcome(
        classes=model.classes,
        features=model.features,
        model=model.arrays,
        findings=Findings(facts={"Model": str(run)}),
        rounds=[],
        sites={_HERE: _described(records)},
        test={_HERE: test},
    )
    scope = Scope(origin=Path(run).absolute(), validates=True)
    with (
        nullcontext(out) if out else tempfile.TemporaryDirectory() as folder,
        Run(
            recipe, settings, Path(folder), runtime="local", progress=progress or Progress(), scope=scope
        ) as own,
    ):
        return own.finish(
            outcome,
            test=test,
            site_tests=outcome.test,
            protocol="The frozen model was scored on all the labelled records given. If any of them trained "
            "it, the figures flatter it.",
            skipped=answers.records.skipped,
            warnings=[SiteWarning(sites=[], reason=line) for line in doubts],
            notes=["This model was trained on synthetic data."] * model.synthetic,
            titles={TEST: "Frozen model"},
            calibrator=model.calibrator,
        )


def _under(classes: tuple[str, ...], records: Records) -> Records:
    """The records with their labels numbered as the model's."""
    source = str(records.sources[0]) if len(records) and records.sources[0] else "The records"
    held = [name for name, count in zip(records.classes, records.label_counts(), strict=True) if count]
    if not held:
        raise InputError(
            f"{source}: no record has a label, so there is nothing to score. Name the labels with "
            "--set label_column=COLUMN, or use `vitalfed predict`."
        )
    if unknown := [name for name in held if name not in classes]:
        raise InputError(
            f"{source}: has the labels {listed(unknown)}, and the model knows only {listed(list(classes))}. "
            "Write them as the model does."
        )
    wider = records.aligned(list(dict.fromkeys((*classes, *records.classes))), records.features)
    return replace(wider, classes=classes)


def _described(records: Records) -> Description:
    return Description(
        train=0,
        validation=0,
        test=len(records),
        unlabelled=len(records) - len(records.labelled()),
        subjects=records.subject_count(),
        skipped=0,
        split="people" if records.subject_count() else "records",
        synthetic=records.synthetic,
        classes=records.classes,
        features=records.features,
        width=records.x.shape[1],
    )
