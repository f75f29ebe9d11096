"""Download one file so that a broken download can go on, and a wrong one is never kept."""

import hashlib
import re
import time
from collections.abc import Callable
from email.message import Message
from http import HTTPStatus
from http.client import HTTPException
from pathlib import Path
from urllib.error import HTTPError, URLError
from urllib.request import Request

from ...common.errors import InputError, VitalfedError
from ...common.files import make_folder
from ...protocol.link.route import ObstacleError
from .web import open_url

MAX_BYTES = 4 * 2**30
_SILENCE_SECONDS = 30
_TRIES_WITHOUT_GAIN = 3
_BY_HAND = "Or download the file in a browser, and name its folder with --mirror."

# Told how many bytes are there, and how many there will be.
Show = Callable[[int, int | None], None]


class OfflineError(VitalfedError):
    """A download could not be completed."""


class ChecksumError(VitalfedError):
    """What was downloaded is not the file that was expected."""


def download(
    url: str, path: Path, *, sha256: str | None = None, show: Show = lambda done, total: None
) -> None:
    """Fetch `url` to `path`, unless it is there. What has come so far waits in a `.part` file beside it."""
    if path.exists():
        return
    make_folder(path.parent, private=False)
    part = path.with_name(f"{path.name}.part")
    resumed = _size(part) > 0
    _complete(url, part, show)
    if sha256 and (found := checksum(part)) != sha256:
        part.unlink()
        if resumed:
            return download(url, path, sha256=sha256, show=show)
        raise ChecksumError(f"{url}: has the SHA-256 {found}, not {sha256}, so it was not kept. Try again.")
    part.replace(path)


def checksum(path: Path) -> str:
    """A file's SHA-256."""
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _complete(url: str, part: Path, show: Show) -> None:
    most, tries = _size(part), 0
    while True:
        try:
            return _append(url, part, show)
        except (OSError, HTTPException) as error:
            cause = (
                error.reason if isinstance(error, URLError) and not isinstance(error, HTTPError) else error
            )
            if isinstance(cause, ObstacleError) and cause.lasting:
                raise OfflineError(f"{url}: cannot be downloaded. {cause} {_BY_HAND}") from None
            final = isinstance(error, HTTPError) and error.code < 500
            most, tries = max(most, _size(part)), 0 if _size(part) > most else tries + 1
            if final or tries >= _TRIES_WITHOUT_GAIN:
                why = f". {cause}" if isinstance(cause, ObstacleError) else f": {cause}."
                raise OfflineError(
                    f"{url}: cannot be downloaded{why} The same command goes on from here."
                ) from error
            time.sleep(0.5 * tries)


def _append(url: str, part: Path, show: Show) -> None:
    """A part is continued only if the server says that its file is still the same."""
    mark, headers = part.with_suffix(".version"), {"User-Agent": "vitalfed"}
    if (done := _size(part)) and mark.exists():
        headers |= {"Range": f"bytes={done}-", "If-Range": mark.read_text()}
    try:
        response = open_url(Request(url, headers=headers), _SILENCE_SECONDS)
    except HTTPError as error:
        if error.code != HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE or "Range" not in headers:
            raise
        mark.unlink()
        return _append(url, part, show)
    with response:
        done = done if response.status == HTTPStatus.PARTIAL_CONTENT else 0
        if done and not response.headers.get("Content-Range", "").startswith(f"bytes {done}-"):
            mark.unlink(missing_ok=True)
            raise HTTPException("the server sent another part than was asked for")
        length = response.headers.get("Content-Length", "")
        total = done + int(length) if re.fullmatch(r"[0-9]+", length) else None
        _note_version(mark, response.headers)
        with part.open("ab" if done else "wb") as stream:
            while max(done, total or 0) <= MAX_BYTES and (block := response.read1(2**18)):
                done += stream.write(block)
                show(done, total)
    if max(done, total or 0) > MAX_BYTES:
        raise InputError(f"{url}: holds more than {MAX_BYTES // 2**30} GB, so it is not the file expected.")
    if total and done < total:
        raise HTTPException("the connection ended early")


def _note_version(mark: Path, headers: Message) -> None:
    tag = headers.get("ETag", "W/")
    if version := headers.get("Last-Modified") if tag.startswith("W/") else tag:
        mark.write_text(version)
    else:
        mark.unlink(missing_ok=True)


def _size(path: Path) -> int:
    return path.stat().st_size if path.exists() else 0
