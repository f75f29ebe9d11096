"""Using all cores, with the same result as one."""

from .budget import CORES_VARIABLE, usable_cores
from .ordered import in_order

__all__ = ["CORES_VARIABLE", "in_order", "usable_cores"]
