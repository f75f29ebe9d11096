"""The settings and constants of logistic regression."""

from dataclasses import dataclass
from typing import Any, Self

from pydantic import model_validator

from ...common.settings import later
from ..run_settings import TrainingSettings

# The sum and the sum of squares of two values give away both, so no setting goes lower than this.
LEAST_COUNT = 3
# A Hessian has the square of this many entries.
MOST_COEFFICIENTS = 500

# The statistics that a site releases under differential privacy, beside a classifier's.
LENGTH = "length"
# There the intercept's input stands beside a row of length 1.
INTERCEPT_INPUT = 0.3

_EXACT = {"rounds": 50, "balance_classes": False}
PRIVATE_STEPS = {"rounds": 30, "balance_classes": True, "dp_clip": 0.5, "dp_learning_rate": 4.0}
_EITHER = {
    "strategy": "fedavg",
    "log_features": False,
    "dp_sample_rate": 1.0,
    "dp_steps": 1,
    "dp_clip": PRIVATE_STEPS["dp_clip"],
    "dp_learning_rate": PRIVATE_STEPS["dp_learning_rate"],
}


@dataclass(frozen=True)
class Intake:
    """How a regression takes a feature's values."""

    log: bool = False
    min_count: int = LEAST_COUNT


class LogisticSettings(TrainingSettings):
    """Settings of logistic regression. With that `model`, some of a network's settings get other defaults."""

    model: str = "logistic"
    """The kind of model."""

    balance_classes: bool = False
    """Weigh the loss so that each class counts the same over the whole federation."""

    ridge: float = later(0.0, ge=0, le=1e9)
    """logistic: the penalty is half this times the sum of the squared coefficients per standard deviation."""

    site_intercepts: bool = later(False)
    """logistic: give each site its own intercept, so that coefficients compare people within a site."""

    complete_cases: bool = later(False)
    """logistic: leave out training records with a missing value, in place of filling in the mean."""

    pool_by_person: bool = later(False)
    """logistic: average each person's records into one before the model. predict adds the person's score."""

    @model_validator(mode="before")
    @classmethod
    def _logistic_defaults(cls, values: Any) -> Any:
        fields = cls.model_fields
        if not isinstance(values, dict) or values.get("model", fields["model"].default) != "logistic":
            return values
        defaults: dict[str, Any] = _EITHER | (_EXACT if values.get("epsilon") is None else PRIVATE_STEPS)
        return {name: value for name, value in defaults.items() if name in fields} | values

    @model_validator(mode="after")
    def _check_logistic(self) -> Self:
        if not self.fits_logistic:
            for name in ("ridge", "site_intercepts", "complete_cases", "pool_by_person"):
                if getattr(self, name) not in (0, type(self).model_fields[name].default):
                    raise ValueError(f"{name} needs model = 'logistic'")
        elif getattr(self, "strategy", "fedavg") != "fedavg":
            raise ValueError("model = 'logistic' fits one model from sums, so it needs strategy = 'fedavg'")
        elif self.epsilon is not None and self.site_intercepts:
            raise ValueError("site_intercepts has no differential privacy. Leave out one of the two")
        elif self.epsilon is not None and self.pool_by_person and self.privacy_unit != "person":
            raise ValueError("with pool_by_person, epsilon protects people. Set privacy_unit = 'person'")
        return self

    @property
    def fits_logistic(self) -> bool:
        """Whether the model is this one."""
        return self.model == "logistic"

    def intake(self) -> Intake:
        """How the features are taken."""
        return Intake()
