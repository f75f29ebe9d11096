"""The settings of `imu-balance`'s two methods, and which of them a run takes."""

from typing import Any, ClassVar, Literal

from pydantic import field_validator, model_validator

from ...common.settings import later, with_defaults
from ..run_settings import PRIVACY_SETTINGS, RunSettings
from .classifier import LearnerSettings
from .logistic import PRIVATE_STEPS, LogisticSettings

IMAGES, SPECTRAL = "images", "spectral"
# With all the measures, these and the two states stay within a regression's coefficients.
MOST_TASKS = 24

_SHARED = {
    *RunSettings.model_fields,
    *PRIVACY_SETTINGS,
    *("rounds", "balance_classes", "dp_clip", "dp_learning_rate"),
}
_ONLY_SPECTRAL = ("ridge", "site_intercepts", "complete_cases", "pool_by_person", "measures", "tasks")
# At their defaults, these ask for nothing that the spectral method lacks.
_NEUTRAL = ("preset", "strategy", "compress", "weights")


@with_defaults(hidden=100, rounds=20, batch_size=16, learning_rate=0.003, momentum=0.9)
@with_defaults(dp_sample_rate=1.0, dp_steps=1, dp_learning_rate=3.0)
class MovementSettings(LearnerSettings, LogisticSettings):
    """Without differential privacy both methods have the same defaults, so one job serves either.

    Attributes:
        of_images: The settings of the image method that a subclass adds.
    """

    of_images: ClassVar[tuple[str, ...]] = ()

    method: Literal["auto", "spectral", "images"] = later("auto", before=IMAGES)
    """auto is spectral, unless a setting of the images or their network is given, here or at the sites."""

    measures: Literal["auto", "all", "bands"] = later("auto")
    """spectral: all 18 measures, or only the bands and their total; auto takes those with epsilon."""

    tasks: tuple[str, ...] = later((), max_length=MOST_TASKS)
    """spectral: the tasks that get features of their own; by default those found, but none with epsilon."""

    ridge: float = later(10.0, ge=0, le=1e9)
    """spectral: the penalty is half this times the sum of the squared coefficients per standard deviation."""

    pool_by_person: bool = later(True)
    """spectral: average each person's windows into one before the model. predict adds the person's score."""

    @field_validator("tasks")
    @classmethod
    def _tasks_have_names(cls, tasks: tuple[str, ...]) -> tuple[str, ...]:
        if not all(any(map(str.isalnum, task)) for task in tasks):
            raise ValueError("each task's name needs a letter or a digit")
        return tasks

    @model_validator(mode="before")
    @classmethod
    def _choose_method(cls, values: Any) -> Any:
        """Beside `method = auto`, as in a file of all the defaults, only a changed value counts."""
        if not isinstance(values, dict):
            return values
        if values.get("model") == "logistic":
            values = {name: own for name, own in values.items() if name != "model"} | {"method": SPECTRAL}
        method = values.get("method")
        changed = {name for name, own in values.items() if not cls._is_default(name, own)}
        given = changed if method else changed | (values.keys() - {*_NEUTRAL, *_ONLY_SPECTRAL})
        private = values.get("epsilon") is not None
        if method in (None, "auto"):
            if given & ({*LearnerSettings.model_fields, *cls.of_images} - _SHARED):
                method = IMAGES
            elif private or given & set(_ONLY_SPECTRAL):
                method, values = SPECTRAL, {name: values[name] for name in given}
        if method == IMAGES and (odd := [name for name in _ONLY_SPECTRAL if name in changed]):
            raise ValueError(f"{odd[0]} needs method = 'spectral', and none of the images' settings")
        if method == SPECTRAL and private:
            unit = values.get("privacy_unit", "person")
            values = PRIVATE_STEPS | {"privacy_unit": unit, "pool_by_person": unit == "person"} | values
        return values | {"method": method} if method else values

    @classmethod
    def _is_default(cls, name: str, value: object) -> bool:
        if (field := cls.model_fields.get(name)) is None:
            return False
        own = tuple(value) if isinstance(value, list) else value
        return bool(own == field.default) or str(own).lower() == str(field.default).lower()

    @property
    def fits_logistic(self) -> bool:
        return self.method != IMAGES
