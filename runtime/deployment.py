"""A run between real sites. The coordinator has no data; each site tests on records of its own."""

from collections.abc import Collection
from contextlib import nullcontext
from pathlib import Path
from typing import Any, overload

from flwr.serverapp import Grid

from ..common.progress import Progress
from ..protocol.run_settings import RunSettings
from ..server.description.cohort import CohortDescription
from ..server.federation.enrolment import Federation
from ..server.results import Results
from .listening import listening, require_sites
from .recipe import FindRecipe, Recipe
from .study.conduct import OpenGrid
from .study.orders import DescribeOrder, RecipeOrder, TrainOrder, ValidateOrder
from .study.planning import plan


def coordinate(
    federation: Federation,
    recipe: Recipe[Any],
    settings: RunSettings,
    *,
    out: Path,
    listen: str | None,
    min_sites: int | None,
    progress: Progress,
    data: Path | None = None,
    resume: bool = False,
) -> Results:
    """Wait for `min_sites` agents, by default all that were invited, and conduct one run with them.

    Args:
        data: The guest's own, for a vertical recipe.
        resume: Go on with the run in `out`, if one was begun there.
    """
    values = settings.model_dump(mode="json")
    order = TrainOrder(
        recipe=recipe.name, settings=values, out=out, min_sites=min_sites, resume=resume, data=data
    )
    return serve(order, federation, lambda name: recipe, listen=listen, progress=progress)


@overload
def serve(
    order: TrainOrder | ValidateOrder,
    federation: Federation,
    get_recipe: FindRecipe,
    *,
    listen: str | None,
    progress: Progress,
) -> Results: ...


@overload
def serve(
    order: DescribeOrder,
    federation: Federation,
    get_recipe: FindRecipe,
    *,
    listen: str | None,
    progress: Progress,
) -> CohortDescription: ...


@overload
def serve(
    order: RecipeOrder,
    federation: Federation,
    get_recipe: FindRecipe,
    *,
    listen: str | None,
    progress: Progress,
) -> Results | CohortDescription: ...


def serve(
    order: RecipeOrder,
    federation: Federation,
    get_recipe: FindRecipe,
    *,
    listen: str | None,
    progress: Progress,
) -> Results | CohortDescription:
    """Listen for a federation's agents for as long as one order takes."""
    require_sites(order, federation)
    return carry_out(
        order,
        lambda: listening(federation, listen, audit_folder=order.out),
        get_recipe,
        invited=federation.sites(),
        progress=progress,
    )


@overload
def carry_out(
    order: TrainOrder | ValidateOrder,
    grid: Grid | OpenGrid,
    get_recipe: FindRecipe,
    *,
    invited: Collection[str],
    progress: Progress,
) -> Results: ...


@overload
def carry_out(
    order: DescribeOrder,
    grid: Grid | OpenGrid,
    get_recipe: FindRecipe,
    *,
    invited: Collection[str],
    progress: Progress,
) -> CohortDescription: ...


def carry_out(
    order: RecipeOrder,
    grid: Grid | OpenGrid,
    get_recipe: FindRecipe,
    *,
    invited: Collection[str],
    progress: Progress,
) -> Results | CohortDescription:
    """Conduct an order's run, and write its folder.

    Args:
        grid: One that is open, or what opens one once the order has been found to be in order.
        invited: The federation's sites.
    """
    planned = plan(order, get_recipe, invited=invited, progress=progress)
    return planned.conduct((lambda: nullcontext(grid)) if isinstance(grid, Grid) else grid)
