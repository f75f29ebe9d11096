"""What is known of a motion sensor's export beyond what its header says."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Sensor:
    """The maker's conventions.

    Attributes:
        time: The column of times.
        tick: The seconds that one count of that column lasts.
        units: The unit of the columns whose name, in lower case, starts so.
    """

    name: str = ""
    time: int | None = None
    tick: float | None = None
    units: Mapping[str, str] = field(default_factory=dict)
