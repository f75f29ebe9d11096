"""Recipe `ecg-anomaly`: each beat against the same person's recent beats, or AnoFed on single beats."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Self

import numpy as np
from pydantic import model_validator

from ..clients.trainers.relative import RelativeTrainer
from ..clients.trainers.trainer import SiteHalf, Trainer
from ..common.charts import Chart, Series
from ..common.errors import InputError
from ..common.files import Arrays
from ..common.metrics import TEST, Prediction
from ..datasets.ecg.reader import BEAT_LENGTH, CLASSES, BeatOptions, read_beats, write_beats
from ..datasets.records import Records
from ..models.relative.verdicts import is_relative, judge
from ..privacy.guard import Guard
from ..protocol.anofed import CountDistances, FitCentres
from ..protocol.general import Train
from ..protocol.relative import CountSigns, SumNaming
from ..protocol.settings.anofed import STATIC
from ..protocol.settings.relative import ANOFED, BeatMethodSettings
from ..runtime.bases import beat_tables
from ..runtime.recipe import Recipe, Row
from ..strategies.method import Method
from ..strategies.relative import Relative

_MOST_PERSON_SITES = 16
_RIVAL_SAMPLE = 4000


class EcgSettings(BeatOptions, BeatMethodSettings):
    """Settings of `ecg-anomaly`."""

    @model_validator(mode="after")
    def _residuals_need_whole_people(self) -> Self:
        if self.beat_window == "residual" and self.epsilon is not None and self.privacy_unit == "record":
            raise ValueError(
                "a residual holds earlier beats too. Set privacy_unit=person, or another beat_window"
            )
        return self


class EcgAnomaly(Recipe[EcgSettings]):
    """Flags beats that are unlike their person's own, or that an autoencoder rebuilds in an unusual way."""

    name = "ecg-anomaly"
    title = "Abnormal heartbeats in ECG (person-relative, or AnoFed by Raza et al. 2023)"
    settings = EcgSettings
    reading = BeatOptions
    fixed_classes = CLASSES
    summary_kind = "beats"
    requests = (Train, FitCentres, CountDistances, CountSigns, SumNaming)
    local = ("method", "cut", "beside")

    def as_run(self, settings: EcgSettings, model: Arrays) -> EcgSettings:
        return settings.changed(method="relative" if is_relative(model) else ANOFED)

    def rivals(self, settings: EcgSettings) -> dict[str, tuple[EcgSettings, int | None]]:
        if settings.method != "relative" or settings.beside == "none":
            return {}
        rival = settings.changed(method=ANOFED, epsilon=None, secure_aggregation=False, noise="local")
        return {ANOFED: (rival, _RIVAL_SAMPLE if settings.beside == "sample" else None)}

    def predictors(self, settings: EcgSettings, *, simulated: bool) -> dict[str, str]:
        if settings.method == "relative":
            sample = f", trained on up to {_RIVAL_SAMPLE:,} beats" * (settings.beside == "sample")
            return {TEST: "Against the person's own beats", ANOFED: f"AnoFed{sample}"}
        return {TEST: "SVDD sphere", STATIC: "Static threshold (mean + 1 SD)"}

    def notes(self, settings: EcgSettings, *, simulated: bool) -> list[str]:
        if settings.method == "relative":
            return [
                "A beat that is unreadable, or among a recording's first 8, counts as not flagged. Paced "
                "beats become a person's usual ones, and in atrial fibrillation early beats cannot be told."
            ]
        return [
            "The paper averages kernel SVDDs, whose support vectors are patients' beats. Here each site "
            "solves SVDD on random features of the same kernel and sends only the sphere's centre."
        ]

    def read(self, path: Path, settings: EcgSettings, features: Sequence[str] | None = None) -> Records:
        return read_beats(path, settings)

    def write(self, records: Records, folder: Path) -> None:
        write_beats(records, folder)

    def default_sites(self, records: Records) -> int:
        people = records.subject_count()
        return people if 2 <= people <= _MOST_PERSON_SITES else 3

    def method(self, settings: EcgSettings) -> Method:
        def anofed() -> Method:
            from ..strategies.anofed import AnoFed
            from ..strategies.private_anofed import PrivateAnoFed

            return AnoFed(settings) if settings.epsilon is None else PrivateAnoFed(settings)

        return anofed() if settings.method == ANOFED else Relative(settings, anofed)

    def private_trainer(self, site: str, records: Records, settings: EcgSettings, guard: Guard) -> SiteHalf:
        if records.measures is not None:
            from ..clients.trainers.private.relative import PrivateRelativeTrainer

            return PrivateRelativeTrainer(site, records, settings, guard)
        from ..clients.trainers.private.anofed import PrivateAnoFedTrainer

        return PrivateAnoFedTrainer(site, records, settings, guard)

    def trainer(self, site: str, records: Records, settings: EcgSettings) -> Trainer:
        if records.measures is not None:
            return RelativeTrainer(site, records, settings)
        from ..clients.trainers.anofed import AnoFedTrainer

        return AnoFedTrainer(site, records, settings)

    def predict(self, model: Arrays, records: Records, settings: EcgSettings) -> dict[str, Prediction]:
        if not is_relative(model):
            from ..models.detector import detect

            return detect(model, records.x, settings)
        if records.measures is None:
            tables = [item.path for item in records.read_as if item.columns and not item.rate]
            raise InputError(
                f"{(tables or records.sources)[0]}: this model compares each beat with those before it, "
                "so it needs recordings, not tables of beats. For those, train with --set method=anofed."
            )
        return {TEST: judge(model, records.measures)}

    def table(self, model: Arrays, records: Records, rows: Iterator[Row]) -> Iterator[Row]:
        return beat_tables.with_silences(records, rows) if is_relative(model) else rows

    def summary(self, records: Records, prediction: Prediction) -> Iterator[Row]:
        return beat_tables.summary(records, prediction)

    def doubts(self, prediction: Prediction) -> list[str]:
        if (
            "reason" in prediction.columns
            or len(prediction.labels) < 20
            or (share := prediction.labels.mean()) < 0.8
        ):
            return []
        return [
            f"{share:.0%} of the beats are flagged. That also happens when they differ from the training "
            "beats in person, lead or cut. For a model trained on ECG5000, try --set beat_window=rr."
        ]

    def explain(self, model: Arrays, records: Records, settings: EcgSettings, *, limit: int) -> list[Chart]:
        prediction = self.predict(model, records, settings)[TEST]
        if is_relative(model):
            return beat_tables.on_templates(records, prediction, limit=limit)
        from ..models.detector import reconstruct

        score, (starts, ends) = prediction.scores[:, 1], prediction.columns.values()
        flagged = [i for i in np.argsort(-score, kind="stable")[:limit] if prediction.labels[i]]
        charts = []
        for i, rebuilt in zip(flagged, reconstruct(model, records.x[flagged], settings), strict=True):
            place = f"row {records.rows[i]}" if np.isnan(records.times[i]) else f"{records.times[i]:.2f} s"
            title = f"{Path(records.sources[i]).name}, {place}: score {score[i]:.2f}"
            chart = _beat_chart(title, "", "beat", records.x[i], rebuilt)
            charts.append(chart.model_copy(update={"span": (starts[i] - 0.5, ends[i] - 0.5)}))
        return charts

    def pictures(self, model: Arrays, held_out: Records, settings: EcgSettings) -> list[Chart]:
        if is_relative(model):
            return []
        from ..models.detector import reconstruct

        charts = []
        for label, name in enumerate(CLASSES):
            if len(beats := held_out.x[held_out.y == label]) >= 10:
                rebuilt = reconstruct(model, beats, settings).mean(axis=0)
                caption = (
                    f"Means over {len(beats):,} test beats. The model learns to rebuild only normal ones."
                )
                title = f"{name.capitalize()} beats and their reconstruction"
                charts.append(_beat_chart(title, caption, "mean beat", beats.mean(axis=0), rebuilt))
        starts = self.predict(model, held_out, settings)[TEST].columns["window_start"]
        if flagged := [start for start in starts if start is not None]:
            windows = np.arange(0, BEAT_LENGTH, settings.window)
            counts = [flagged.count(start) for start in windows]
            charts.append(
                Chart(
                    kind="bars",
                    title="Where flagged beats go wrong",
                    caption="The worst-reconstructed window of each flagged test beat.",
                    x_label="sample",
                    y_label="flagged beats",
                    series=[Series.of("", windows + settings.window / 2, counts)],
                )
            )
        return charts


def _beat_chart(title: str, caption: str, name: str, beat: np.ndarray, rebuilt: np.ndarray) -> Chart:
    samples = range(BEAT_LENGTH)
    return Chart(
        kind="lines",
        title=title,
        caption=caption,
        x_label="sample",
        y_label="amplitude (z-score)",
        series=[Series.of(name, samples, beat), Series.of("reconstruction", samples, rebuilt, dashed=True)],
    )
