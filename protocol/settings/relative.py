"""The settings of `ecg-anomaly`'s two methods, and which of them a run takes."""

from typing import Literal, Self

from pydantic import model_validator

from ...common.settings import later
from ..run_settings import RunSettings
from .anofed import AnoFedSettings

ANOFED = "anofed"
_SHARED = {
    *RunSettings.model_fields,
    "epsilon",
    "delta",
    "privacy_unit",
    "noise",
    "noise_dropouts",
    "noise_colluders",
}
_ONLY_ANOFED = {*AnoFedSettings.model_fields, "beat_window"} - _SHARED


class BeatMethodSettings(AnoFedSettings):
    """Sites are told none of these three: they answer the requests of either method."""

    method: Literal["auto", "relative", "anofed"] = later("auto")
    """auto is relative if all sites have recordings and no setting of AnoFed's is given, else anofed."""

    cut: float = later(2.5, gt=0, le=100)
    """relative: how many spreads above the median a beat is flagged. Higher gives fewer flags."""

    beside: Literal["sample", "all", "none"] = later("sample")
    """relative, in a simulation: the beats on which AnoFed is trained for comparison; a sample is 4,000."""

    @model_validator(mode="after")
    def _anofeds_settings_select_it(self) -> Self:
        """Beside `method = auto`, as in a file of all the defaults, only a changed value counts."""
        fields, given = type(self).model_fields, _ONLY_ANOFED & self.model_fields_set
        if "method" in self.model_fields_set:
            given = {name for name in given if getattr(self, name) != fields[name].default}
        if self.method == "auto" and given:
            self.__dict__["method"] = ANOFED
        return self
