"""The one mechanism under all recipes.

`recipe` is the contract and `bases/` fills most of it in. `apps` makes Flower's two apps of a recipe, and
`run` takes them through a run: by `simulate`, by `deployment`, or on the stock engines of `flower/`.
"""

from .. import common as _common  # noqa: F401 - turns Flower's telemetry off before Flower loads
