"""Run a plain Flower `ServerApp` on our coordinator, with agents as its nodes."""

import logging
import secrets
from collections.abc import Callable, Collection
from contextlib import AbstractContextManager, chdir, nullcontext
from pathlib import Path

from flwr.app import Context, Message, RecordDict

from ..clients.agent.plain_apps import MAY_START
from ..common import audit
from ..common.errors import ApprovalError, RunError
from ..common.files import make_empty_folder
from ..common.progress import Progress
from ..protocol.flower_project import Config, FlowerProject
from ..protocol.run_settings import Job
from ..server.coordinator import Coordinator
from ..server.federation.enrolment import Federation
from ..server.transport.grid import ResidentGrid
from ..strategies.cohort.cohort import Cohort
from .deployment import listening, sites_needed

log = logging.getLogger(__name__)


def coordinate_app(
    federation: Federation,
    project: FlowerProject,
    overrides: Config,
    *,
    out: Path,
    listen: str | None,
    min_sites: int | None,
    progress: Progress,
) -> None:
    """Listen for a federation's agents for as long as one run of an app takes."""
    needed, out = sites_needed(federation, min_sites), out.absolute()
    federation = Federation(federation.folder.absolute())
    conduct_app(
        lambda: listening(federation, listen, audit_folder=out),
        project.folder,
        overrides,
        out=out,
        invited=federation.sites(),
        min_sites=needed,
        progress=progress,
    )


def conduct_app(
    grid: ResidentGrid | Callable[[], AbstractContextManager[ResidentGrid]],
    folder: Path,
    overrides: Config,
    *,
    out: Path,
    invited: Collection[str],
    min_sites: int | None,
    progress: Progress,
) -> None:
    """Run the app in `folder`. It runs in `out`, so what it writes lands there, beside the audit log.

    Args:
        grid: One that is open, or what opens one once the app has been loaded.
        invited: The federation's sites.
    """
    project = FlowerProject.read(folder)
    needed, app, out = min_sites or len(invited), project.load("serverapp"), out.absolute()
    shared = {key: value for key, value in overrides.items() if not isinstance(value, str)}
    if texts := sorted(overrides.keys() - shared.keys()):
        log.warning("Text never travels to sites, so they keep their own %s.", ", ".join(texts))
    job = Job(recipe=project.name, settings=shared, run=secrets.token_hex(8))
    make_empty_folder(out)
    audit.append(out, [audit.entry("run", recipe=job.recipe, settings=overrides, run=job.run)])
    with nullcontext(grid) if isinstance(grid, ResidentGrid) else grid() as grid, chdir(out):
        coordinator = Coordinator(job, needed, needed, progress=progress)
        grid.patience = coordinator.waiting.offline_wait
        cohort = _approving(coordinator.gather(grid, needed, invited), needed)
        progress.stage(f"Running {project.name} with {len(cohort)} sites")
        logging.getLogger("flwr").setLevel(logging.INFO)
        try:
            app(cohort, Context(grid.run.run_id, 0, {}, RecordDict(), project.config | overrides))
        except Exception as error:
            log.exception("The app's own code failed.")
            raise RunError(f"{project.folder}: its ServerApp failed with {type(error).__name__}.") from error


def _approving(cohort: Cohort, needed: int) -> Cohort:
    """Wait for the sites' approvals first, since the app would take a site that waits for one that failed."""
    attendance, sites = cohort.attendance, cohort.members
    attendance.quorum = needed
    reason = f"{ApprovalError.opening}; there, run `vitalfed approve {cohort.job.run}`"

    def attempt() -> dict[str, str]:
        replies = cohort.send_and_receive(Message(RecordDict(), node, MAY_START) for node in sites)
        refusals = [own for own in replies if own.has_error() and own.error.code == ApprovalError.code]
        faults = dict.fromkeys(sorted(sites[own.metadata.src_node_id] for own in refusals), reason)
        attendance.require(sites.values(), faults)
        return faults

    attendance.note(sites.values(), attendance.insist(attempt))
    return cohort.only(set(sites.values()) - attendance.absent.keys())
