"""What a site demands of any run, whatever the coordinator asks for."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, Field

from ..common.errors import RefusalError
from ..common.settings import Settings, resolve, write_settings
from ..protocol.run_settings import LEAST_EPSILON, RunSettings, TrainingSettings, Unit
from .secure_sum import LEAST_COHORT

_FILE = "policy.toml"


@dataclass(frozen=True)
class Terms:
    """The guarantee that a site gives itself in one run."""

    epsilon: float
    delta: float
    unit: Unit


class Policy(Settings):
    """The site's own settings. Setting `budget` or `epsilon_per_run` also demands differential privacy."""

    recipes: tuple[str, ...] | None = None
    """The recipes that this site runs; by default all that are installed."""

    flower_apps: tuple[Annotated[Path, AfterValidator(lambda path: path.expanduser().absolute())], ...] = ()
    """The folders of the plain Flower apps that this site runs."""

    min_records: int = Field(default=1, ge=1)
    """Stay out of a run with fewer records than this."""

    require_dp: bool = False
    """Refuse every run without differential privacy."""

    budget: float | None = Field(default=None, gt=0)
    """The most epsilon that all runs together may spend."""

    epsilon_per_run: float | None = Field(default=None, ge=LEAST_EPSILON)
    """The most epsilon for one run. A run that asks for more gets more noise from this site."""

    delta: float = Field(default=1e-5, gt=0, lt=1)
    """The delta at which the budget is counted and, if differential privacy is demanded, a run's largest."""

    unit: Unit = "record"
    """What the budget protects. With person, this site protects people in every run."""

    require_masking: bool = False
    """Refuse every run without secure aggregation."""

    min_cohort: int = Field(default=LEAST_COHORT, ge=LEAST_COHORT)
    """The fewest sites in a secure sum that this site lets itself be part of."""

    @classmethod
    def load(cls, state: Path | None) -> "Policy":
        """The policy in a state folder; with no file, one that demands nothing."""
        return resolve(cls, config=state / _FILE if state and (state / _FILE).exists() else None)

    def save(self, state: Path) -> None:
        """Store the policy in a state folder."""
        write_settings(state / _FILE, self)

    @property
    def demands_dp(self) -> bool:
        """Whether a run without differential privacy is refused."""
        return self.require_dp or self.budget is not None or self.epsilon_per_run is not None

    def allow(self, recipe: str) -> None:
        """Refuse a recipe that this site does not run."""
        if self.recipes is not None and recipe not in self.recipes:
            raise RefusalError("its policy does not allow this recipe")

    def terms(self, settings: RunSettings) -> Terms | None:
        """The stricter of the run's and the site's wishes; None for a run without differential privacy."""
        if self.require_masking and not settings.secure_aggregation:
            raise RefusalError("its policy demands masking; run with --set secure_aggregation=true")
        if not isinstance(settings, TrainingSettings) or settings.epsilon is None:
            if self.demands_dp:
                raise RefusalError("its policy demands differential privacy; run with --epsilon")
            return None
        return Terms(
            epsilon=min(settings.epsilon, self.epsilon_per_run or settings.epsilon),
            delta=min(settings.delta, self.delta) if self.demands_dp else settings.delta,
            unit="person" if "person" in (self.unit, settings.privacy_unit) else "record",
        )
