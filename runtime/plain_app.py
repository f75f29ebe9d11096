"""Run a plain Flower `ServerApp` on our coordinator, with agents as its nodes."""

import logging
import secrets
from collections.abc import Callable, Collection
from contextlib import AbstractContextManager, closing, nullcontext
from functools import partial
from pathlib import Path

from flwr.app import Message, RecordDict

from ..clients.agent.approvals import how_to_approve
from ..common import audit
from ..common.errors import ApprovalError
from ..common.files import make_empty_folder
from ..common.progress import Progress
from ..protocol.flower_project import MAY_START, Config, FlowerProject
from ..protocol.run_settings import Job
from ..server.coordinator import Coordinator
from ..server.federation.enrolment import Federation
from ..server.transport.grid import ResidentGrid
from ..strategies.cohort.cohort import Cohort
from .hosted_app.host import Host
from .listening import listening, sites_needed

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
    needed = sites_needed(federation, min_sites)
    conduct_app(
        lambda: listening(federation, listen, audit_folder=out),
        project,
        overrides,
        out=out,
        invited=federation.sites(),
        min_sites=needed,
        progress=progress,
        printed=partial(print, flush=True),
    )


def conduct_app(
    grid: ResidentGrid | Callable[[], AbstractContextManager[ResidentGrid]],
    folder: Path | FlowerProject,
    overrides: Config,
    *,
    out: Path,
    invited: Collection[str],
    min_sites: int | None,
    progress: Progress,
    printed: Callable[[str], None] | None = None,
) -> None:
    """Run an app in a process of its own. It runs in `out`, so what it writes lands beside the audit log.

    Args:
        grid: One that is open, or what opens one once the app has been loaded.
        invited: The federation's sites.
        printed: Takes the lines that the app prints. By default they go to the log.
    """
    project = FlowerProject.read(folder) if isinstance(folder, Path) else folder
    needed, out = min_sites or len(invited), out.absolute()
    shared = {key: value for key, value in overrides.items() if not isinstance(value, str)}
    if texts := sorted(overrides.keys() - shared.keys()):
        log.warning("Text never travels to sites, so they keep their own %s.", ", ".join(texts))
    job = Job(recipe=project.name, settings=shared, run=secrets.token_hex(8))
    with closing(Host(project, printed)) as host:
        log.info("The code of %s has the hash %s.", project.name, host.sha256)
        make_empty_folder(out)
        named = {"recipe": job.recipe, "run": job.run}
        code = audit.entry("app", **named, folder=str(project.folder), code=host.sha256)
        audit.append(out, [audit.entry("run", **named, settings=overrides), code])
        with nullcontext(grid) if isinstance(grid, ResidentGrid) else grid() as opened:
            coordinator = Coordinator(job, needed, needed, progress=progress)
            before, opened.patience = opened.patience, coordinator.waiting.offline_wait
            try:
                cohort = _approving(coordinator.gather(opened, needed, invited), needed)
                progress.stage(f"Running {project.name} with {len(cohort)} site{'s' * (len(cohort) != 1)}")
                config, timeout = project.config | overrides, coordinator.waiting.round_timeout
                host.run(opened, cohort, config, out=out, timeout=timeout)
            finally:
                opened.patience = before
            audit.append(out, [audit.entry("finished")])


def _approving(cohort: Cohort, needed: int) -> Cohort:
    """Wait for the sites' approvals first, since the app would take a site that waits for one that failed."""
    attendance, sites = cohort.attendance, cohort.members
    attendance.quorum = needed
    reason = how_to_approve(cohort.job.run)

    def attempt() -> dict[str, str]:
        replies = cohort.send_and_receive(Message(RecordDict(), node, MAY_START) for node in sites)
        refusals = [own for own in replies if own.has_error() and own.error.code == ApprovalError.code]
        faults = dict.fromkeys(sorted(sites[own.metadata.src_node_id] for own in refusals), reason)
        attendance.require(sites.values(), faults)
        return faults

    attendance.note(sites.values(), attendance.insist(attempt))
    return cohort.only(set(sites.values()) - attendance.absent.keys())
