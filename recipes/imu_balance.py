"""Recipe `imu-balance`: movement recordings as images, a frozen backbone, and a small trained head."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal

from pydantic import AfterValidator, model_validator

from ..common.progress import Progress
from ..common.settings import with_defaults
from ..datasets.imu.images.options import Backbone, ImageOptions
from ..datasets.imu.reader import ImuFileOptions, ImuOptions, read_imu, write_imu
from ..datasets.records import Records
from ..protocol.settings.classifier import Design, LearnerSettings
from ..runtime.bases.classifier import ClassifierRecipe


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

    def design(self) -> Design:
        return Design("image_cnn" if self.model == "cnn" else "head", unit_rows=True)


class ImuBalance(ClassifierRecipe[ImuSettings]):
    """Each site embeds its windows once; only the head is trained, and only the head travels."""

    name = "imu-balance"
    title = "Movement disorders from an IMU (Ngo et al. 2022)"
    settings = ImuSettings
    reading = ImuReading
    local = ("weights",)

    def read(self, path: Path, settings: ImuSettings, features: Sequence[str] | None = None) -> Records:
        return read_imu(path, settings)

    def write(self, records: Records, folder: Path) -> None:
        write_imu(records, folder)

    def prepare(self, records: Records, settings: ImuSettings, *, cache: Path, progress: Progress) -> Records:
        from ..clients.features.embeddings import embed

        if records.x.ndim == 2:
            return records
        return embed(
            records,
            settings,
            rate=settings.rate,
            backbone=None if settings.model == "cnn" else settings.model,
            weights=settings.weights,
            cache=cache / "embeddings",
            progress=progress,
        )

    def default_sites(self, records: Records) -> int:
        return 4
