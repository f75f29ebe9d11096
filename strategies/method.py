"""The shape of a method's coordinator half."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

from ..common.charts import Chart
from ..common.files import Arrays
from ..common.methods.general import Description, Evaluate, Part
from ..common.metrics import Tally
from .cohort import Cohort
from .private import noisy_tallies


@dataclass(frozen=True)
class Findings:
    """What a method has to say about its final model in the report.

    Attributes:
        clusters: The cluster, from 1, that each site trained in; 0 for a site in none.
        personal: The sites whose own validation records prefer their cluster's model.
    """

    facts: dict[str, str] = field(default_factory=dict)
    charts: list[Chart] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    clusters: dict[str, int] = field(default_factory=dict)
    personal: frozenset[str] = frozenset()


class Method(ABC):
    """A method as a series of rounds. All it remembers is in `state`, which is each round's checkpoint.

    Attributes:
        rounds: How many times `advance` is called.
    """

    rounds: int

    @abstractmethod
    def start(self, cohort: Cohort, sites: dict[str, Description]) -> Arrays:
        """Return the state before round 1."""

    @abstractmethod
    def advance(self, cohort: Cohort, number: int, state: Arrays) -> tuple[Arrays, dict[str, float]]:
        """Run round `number`, from 1; return the new state and a point for each learning curve."""

    @abstractmethod
    def model(self, state: Arrays) -> Arrays:
        """The part of a round's state that `predict` uses."""

    @abstractmethod
    def findings(self, cohort: Cohort, state: Arrays) -> Findings:
        """Describe the last state."""

    def evaluate(self, cohort: Cohort, state: Arrays, part: Part) -> dict[str, dict[str, Tally]]:
        """Have each site tally the state's model on one part of its records."""
        return tally_at(cohort, self.model(state), part)


def tally_at(cohort: Cohort, model: Arrays, part: Part) -> dict[str, dict[str, Tally]]:
    """Each site's tallies of one model, by name."""
    if cohort.job.private:
        return noisy_tallies(cohort, model, part)
    replies = cohort.ask(Evaluate(model=model, part=part, classes=len(cohort.job.classes)))
    return {site: reply.unpack() for site, reply in replies.items()}
