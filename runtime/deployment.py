"""A run between real sites. The coordinator has no data; each site tests on records of its own."""

import logging
from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any, overload

from flwr.serverapp import Grid

from ..common.errors import InputError, RunError, VitalfedError
from ..common.progress import Progress
from ..common.settings import nearest, validate
from ..privacy.secure_sum import LEAST_COHORT
from ..protocol.link.framing import is_loopback, join_address, split_address
from ..protocol.run_settings import RunSettings
from ..server.description.cohort import CohortDescription
from ..server.federation.enrolment import Federation
from ..server.federation.run_queue import RunQueue
from ..server.journal import Scope
from ..server.results import Results
from ..server.run_folder import RunFolder
from ..server.transport.grid import OversizeError
from ..server.transport.grpc_grid import GrpcGrid, PortError
from .bases.vertical import VerticalRecipe
from .recipe import FindRecipe, Recipe
from .run import Run
from .study import description, training, validation
from .study.orders import DescribeOrder, Order, RecipeOrder, TrainOrder, ValidateOrder
from .study.origin import Origin
from .vertical import conduct_guest, guest_data, guest_records

log = logging.getLogger(__name__)

OpenGrid = Callable[[], AbstractContextManager[Grid]]

_FLAGS = {"sites": "--sites", "origin": "model", "compare": "--compare", "site_folds": "--folds"}


class ServerStop(KeyboardInterrupt):
    """A standing server has been told to stop. Its run goes on when it is started again."""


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


def deploy(
    run: Run,
    open_grid: OpenGrid,
    needed: int,
    invited: Collection[str],
    data: Path | None,
    *,
    finish: bool = False,
) -> Results:
    """Conduct a run on any grid. Sites hear that it is complete only once its results are stored.

    Args:
        finish: End it at its last stored round.
    """
    from ..reports import write_report

    with run:
        if run.folder.is_finished:
            log.info("This run is already complete.")
            write_report(run.folder.path)
            return run.folder.load_results()
        if finish and not run.journal.rounds():
            raise InputError(f"--finish: {run.folder.path} has no round stored, so no model. Give --resume.")
        scope = run.journal.start.scope
        origin = Origin.open(scope.origin) if scope.origin else None
        if origin and not scope.validates:
            origin.check_continues(run.recipe, run.settings)
        records = guest_records(run, data) if data or isinstance(run.recipe, VerticalRecipe) else None
        with open_grid() as grid, _resumable(run):
            run.note_grid(grid)
            if records is not None:
                return conduct_guest(run, grid, records, hosts=needed, invited=invited)
            if origin and scope.validates:
                return validation.validate(run, grid, origin, needed=needed, invited=invited)
            return training.train(run, grid, origin, needed=needed, invited=invited, finish=finish)


@contextmanager
def _resumable(run: Run) -> Iterator[None]:
    try:
        yield
    except (ServerStop, OversizeError):
        raise
    except KeyboardInterrupt:
        log.warning(
            "%s", _way_on(run) if run.is_under_way else "Stopped before the run began. Its folder is removed."
        )
        raise
    except VitalfedError as error:
        if not run.is_under_way:
            raise
        raise RunError(f"{error}\n{_way_on(run)}") from error


def _way_on(run: Run) -> str:
    rounds = run.journal.rounds()
    stored = "" if run.journal.start.scope.validates else f" with {rounds} round{'s' * (rounds != 1)} stored"
    finish = " To end it there, with a model and a report, give it with --finish."
    return (
        f"The run has stopped{stored}. To go on from there, give the same command with --resume."
        + finish * (rounds > 0 and not isinstance(run.recipe, VerticalRecipe))
    )


def require_sites(order: Order, federation: Federation) -> None:
    """Raise if the order names a site that cannot connect, or would wait for all and there are none."""
    for site, why in federation.barred(order.sites).items():
        raise InputError(f"--sites: '{site}' cannot connect: {why}. Leave it out, or invite it again.")
    sites_needed(federation, order.min_sites or int(isinstance(order, TrainOrder) and order.finish))


def sites_needed(federation: Federation, min_sites: int | None) -> int:
    """How many sites a run waits for."""
    if not (needed := min_sites or len(federation.sites())):
        raise InputError(
            f"{federation.folder}: no site has a valid invitation or kit. Run `vitalfed invite DIR SITE "
            "--out KIT` first."
        )
    return needed


def listen_address(federation: Federation, listen: str | None) -> tuple[str, int]:
    """By default all interfaces, or loopback if that is where agents dial."""
    default = federation.host if is_loopback(federation.host) else "::"
    return split_address(listen, default_port=federation.port) if listen else (default, federation.port)


@contextmanager
def listening(
    federation: Federation, listen: str | None, *, audit_folder: Path | None = None
) -> Iterator[GrpcGrid]:
    """A grid at `listen`."""
    for warning in federation.warnings():
        log.warning("%s", warning)
    host, port = listen_address(federation, listen)
    with ExitStack() as stack:
        try:
            grid = stack.enter_context(GrpcGrid(federation, host=host, port=port, audit_folder=audit_folder))
        except PortError as error:
            queue = RunQueue(federation.folder)
            if not (str(queue.announced().get("listen")).endswith(f":{port}") and queue.is_served()):
                raise
            raise PortError(
                f"Cannot listen on {join_address(host, port)}: the standing server of {federation.folder} "
                "has that port, and this command does not use its queue. Stop that server meanwhile, or "
                "give --listen another port and start the sites' agents with --server HOST:THAT_PORT."
            ) from error
        log.info("Listening on %s.", join_address(host, grid.port))
        yield grid
