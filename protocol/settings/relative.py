"""The settings of `ecg-anomaly`'s two methods, and which of them a run takes."""

from typing import Literal, Self

from pydantic import model_validator

from ...common.settings import asked_for, later
from ..run_settings import PRIVACY_SETTINGS, RunSettings
from .anofed import AnoFedSettings

ANOFED = "anofed"
_SHARED = {*RunSettings.model_fields, *PRIVACY_SETTINGS}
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
        if self.method == "auto" and asked_for(self, "method") & _ONLY_ANOFED:
            self.__dict__["method"] = ANOFED
        return self
