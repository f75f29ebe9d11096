"""The shape of a method's coordinator half."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

from ..common.charts import Chart
from ..common.files import Arrays
from ..common.metrics import BY_SUBJECT, TEST, Tally
from ..protocol.general import Description, Evaluate, Part
from .cohort.cohort import ALL_SITES, Cohort
from .cohort.noisy_sums import noisy_tallies
from .cohort.sums import total

# A header and rows. None is an empty cell.
Table = list[list[str | float | None]]


@dataclass(frozen=True)
class Findings:
    """What a method has to say about its final model in the report.

    Attributes:
        clusters: The cluster, from 1, that each site trained in; 0 for a site in none.
        personal: The sites whose own validation records prefer their cluster's model.
        warnings: Reasons to distrust the model.
        tables: CSV files for the run folder, by name.
    """

    facts: dict[str, str] = field(default_factory=dict)
    charts: list[Chart] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    clusters: dict[str, int] = field(default_factory=dict)
    personal: frozenset[str] = frozenset()
    warnings: list[str] = field(default_factory=list)
    tables: dict[str, Table] = field(default_factory=dict)


class Method(ABC):
    """A method as a series of rounds. All it remembers is in `state`, which is each round's checkpoint.

    Attributes:
        rounds: How many times `advance` is called, at the most.
        predictors: The names under which its sites predict.
        fixed_by_model: The settings that a model fixes for a run that goes on from it; None if none can.
        curves: Whether the models of rounds before the last may be evaluated. The coordinator sets it.
    """

    rounds: int
    predictors: tuple[str, ...] = (TEST,)
    fixed_by_model: tuple[str, ...] | None = None
    curves: bool = True

    def for_sites(self, sites: dict[str, Description]) -> "Method":
        """The method to run, where that depends on the kind of data that the sites have."""
        return self

    @abstractmethod
    def start(self, cohort: Cohort, sites: dict[str, Description]) -> Arrays:
        """Return the state before round 1."""

    def start_from(self, cohort: Cohort, sites: dict[str, Description], model: Arrays) -> Arrays:
        """The same, from an earlier run's model."""
        return {"weights": model["weights"]}

    @abstractmethod
    def advance(self, cohort: Cohort, number: int, state: Arrays) -> tuple[Arrays, dict[str, float]]:
        """Run round `number`, from 1; return the new state and a point for each learning curve."""

    def is_done(self, state: Arrays) -> bool:
        """Whether the run can end before its last round."""
        return False

    def conclude(self, cohort: Cohort, state: Arrays) -> Arrays:
        """Give the state of a run that ends early what only its last round would have added."""
        return state

    @abstractmethod
    def model(self, state: Arrays) -> Arrays:
        """The part of a round's state that `predict` uses."""

    @abstractmethod
    def findings(self, cohort: Cohort, state: Arrays) -> Findings:
        """Describe the last state."""

    def evaluate(self, cohort: Cohort, state: Arrays, part: Part) -> dict[str, dict[str, Tally]]:
        """Have each site tally the state's model on one part of its records."""
        return tally_at(cohort, self.model(state), part, self.predictors)


def tally_at(
    cohort: Cohort, model: Arrays, part: Part, predictors: tuple[str, ...] = ()
) -> dict[str, dict[str, Tally]]:
    """Each site's tallies of one model, by name; under masking, only those of `ALL_SITES` together."""
    if cohort.job.private:
        return noisy_tallies(cohort, model, part)
    names = tuple(name + ending for name in predictors for ending in ("", BY_SUBJECT))
    detailed = cohort.detailed_tallies or None
    request = Evaluate(
        model=model, part=part, classes=len(cohort.job.classes), names=names, detailed=detailed
    )
    if not cohort.job.masked:
        return {site: reply.unpack() for site, reply in cohort.ask(request).items()}
    return {ALL_SITES: request.tallies(total(cohort, request))}
