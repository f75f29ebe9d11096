"""What this machine remembers of its state folders: whose they are, and for which data.

The list is kept in the default place, and a site's own part of it beside its kit as well, so that it
outlasts a new kit or another user's home.
"""

# `os.path` is used since it says no where `Path` raises, as in another user's folder.
# ruff: noqa: PTH100, PTH110, PTH112

import json
import logging
import os
from contextlib import suppress
from itertools import islice
from pathlib import Path

from pydantic import BaseModel, ValidationError

from ...common import audit
from ...common.errors import InputError
from ...common.files import locked, make_folder, read_json, states_folder, write_json
from ...privacy.policy import Policy, has_policy

log = logging.getLogger(__name__)

_FORMAT = 1
_MOST_PATHS = 20
_MARKED_FILES = 8


class KnownState(BaseModel):
    """One state folder.

    Attributes:
        sites: The identities of the sites that have used it.
        data: The paths, as given and as resolved, of the data that it was used for; the latest last.
        marks: Sizes and times of some of the latest data's files, which a move leaves as they are.
        had_policy: Outlasts the folder itself.
    """

    folder: Path
    sites: list[str] = []
    data: list[Path] = []
    marks: list[tuple[int, int]] = []
    had_policy: bool = False

    @property
    def holds_policy(self) -> bool:
        """Whether the folder has a policy, or itself knows that it had one."""
        return os.path.isdir(self.folder) and has_policy(self.folder)

    @property
    def governs(self) -> bool:
        """Whether there is, or was, a policy."""
        return self.had_policy or self.holds_policy

    @property
    def matters(self) -> bool:
        """Whether a policy or spent privacy would be forgotten with it."""
        return self.governs or os.path.exists(self.folder / "ledger.jsonl")

    @property
    def is_in_default_place(self) -> bool:
        """Whether nobody had to name it."""
        return self.folder.parent == states_folder().resolve()

    def logged_site(self) -> str | None:
        """The name of the site that began its audit log."""
        with suppress(OSError, ValueError, KeyError, TypeError), (self.folder / audit.FILE).open("rb") as own:
            return str(json.loads(own.readline())["site"])
        return None

    def logged_a_policy(self) -> bool:
        """Whether, by its audit log, the agent last started with a policy that demanded something."""
        with suppress(OSError, ValueError, KeyError), (self.folder / audit.FILE).open("rb") as own:
            starts = [line for line in own if b'"event": "started"' in line]
            return bool(starts) and Policy.model_validate(json.loads(starts[-1])["policy"]) != Policy()
        return False


def recall(kit: Path | None) -> list[KnownState]:
    """All that are remembered, the latest used last."""
    beside = _read(_beside(kit)) if kit else []
    return list({own.folder: own for own in (*beside, *_read(_index()))}.values())


def remember(folder: Path, data: Path | None, *, identity: str | None, kit: Path | None) -> None:
    """Note that a folder is in use. A place that cannot be written is passed over."""
    faults = []
    for path in [_index(), *([_beside(kit)] if kit else [])]:
        try:
            make_folder(path.parent)
            with locked((path if path == _index() else folder / path.name).with_suffix(".lock")):
                known = _updated(_read(path), folder.resolve(), data, identity)
                content = [own.model_dump() for own in known]
                plain = json.loads(json.dumps(content, default=os.fspath))
                write_json(path, {"format": _FORMAT, "states": plain}, private=True)
        except InputError as error:
            faults.append(error)
    if identity and len(faults) > bool(kit):
        log.warning("%s So a wrong --state or moved data may go unnoticed.", faults[-1])


def marks_of(data: Path) -> list[tuple[int, int]]:
    """The size and time of the first few files."""
    files = (Path(root, name) for root, _, names in os.walk(data) for name in sorted(names))
    marks = []
    for path in islice(files, _MARKED_FILES) if os.path.isdir(data) else [data]:
        with suppress(OSError):
            marks.append(((found := path.stat()).st_size, found.st_mtime_ns))
    return marks


def spellings(data: Path) -> list[Path]:
    """The path with its links kept, and with them followed."""
    return [Path(os.path.abspath(data)), Path(os.path.realpath(data))]


def _updated(
    known: list[KnownState], folder: Path, data: Path | None, identity: str | None
) -> list[KnownState]:
    own = next((own for own in known if own.folder == folder), KnownState(folder=folder))
    paths = spellings(data) if data else []
    own.had_policy = own.governs
    if identity and identity not in own.sites:
        own.sites.append(identity)
    if data and (marks := marks_of(data)):
        own.marks = marks
    own.data = [*(path for path in own.data if path not in paths), *paths][-_MOST_PATHS:]
    others = []
    for other in known:
        if other is own:
            continue
        if other.sites == [identity]:
            other.data = [path for path in other.data if path not in paths]
        if os.path.isdir(other.folder) or (other.had_policy and other.sites != [identity]):
            others.append(other)
    return [*others, own]


def _index() -> Path:
    return states_folder() / "states.json"


def _beside(kit: Path) -> Path:
    return kit.resolve().with_name(f"{kit.resolve().name}.states.json")


def _read(path: Path) -> list[KnownState]:
    if not os.path.exists(path):
        return []
    try:
        return [KnownState.model_validate(own) for own in read_json(path, newest=_FORMAT)["states"]]
    except (InputError, ValidationError, KeyError, TypeError) as error:
        raise InputError(
            f"{path}: this list of state folders cannot be read. Restore it, or delete it and start each "
            "agent once with its --state."
        ) from error
