"""Recipe `imu-balance`: a regression on spectra of movement, or a small head on embedded images of it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import AfterValidator, model_validator

from ..clients.agent.gate.names import Declared
from ..common.errors import InputError
from ..common.files import Arrays
from ..common.progress import Progress
from ..common.settings import later
from ..datasets import remarks
from ..datasets.formats.text.headers import name_key
from ..datasets.imu.images.options import Backbone, ImageOptions
from ..datasets.imu.options import AS_WRITTEN
from ..datasets.imu.reader import ImuFileOptions, ImuOptions, read_measured, write_imu
from ..datasets.imu.spectral import measures as spectra
from ..datasets.imu.spectral.tasks import commonest_tasks, task_keys, with_chosen_tasks, with_known_tasks
from ..datasets.imu.units import STANDARD
from ..datasets.pooling import person_means
from ..datasets.records import Doubt, Records, task_of
from ..datasets.summaries import movement
from ..models.logistic.model import Logistic, is_logistic
from ..protocol.general import Description
from ..protocol.logistic import SumTerms
from ..protocol.settings.classifier import Design
from ..protocol.settings.movement import IMAGES, MOST_TASKS, SPECTRAL, MovementSettings
from ..runtime.bases.classifier import ClassifierRecipe
from ..runtime.bases.logistic import LogisticRecipe
from ..strategies.logistic.newton import Newton
from ..strategies.logistic.private import Scales
from ..strategies.method import Method

_AMPLITUDE = ImageOptions.model_fields["amplitude"].default
# Ends the signature of windows that are known to be acceleration, so that sites and models tell them apart.
_ACCELERATION = f"in {STANDARD['acceleration']}"
_OFTEN = 0.25


class ImuReading(ImuFileOptions):
    """What each machine settles for itself."""

    weights: Annotated[Path, AfterValidator(lambda path: path.expanduser().absolute())] | None = None
    """images: the backbone's weights, as safetensors or a torch state dict; by default they are fetched."""

    pretrained: Literal["hub", "torchvision"] = later("hub", before="torchvision")
    """images: where weights are fetched. The Hugging Face hub serves mobilenet_v2 and resnet18."""


class ImuSettings(ImuReading, ImuOptions, ImageOptions, MovementSettings):
    """Settings of `imu-balance`."""

    one_label_a_person: ClassVar[bool] = True
    of_images: ClassVar[tuple[str, ...]] = (*ImageOptions.model_fields, "model", "weights", "pretrained")
    paper: ClassVar[dict[str, Any]] = {
        "rounds": 50,
        "epochs": 1,
        "batch_size": 16,
        "optimiser": "sgd",
        "learning_rate": 0.001,
        "momentum": 0.9,
        "weighting": "equal",
        "balance_classes": False,
    }

    model: Literal[Backbone, "cnn"] = "mobilenet_v2"
    """images: a frozen backbone under two hidden layers, or the paper's small CNN, with no weights."""

    @model_validator(mode="before")
    @classmethod
    def _adam_for_the_cnn(cls, values: Any) -> Any:
        """Plain SGD barely moves a network that starts from nothing."""
        cnn = isinstance(values, dict) and values.get("model") == "cnn" and values.get("preset") != "paper"
        return (
            {"optimiser": "adam", "learning_rate": 0.001, "dp_learning_rate": 0.003} | values
            if cnn
            else values
        )

    @model_validator(mode="before")
    @classmethod
    def _amplitude_in_the_files_unit(cls, values: Any) -> Any:
        """Whoever scales `amplitude` to their files does not want them converted as well."""
        scaled = isinstance(values, dict) and str(values.get("amplitude")) not in ("None", str(_AMPLITUDE))
        return {"unit": AS_WRITTEN} | values if scaled else values

    def task_keys(self) -> tuple[str, ...]:
        """`tasks` as features spell them."""
        return tuple(dict.fromkeys(map(name_key, self.tasks)))

    def design(self) -> Design:
        return Design("image_cnn" if self.model == "cnn" else "head", unit_rows=True)


class _Spectral(Newton):
    """Gives way to the network where every site has made images, as one with weights of its own does."""

    def __init__(self, settings: ImuSettings, network: Callable[[], Method]) -> None:
        super().__init__(settings)
        self._network = network

    def for_sites(self, sites: dict[str, Description]) -> Method:
        return self._network() if all(len(data.features) == 1 for data in sites.values()) else self


class ImuBalance(LogisticRecipe[ImuSettings], ClassifierRecipe[ImuSettings]):
    """Each site turns its windows into rows once. Only sums, or a head's weights, travel."""

    name = "imu-balance"
    title = "Movement disorders from an IMU (spectral features, or images by Ngo et al. 2022)"
    settings = ImuSettings
    reading = ImuReading
    requests = (*ClassifierRecipe.requests, SumTerms)
    local = ("weights",)
    summary_kind = "windows"

    def read(self, path: Path, settings: ImuSettings, features: Sequence[str] | None = None) -> Records:
        records = _read(path, settings, features)
        if not settings.fits_logistic:
            return records
        if features is not None:
            return with_known_tasks(records, [*filter(None, map(task_of, features))], path)
        return with_chosen_tasks(records, settings.task_keys(), path, private=settings.epsilon is not None)

    def write(self, records: Records, folder: Path) -> None:
        write_imu(records, folder)

    def prepare(self, records: Records, settings: ImuSettings, *, cache: Path, progress: Progress) -> Records:
        if records.x.ndim == 2:
            return records
        if settings.fits_logistic:
            rows = _spectral(records, settings)
        else:
            rows = _embedded(records, settings, cache / "embeddings", progress)
        return replace(rows, measures=movement(records.x), tasks=None)

    def scales(self, settings: ImuSettings) -> Scales:
        endings = [_ending(axes, kind) for axes in (1, 2, 3) for kind in ((), (_ACCELERATION,))]
        each = (spectra.ranges(spectra.MEASURES, settings.task_keys(), ending) for ending in endings)
        return {name: limits for ranges in each for name, limits in ranges.items()}

    def declared(self, settings: ImuSettings, records: Records) -> Declared:
        return replace(super().declared(settings, records), tasks=settings.task_keys())

    def method(self, settings: ImuSettings) -> Method:
        if settings.method == "auto":
            return _Spectral(settings, lambda: self.method(settings.changed(method=IMAGES)))
        return super().method(settings)

    def as_run(self, settings: ImuSettings, model: Arrays) -> ImuSettings:
        return settings.changed(method=SPECTRAL if is_logistic(model) else IMAGES)

    def unlike_training(self, model: Arrays, records: Records, settings: ImuSettings) -> list[Doubt]:
        doubts = super().unlike_training(model, records, settings)
        return [*doubts, *_in_one_state(Logistic.of(model), records)] if settings.fits_logistic else doubts

    def row_note(self, settings: ImuSettings) -> str:
        return (
            "A row is one window's spectral features, from `vitalfed.recipes.predict(...).features()`. "
            "For a person's score, give the mean of the known values of their rows."
        )

    def default_sites(self, records: Records) -> int:
        return 4


def _spectral(records: Records, settings: ImuSettings) -> Records:
    private = settings.epsilon is not None
    few = settings.measures == "bands" or (settings.measures == "auto" and private)
    measures, done = spectra.BANDS if few else spectra.MEASURES, task_keys(records)
    tasks = settings.task_keys() or (() if private else commonest_tasks(done, MOST_TASKS))
    rates = np.full(len(records), settings.rate) if records.measures is None else records.measures[:, 0]
    in_task = done[:, None] == np.array(tasks, str)
    return replace(
        records,
        x=spectra.feature_rows(records.x, rates, measures, in_task, top=settings.rate / 2),
        features=tuple(spectra.ranges(measures, tasks, _ending(records.x.shape[1], records.features))),
    )


def _in_one_state(model: Logistic, records: Records) -> list[Doubt]:
    """The files of people who are never still, or never move, where those in training often were or did."""
    place = [name.startswith(spectra.MOVING_SHARE) for name in records.features].index(True)
    usual, own, doubts = model.centre[place], person_means(records)[:, place], []
    for share, state in enumerate(spectra.STATES):
        reason = (
            f"its person is {state} in every window, and the model's people moved in {usual:.0%} of theirs. "
            "Check the unit, and list all of a person's recordings in a labels.csv."
        )
        files = np.unique(records.sources[(own == share) & (abs(usual - share) > _OFTEN)])
        doubts += [Doubt(file, reason) for file in files.tolist()]
    return doubts


def _ending(axes: int, kind: Sequence[str]) -> str:
    """Ends the features' names, so that those of unlike sensors are never mixed."""
    return "".join(f"; {part}" for part in (*[f"{axes} of 3 axes"] * (axes != 3), *kind))


def _embedded(records: Records, settings: ImuSettings, cache: Path, progress: Progress) -> Records:
    from ..clients.features.embeddings import embed

    embedded = embed(
        records,
        settings,
        rate=settings.rate,
        backbone=None if settings.model == "cnn" else settings.model,
        weights=settings.weights,
        cache=cache,
        progress=progress,
        hub=settings.pretrained == "hub",
    )
    return replace(embedded, features=("; ".join((*embedded.features, *records.features)),))


@remarks.reader
def _read(path: Path, settings: ImuSettings, trained: Sequence[str] | None) -> Records:
    """Read windows, which must measure what the model with the signature in `trained` has learnt."""
    records, measures = read_measured(path, settings)
    stated = [measure for measure in measures if measure.unit_names]
    found = any(measure.quantity == "acceleration" for measure in stated)
    wanted = any(name.endswith(_ACCELERATION) for name in trained or ())
    if settings.unit == AS_WRITTEN:
        odd = next((own.unit_names for own in stated if own.unit_names != STANDARD["rotation"]), None)
        if odd and settings.amplitude == _AMPLITUDE and not wanted:
            remarks.warn(
                path,
                f"values in {odd} are taken as written, which is right only if the model's other files are "
                "in that unit too. To convert them, set unit=auto.",
            )
        found = wanted
    elif trained is not None and found != wanted:
        if found:
            raise InputError(
                f"{path}: holds acceleration, but the model was trained on a gyroscope's files, or on files "
                "of no stated unit. Give a gyroscope's recording; or, if those were like this, set unit=none."
            )
        raise InputError(
            f"{path}: holds {stated[0].quantity if stated else 'values of no stated unit'}, but the model "
            "was trained on acceleration. Give an accelerometer's recording, and set unit if it states none."
        )
    return replace(records, features=(_ACCELERATION,) if found else ())
