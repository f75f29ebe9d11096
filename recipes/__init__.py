"""One file for each task, the `catalogue` of them, and the functions that run any of them."""

from functools import partial as _partial

from .. import common as _common  # noqa: F401 - lets an earlier editable install find `runtime`
from ..runtime import evaluation as _evaluation
from ..runtime.export.exporter import Exporter
from ..runtime.prediction import Predictor
from ..runtime.recipe import Recipe
from ..runtime.simulate import simulate
from .catalogue import get_recipe
from .tabular import Tabular, TabularSettings

predict = Predictor(get_recipe).predict
register = Predictor(get_recipe).register
evaluate = _partial(_evaluation.evaluate, get_recipe)
evaluate.__doc__ = _evaluation.evaluate.__doc__
export = Exporter(get_recipe).export

__all__ = [
    "Recipe",
    "Tabular",
    "TabularSettings",
    "evaluate",
    "export",
    "get_recipe",
    "predict",
    "register",
    "simulate",
]
