"""The recipes, and the functions that run them."""

from .. import common as _common  # noqa: F401 - turns Flower's telemetry off before Flower loads
from .catalogue import get_recipe
from .engine.prediction import predict, register
from .engine.recipe import Recipe
from .engine.simulation import simulate
from .tabular import Tabular, TabularSettings

__all__ = ["Recipe", "Tabular", "TabularSettings", "get_recipe", "predict", "register", "simulate"]
