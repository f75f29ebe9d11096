"""Settles the terms of an order before anything is written."""

from collections.abc import Collection
from dataclasses import dataclass

from ...common.errors import InputError
from ...common.progress import Progress
from ...common.settings import nearest, validate
from ...privacy.secure_sum import LEAST_COHORT
from ...server.description.cohort import CohortDescription
from ...server.journal import Scope
from ...server.results import Results
from ...server.run_folder import RunFolder
from ..bases.vertical import VerticalRecipe
from ..recipe import FindRecipe
from ..run import Run
from ..vertical import guest_data
from . import description, training
from .conduct import OpenGrid, deploy
from .orders import DescribeOrder, RecipeOrder, TrainOrder, ValidateOrder
from .origin import Origin

_FLAGS = {"sites": "--sites", "origin": "model", "compare": "--compare", "site_folds": "--folds"}


@dataclass(frozen=True)
class Plan:
    """An order's run, before anything is written.

    Attributes:
        needed: How many of the `invited` it starts with.
    """

    order: RecipeOrder
    run: Run
    needed: int
    invited: Collection[str]
    resume: bool

    def check(self) -> None:
        """Raise what `conduct` would find wrong before it reads any data or opens a grid."""
        order, run = self.order, self.run
        if isinstance(order, DescribeOrder):
            description.require_cohorts(run)
        run.folder.check(run.recipe.name, run.settings, resume=self.resume)
        if isinstance(order, TrainOrder) and not run.folder.is_finished:
            if order.origin:
                Origin.open(order.origin).check_continues(run.recipe, run.settings)
            if (order.data or isinstance(run.recipe, VerticalRecipe)) and not (
                data := guest_data(run, order.data)
            ).exists():
                raise InputError(f"{data}: there is no such file or folder.")

    def conduct(self, open_grid: OpenGrid) -> Results | CohortDescription:
        """Conduct the run, and write its folder."""
        order = self.order
        if isinstance(order, DescribeOrder):
            return description.describe(self.run, open_grid, needed=self.needed, invited=self.invited)
        data, finish = (order.data, order.finish) if isinstance(order, TrainOrder) else (None, False)
        return deploy(self.run, open_grid, self.needed, self.invited, data, finish=finish)


def plan(
    order: RecipeOrder,
    get_recipe: FindRecipe,
    *,
    invited: Collection[str],
    progress: Progress,
    again: bool = False,
) -> Plan:
    """Settle an order's terms, or raise `InputError`.

    Args:
        again: This very order has been taken up before, so what is in its folder is its own.
    """
    recipe, folder = get_recipe(order.recipe), RunFolder(order.out)
    settings = validate(recipe.settings, order.settings)
    finish = isinstance(order, TrainOrder) and order.finish
    if finish and not folder.stored_start():
        raise InputError(f"--finish: {order.out} holds no run. Give the --out of the run that was stopped.")
    if unknown := [site for site in order.sites if site not in invited]:
        raise InputError(
            f"--sites: '{unknown[0]}' has no valid invitation or kit. The nearest name is "
            f"'{nearest(unknown[0], invited)}'; `vitalfed sites DIR` lists them."
        )
    resume = order.resume or finish or again
    # A kill can come between the storing of a run's start and that of its scope.
    is_own = again and not (order.resume or finish) and folder.stored_scope() == Scope()
    scope = _scope(order, folder, resume=resume and not is_own)
    count = len(scope.sites or invited)
    needed = max(order.min_sites, settings.quorum or 0) if order.min_sites else count
    if scope.sites and (most := max(needed, settings.quorum or 0)) > count:
        raise InputError(f"--sites names {count}, and --min-sites or quorum asks for {most}.")
    if (settings.quorum or 0) > needed and not finish:
        raise InputError(f"quorum = {settings.quorum}: only {needed} sites have been invited.")
    if scope.sites and settings.secure_aggregation and count < LEAST_COHORT:
        raise InputError(
            f"--sites names {count}, and secure_aggregation needs {LEAST_COHORT}. Name more or, if they "
            "allow that, add --set secure_aggregation=false."
        )
    if isinstance(recipe, VerticalRecipe) and (finish or scope != Scope(sites=scope.sites)):
        raise InputError(
            f"{recipe.name} needs every site's columns for each record, and its hosts hold parts of the "
            "model. So it has no --from, --compare, --folds or --finish."
        )
    training.check_comparisons(scope, settings, count)
    settings = settings.changed(
        quorum=settings.quorum or order.min_sites or (count if scope.validates else None)
    )
    if scope.site_folds and not scope.compare:
        settings = settings.changed(test_fraction=0)
    run = Run(recipe, settings, order.out, runtime="grpc", progress=progress, resume=resume, scope=scope)
    return Plan(order, run, needed, scope.sites or invited, resume)


def _scope(order: RecipeOrder, folder: RunFolder, *, resume: bool) -> Scope:
    """The order's or, for a run that goes on, the stored one, which cannot change."""
    sites = tuple(sorted(set(order.sites)))
    if isinstance(order, DescribeOrder):
        return Scope(sites=sites)
    if isinstance(order, ValidateOrder):
        scope = Scope(sites=sites, origin=order.model, validates=True)
    else:
        scope = Scope(sites=sites, origin=order.origin, compare=order.compare, site_folds=order.site_folds)
    if not (resume and (start := folder.stored_start())):
        earlier = Origin.open(scope.origin).sites if scope.origin else ()
        return scope.model_copy(update={"earlier_sites": earlier})
    if start.scope.validates != scope.validates:
        raise InputError(f"{folder.path}: holds another command's run. Choose another --out.")
    for name, flag in _FLAGS.items():
        if getattr(scope, name) and getattr(scope, name) != getattr(start.scope, name):
            raise InputError(f"{folder.path}: this run began with another {flag}, which cannot change.")
    return start.scope
