"""The code of an earlier commit, to be run beside this checkout's."""

import os
import subprocess
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
RELEASE = "64344e7"


def git(*arguments: str) -> bytes:
    """What git prints in this checkout."""
    return subprocess.run(["git", "-C", ROOT, *arguments], stdout=subprocess.PIPE, check=True).stdout


def code_of(commit: str, folder: Path) -> Path:
    """Unpack a commit into a new folder."""
    folder.mkdir(parents=True)
    subprocess.run(["tar", "-x", "-C", folder], input=git("archive", commit), check=True)
    return folder


def environment(code: Path, scratch: Path) -> dict[str, str]:
    """For a process that imports the folder `code` as vitalfed, with its state and cache in `scratch`."""
    scratch.mkdir(parents=True, exist_ok=True)
    (scratch / "vitalfed").symlink_to(code)
    places = {"PYTHONPATH": scratch, "XDG_STATE_HOME": scratch / "state", "XDG_CACHE_HOME": scratch / "cache"}
    return os.environ | {name: str(place) for name, place in places.items()}
