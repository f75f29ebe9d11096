"""The settings that say how a window of movement becomes an image."""

from typing import Literal

from pydantic import Field

from ....common.settings import Settings

Transform = Literal["recurrence", "mel", "poincare", "gramian", "markov"]
Backbone = Literal[
    "mobilenet_v2",
    "resnet101",
    "alexnet",
    "vgg16",
    "squeezenet1_0",
    "densenet121",
    "shufflenet_v2_x1_0",
    "mnasnet1_0",
    "resnet18",
]

_USED: dict[Transform, tuple[str, ...]] = {
    "recurrence": ("amplitude", "dimension", "delay", "threshold", "fold"),
    "mel": ("amplitude", "mel_bands"),
    "poincare": ("amplitude", "coarse_graining"),
    "gramian": (),
    "markov": (),
}


class ImageOptions(Settings):
    """How windows become images. These must be the same at every site."""

    transform: Transform = "recurrence"
    """The image that each axis of a window is drawn as; gramian and markov need pyts."""

    amplitude: float | None = Field(0.1, ge=1e-6)
    """A typical movement's size; none scales each axis by its deviation. Another number implies unit=none."""

    dimension: int = Field(1, ge=1)
    """How many delayed samples make one point of a recurrence plot."""

    delay: int = Field(1, ge=1)
    """How many samples apart the samples of one point are."""

    threshold: float | None = Field(None, gt=0)
    """The distance, in amplitudes, below which two points recur; none draws the distances in shades."""

    fold: bool = True
    """Whether to fold the symmetric recurrence plot to half its size, keeping each pair once."""

    mel_bands: int = Field(34, ge=2, le=256)
    """How many frequency bands a mel spectrogram has."""

    coarse_graining: int = Field(1, ge=1)
    """How many samples are averaged into each value of a Poincaré plot."""

    image_size: int = Field(128, ge=32, le=512)
    """The width and height of an image in pixels."""

    def image_summary(self) -> str:
        """The transform and just those settings that bear on it, in a few words."""
        values = self.model_dump()
        used = " ".join(f"{name}={values[name]}".lower() for name in (*_USED[self.transform], "image_size"))
        return f"{self.transform} {used}"
