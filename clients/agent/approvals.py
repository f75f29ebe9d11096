"""The runs that wait for a person at the site, and those that were allowed: a file each."""

import hashlib
import json
import logging
import re
import shlex
import time
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

from pydantic import AwareDatetime, BaseModel, Field, ValidationError

from ...common.errors import ApprovalError, InputError, RefusalError
from ...common.files import locked, make_folder, read_json, write_json
from ...privacy.policy import Policy, Terms
from ...protocol.run_settings import Job

log = logging.getLogger(__name__)

_FORMAT = 1
_FOLDER = "approvals"
_WAITING, _ALLOWED = ".waiting", ".allowed"
_MOST_WAITING = 30
_MOST_CHARACTERS = 100_000
# A run keeps its place this long, so that none can be swapped for another while someone reads it.
_KEPT = timedelta(days=1)
# A coordinator that waits for an approval asks again at least every 30 seconds.
_SILENT_SECONDS = 120


class AskedRun(BaseModel):
    """What a person is asked to allow. `recipe` and `settings` are the coordinator's text.

    Attributes:
        id: The coordinator's name for the run, if that is plain and not yet taken; otherwise `digest`.
        digest: Of the run's name, recipe, settings and terms. It names the file.
        name: The run's name in the ledger.
    """

    format: int = _FORMAT
    id: str
    digest: str = Field(pattern="^[0-9a-f]{32}$")
    name: str
    time: AwareDatetime
    recipe: str
    settings: dict[str, Any]
    terms: Terms | None


def require_approval(state: Path | None, *, name: str, job: Job, terms: Terms | None, policy: Policy) -> None:
    """Raise `ApprovalError`, and put the run on the list, if the policy makes it wait.

    Args:
        name: The run's name in the ledger.
    """
    if not policy.approve:
        return
    if state is None:
        raise RefusalError("its policy demands approval, and it has no state folder in which to get it")
    what = json.dumps([name, job.run, job.recipe, job.settings, terms and terms.stated()], sort_keys=True)
    if len(what) > _MOST_CHARACTERS:
        raise RefusalError("the run's settings are too long to be shown for approval")
    digest, folder = hashlib.sha256(what.encode()).hexdigest()[:32], state / _FOLDER
    if (folder / f"{digest}{_ALLOWED}").exists():
        return
    make_folder(folder)
    with locked(folder / "lock"):
        if (folder / f"{digest}{_ALLOWED}").exists():
            return
        if not (path := folder / f"{digest}{_WAITING}").exists():
            _make_room(state)
            taken = {run.id for run in (*waiting_runs(state), *allowed_runs(state))}
            is_free = re.fullmatch("[A-Za-z0-9][A-Za-z0-9_-]{0,23}", job.run) and job.run not in taken
            run = AskedRun(
                id=job.run if is_free else digest,
                digest=digest,
                name=name,
                time=datetime.now(UTC),
                recipe=job.recipe,
                settings=job.settings,
                terms=terms,
            )
            write_json(path, run.model_dump(mode="json"), private=True)
            log.warning("A run waits. To see it: vitalfed approve --state %s", shlex.quote(str(state)))
        with suppress(OSError):
            path.touch()
        raise ApprovalError(how_to_approve(_read(path).id))


def how_to_approve(run_id: str) -> str:
    """What the coordinator is told. The site's paths stay at the site."""
    command = f"`vitalfed approve {run_id}` with the agent's --data or --state"
    return f"{ApprovalError.opening}; there, run {command}"


def waiting_runs(state: Path) -> list[AskedRun]:
    """Oldest first."""
    return _runs(state, _WAITING)


def allowed_runs(state: Path) -> list[AskedRun]:
    """Oldest first."""
    return _runs(state, _ALLOWED)


def has_gone_silent(state: Path, run: AskedRun) -> bool:
    """Whether a run that waits has stopped asking."""
    try:
        return time.time() - (state / _FOLDER / f"{run.digest}{_WAITING}").stat().st_mtime > _SILENT_SECONDS
    except OSError:
        return False


def allow(state: Path, run: AskedRun) -> None:
    """Let exactly this run go on."""
    folder = state / _FOLDER
    with locked(folder / "lock"):
        write_json(folder / f"{run.digest}{_ALLOWED}", run.model_dump(mode="json"), private=True)
        (folder / f"{run.digest}{_WAITING}").unlink(missing_ok=True)


def _make_room(state: Path) -> None:
    if len(runs := waiting_runs(state)) < _MOST_WAITING:
        return
    if datetime.now(UTC) - runs[0].time < _KEPT:
        log.error("Too many runs wait. To clear the list, delete %s.", state / _FOLDER / f"*{_WAITING}")
        raise RefusalError(f"{_MOST_WAITING} other runs already wait for its approval")
    (state / _FOLDER / f"{runs[0].digest}{_WAITING}").unlink(missing_ok=True)


def _runs(state: Path, suffix: str) -> list[AskedRun]:
    return sorted(map(_read, (state / _FOLDER).glob(f"*{suffix}")), key=lambda run: run.time)


def _read(path: Path) -> AskedRun:
    try:
        return AskedRun.model_validate(read_json(path, newest=_FORMAT))
    except ValidationError as error:
        raise InputError(f"{path}: damaged. Delete it, and the run will ask again.") from error
