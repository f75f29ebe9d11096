"""The recipes, and the functions that run them."""

from .. import common as _common  # noqa: F401 - turns Flower's telemetry off before Flower loads
from .catalogue import get_recipe
from .engine.prediction import predict, register
from .engine.simulation import simulate

__all__ = ["get_recipe", "predict", "register", "simulate"]
