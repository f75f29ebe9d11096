"""Recipe `imu-balance`: movement recordings as images, a frozen backbone, and a small trained head."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal

from pydantic import AfterValidator, model_validator

from ..common.errors import InputError
from ..common.progress import Progress
from ..common.settings import with_defaults
from ..datasets import remarks
from ..datasets.imu.images.options import Backbone, ImageOptions
from ..datasets.imu.options import AS_WRITTEN
from ..datasets.imu.reader import ImuFileOptions, ImuOptions, read_measured, write_imu
from ..datasets.imu.units import STANDARD
from ..datasets.records import Records
from ..datasets.summaries import movement
from ..protocol.settings.classifier import Design, LearnerSettings
from ..runtime.bases.classifier import ClassifierRecipe

_AMPLITUDE = ImageOptions.model_fields["amplitude"].default
# Ends the signature of windows that are known to be acceleration, so that sites and models tell them apart.
_ACCELERATION = f"in {STANDARD['acceleration']}"


class ImuReading(ImuFileOptions):
    """What each machine settles for itself."""

    weights: Annotated[Path, AfterValidator(lambda path: path.expanduser().absolute())] | None = None
    """The backbone's weights, a torch state dict on this machine; by default torchvision's download."""


@with_defaults(hidden=100, rounds=20, batch_size=16, learning_rate=0.003, momentum=0.9)
@with_defaults(dp_sample_rate=1.0, dp_steps=1, dp_learning_rate=3.0)
class ImuSettings(ImuReading, ImuOptions, ImageOptions, LearnerSettings):
    """Settings of `imu-balance`."""

    one_label_a_person: ClassVar[bool] = True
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
    """A frozen backbone under two hidden layers, or the paper's small CNN, which needs no weights."""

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

    def design(self) -> Design:
        return Design("image_cnn" if self.model == "cnn" else "head", unit_rows=True)


class ImuBalance(ClassifierRecipe[ImuSettings]):
    """Each site embeds its windows once; only the head is trained, and only the head travels."""

    name = "imu-balance"
    title = "Movement disorders from an IMU (Ngo et al. 2022)"
    settings = ImuSettings
    reading = ImuReading
    local = ("weights",)
    summary_kind = "windows"

    def read(self, path: Path, settings: ImuSettings, features: Sequence[str] | None = None) -> Records:
        return _read(path, settings, features)

    def write(self, records: Records, folder: Path) -> None:
        write_imu(records, folder)

    def prepare(self, records: Records, settings: ImuSettings, *, cache: Path, progress: Progress) -> Records:
        from ..clients.features.embeddings import embed

        if records.x.ndim == 2:
            return records
        embedded = embed(
            records,
            settings,
            rate=settings.rate,
            backbone=None if settings.model == "cnn" else settings.model,
            weights=settings.weights,
            cache=cache / "embeddings",
            progress=progress,
        )
        signature = "; ".join((*embedded.features, *records.features))
        return replace(embedded, features=(signature,), measures=movement(records.x))

    def default_sites(self, records: Records) -> int:
        return 4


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
