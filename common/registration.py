"""Which of a run's models a client uses."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Registration:
    """One client's choice.

    Attributes:
        cluster: From 1; 0 for the global model.
        nearest: The cluster it was nearest to, even if it keeps the global model; 0 if none.
        by: `labels`: the cosine similarity of its update; `features`: the gate's probability;
            `training`: it was a site of the run.
        evidence: That similarity or probability.
    """

    cluster: int
    nearest: int
    by: Literal["labels", "features", "training"]
    evidence: float | None = None


def model_name(cluster: int) -> str:
    """What a client's model is called in output."""
    return f"cluster {cluster}" if cluster else "global"
