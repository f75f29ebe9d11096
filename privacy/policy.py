"""What a site demands of any run, whatever the coordinator asks for."""

import re
import shlex
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from ..common.errors import InputError, RefusalError
from ..common.files import write_atomic
from ..common.settings import resolve, write_settings
from ..protocol.link import pins
from ..protocol.run_settings import LEAST_EPSILON, RunSettings, TrainingSettings, Unit
from .secure_sum import LEAST_COHORT
from .site_map import SiteMap, pairs

_FILE = "policy.toml"
# Stands beside a policy, so that a policy that was lost is not taken for one that was never set.
_MARK = "policy.expected"
_SETTLED_NS = 2 * 10**9
_USUAL_MOST_EPSILON = 10.0
PRESETS = ("strict", "open")


@dataclass(frozen=True)
class Terms:
    """The guarantee that a site gives itself in one run.

    Attributes:
        colluders: With shared noise, how many other sites may give their share away; None with local noise.
    """

    epsilon: float
    delta: float
    unit: Unit
    colluders: int | None = None

    def stated(self) -> dict[str, object]:
        """The terms by name, without those that do not apply."""
        return {name: value for name, value in vars(self).items() if value is not None}


class Policy(SiteMap):
    """The site's own settings. No run can loosen them."""

    recipes: tuple[str, ...] | None = None
    """The recipes that this site runs; by default all that are installed."""

    flower_apps: tuple[Annotated[Path, AfterValidator(lambda path: path.expanduser().absolute())], ...] = ()
    """The folders of the plain Flower apps that this site runs."""

    approve: bool = False
    """Let each run wait until `vitalfed approve` has allowed it."""

    person_column: str | None = None
    """The column that names the person, or row if each row is another person; by default a usual name."""

    columns: tuple[str, ...] | None = None
    """The only columns that a run may use, as features or as the label; by default all but the person's."""

    min_records: int = Field(default=1, ge=1)
    """Stay out of a run with fewer records than this."""

    min_people: int = Field(default=1, ge=1)
    """The fewest people that a reply, a class or a split may describe."""

    require_dp: bool = False
    """Refuse every run without differential privacy."""

    budget: float | None = Field(default=None, gt=0)
    """The most epsilon that all runs together may spend. It demands differential privacy."""

    epsilon_per_run: float | None = Field(default=None, ge=LEAST_EPSILON)
    """The most epsilon for one run; one asking for more gets more noise. It demands differential privacy."""

    delta: float = Field(default=1e-5, gt=0, lt=1)
    """The delta at which the budget is counted and, if differential privacy is demanded, a run's largest."""

    unit: Unit = "record"
    """What the budget protects. With person, this site demands differential privacy for people."""

    require_masking: bool = False
    """Refuse every run without secure aggregation."""

    min_cohort: int = Field(default=LEAST_COHORT, ge=LEAST_COHORT)
    """The fewest sites in a secure sum that this site joins. More than 3 demands masking."""

    peers: Annotated[tuple[str, ...], AfterValidator(pins.checked)] = ()
    """The pins of other sites, all of which must be in every secure sum. It demands masking."""

    shared_noise: bool = False
    """Allow runs in which this site adds only its share of the noise, and relies on others for the rest."""

    colluders: int = Field(default=1, ge=0)
    """With shared_noise: how many of the other sites may reveal their share of the noise, or leave it out."""

    @model_validator(mode="after")
    def _renames_only_what_may_be_used(self) -> Self:
        for own, new in pairs(self.rename):
            if self.person_column and _key(self.person_column) in (_key(own), _key(new)):
                raise ValueError(f"rename: '{self.person_column}' is the person_column, which keeps its name")
            if self.columns is not None and not {_key(own), _key(new)} <= set(map(_key, self.columns)):
                raise ValueError(f"rename: to use '{own}' as '{new}', list both names in columns")
        return self

    @classmethod
    def load(cls, state: Path | None) -> "Policy":
        """The policy in a state folder; if it never had one, a policy that demands nothing."""
        if state and _stamp(state / _FILE):
            return resolve(cls, config=state / _FILE)
        if state and lost_policy(state):
            raise policy_gone(state)
        return cls()

    def save(self, state: Path) -> None:
        """Store the policy in a state folder."""
        write_settings(state / _FILE, self)
        expect_policy(state)

    def with_preset(self, name: str) -> "Policy":
        """`strict` loosens nothing. `open` keeps only how the site reads its files and which apps it has."""
        if name == "open":
            kept = self.site_map().model_dump()
            return Policy(person_column=self.person_column, flower_apps=self.flower_apps, **kept)
        return self.changed(
            approve=True,
            min_people=max(self.min_people, 10),
            require_dp=True,
            shared_noise=False,
            unit="person",
            epsilon_per_run=min(self.epsilon_per_run or 3, 3),
            budget=min(self.budget or 10, 10),
            delta=min(self.delta, 1e-6),
        )

    def in_words(self) -> str:
        """All that it demands, in one line."""
        privacy = f"differential privacy for each {self.unit}"
        privacy += f", at most epsilon {self.most_epsilon:g} a run" if self.most_epsilon else ""
        privacy += f", a budget of epsilon {self.budget:g} in all" if self.budget else ""
        masking = f"masking among at least {self.min_cohort} sites"
        masking += f", with all {len(self.peers)} pinned peers" * bool(self.peers)
        demands = {
            "approval of each run": self.approve,
            privacy: self.demands_dp,
            masking: self.demands_masking,
            f"groups of at least {self.min_people} people": self.min_people > 1,
            f"at least {self.min_records:,} records": self.min_records > 1,
            f"that the column {self.person_column} names the person": self.person_column not in (None, "row"),
            "that each row counts as another person": self.person_column == "row",
            f"no columns but {', '.join(self.columns or ['none'])}": self.columns is not None,
            f"no recipes but {', '.join(self.recipes or ['none'])}": self.recipes is not None,
        }
        text = "; ".join(demand for demand, holds in demands.items() if holds) or "nothing"
        apps = ", ".join(map(str, self.flower_apps))
        return (
            f"It demands {text}."
            + " This site joins runs without differential privacy." * (not self.demands_dp)
            + f" It allows {self.sharing_in_words()}." * self.shared_noise
            + f" It runs the Flower apps in {apps}." * bool(apps)
            + " It reads its tables through its own map." * (self.site_map() != SiteMap())
        )

    def sharing_in_words(self) -> str:
        """What it assumes where it allows shared noise."""
        return f"shared noise among at least {self.min_cohort} sites, of which {self.colluders} may collude"

    @property
    def demands_dp(self) -> bool:
        """Whether a run without differential privacy is refused."""
        return self.require_dp or self.unit == "person" or (self.budget, self.epsilon_per_run) != (None, None)

    @property
    def demands_masking(self) -> bool:
        """Whether a run without secure aggregation is refused."""
        return self.require_masking or self.min_cohort > LEAST_COHORT or bool(self.peers)

    @property
    def most_epsilon(self) -> float | None:
        """The most that one run may spend. A site that relies on the noise never accepts just any."""
        relies = (self.demands_dp and self.budget is None) or (self.min_people > 1 and not self.demands_dp)
        return self.epsilon_per_run or (_USUAL_MOST_EPSILON if relies else None)

    def allow(self, recipe: str) -> None:
        """Refuse a recipe that this site does not run."""
        if self.recipes is not None and recipe not in self.recipes:
            raise RefusalError("its policy does not allow this recipe")

    def terms(self, settings: RunSettings) -> Terms | None:
        """The stricter of the run's and the site's wishes; None for a run without differential privacy."""
        if self.demands_masking and not settings.secure_aggregation:
            raise RefusalError("its policy demands masking; run with --set secure_aggregation=true")
        if not isinstance(settings, TrainingSettings) or settings.epsilon is None:
            if self.demands_dp:
                raise RefusalError("its policy demands differential privacy; run with --epsilon")
            return None
        if settings.noise == "shared" and not self.shared_noise:
            raise RefusalError(
                "its policy does not allow shared noise; run with --set noise=local, or have the site set "
                "shared_noise=true"
            )
        return Terms(
            epsilon=min(settings.epsilon, self.most_epsilon or settings.epsilon),
            delta=min(settings.delta, self.delta) if self.demands_dp or self.most_epsilon else settings.delta,
            unit="person" if "person" in (self.unit, settings.privacy_unit) else "record",
            colluders=max(settings.noise_colluders, self.colluders) if settings.noise == "shared" else None,
        )


class PolicyFile:
    """A state folder's policy as it is now. A reading costs one `stat` while the file is unchanged."""

    def __init__(self, state: Path | None) -> None:
        self._state = state
        self._last: tuple[tuple[int, ...], Policy] | None = None

    def read(self) -> Policy:
        """Raises `InputError` if the policy cannot be used, or was there once and is gone."""
        if self._state is None:
            return _NO_DEMANDS
        if (stamp := _stamp(self._state / _FILE)) is None:
            if self._last or _stamp(self._state / _MARK):
                raise policy_gone(self._state)
            return _NO_DEMANDS
        # File times are coarse, so a file that has only just changed may change again unseen.
        if self._last is None or self._last[0] != stamp or abs(time.time_ns() - stamp[0]) < _SETTLED_NS:
            expect_policy(self._state)
            self._last = stamp, resolve(Policy, config=self._state / _FILE)
        return self._last[1]


_NO_DEMANDS = Policy()


def policy_in_force(state: Path) -> str:
    """A folder's policy in plain words, and where it is."""
    policy = Policy.load(state)
    if has_policy(state):
        return f"The policy is {state / _FILE}. {policy.in_words()}"
    return (
        f"There is no policy in {state}, so this site joins any run, with or without differential privacy. "
        f"To set one: vitalfed policy --state {shlex.quote(str(state))} --preset strict"
    )


def has_policy(state: Path) -> bool:
    """Whether a state folder has a policy, or had one."""
    return bool(_stamp(state / _FILE) or _stamp(state / _MARK))


def lost_policy(state: Path) -> bool:
    """Whether a state folder had a policy that is gone."""
    return has_policy(state) and not _stamp(state / _FILE)


def expect_policy(state: Path) -> None:
    """From now on it is an error if this folder has no policy."""
    if not _stamp(state / _MARK):
        write_atomic(state / _MARK, f"This site stops if {_FILE} is missing.\n".encode())


def _key(column: str) -> str:
    return re.sub(r"[\W_]+", "", column.casefold())


def _stamp(path: Path) -> tuple[int, ...] | None:
    """What changes when a file does; None if there is none. A link that leads nowhere is an error."""
    try:
        found = path.stat()
    except OSError as error:
        if isinstance(error, FileNotFoundError) and not path.is_symlink():
            return None
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from error
    return found.st_ctime_ns, found.st_mtime_ns, found.st_size, found.st_ino


def policy_gone(state: Path) -> InputError:
    """The error for a policy that was there and is gone."""
    return InputError(
        f"{state / _FILE}: this site had a policy, and it is gone. Restore it, or set a new one with "
        f"`vitalfed policy --state {shlex.quote(str(state))} --preset strict` (or open)."
    )
