"""Keeping the signal as private text recordings of one person, which `read_beats` reads."""

import gzip
import logging
import os
import re
import secrets
from datetime import datetime
from pathlib import Path

import numpy as np

from ...common.errors import InputError
from ...common.files import make_folder

log = logging.getLogger(__name__)

DEFAULT_SUBJECT = "wearer"
FILE_SECONDS, WRITE_SECONDS = 1800, 10


class Saver:
    """Appends a whole gzip member at a time, so that a file can be read at any moment.

    A stretch of `WRITE_SECONDS` with no sample ends the file, and takes no room.
    """

    def __init__(self, folder: Path, rate: float, subject: str | None) -> None:
        self._subject = subject or DEFAULT_SUBJECT
        if not re.fullmatch(r"[^\W_][\w.-]{0,39}", self._subject):
            raise InputError(
                "--subject: with --save, use up to 40 letters, digits, dots, hyphens and underscores, "
                "beginning with a letter or a digit."
            )
        make_folder(folder)
        if not os.access(folder, os.W_OK | os.X_OK):
            raise InputError(f"{folder}: cannot be written. Choose another folder for --save.")
        self._folder, self._rate, self._size = folder, rate, round(WRITE_SECONDS * rate)
        self._stem = f"{datetime.now():%Y%m%d-%H%M%S}-{secrets.token_hex(2)}"
        self._held, self._first = np.empty(0), 0
        self._path: Path | None = None
        self._written, self._failing = 0, False

    def add(self, samples: np.ndarray) -> None:
        """Take the next samples, with NaN for missing ones."""
        self._held = np.concatenate([self._held, samples])
        while len(self._held) >= self._size:
            self._write()

    def close(self) -> None:
        """Write what is held, unless it is too little to begin a file with."""
        if self._path and len(self._held):
            self._write()

    def _write(self) -> None:
        samples, self._held = self._held[: self._size], self._held[self._size :]
        start, self._first = self._first / self._rate, self._first + len(samples)
        known = np.isfinite(samples)
        if self._written >= FILE_SECONDS * self._rate or not known.any():
            self._path, self._written = None, 0
        # A reader knows an ECG by a file's first lines.
        if self._path is None and known.mean() < 0.9:
            return
        # With a comma, the subject 17 and the sample 376 would be one decimal number.
        text = "".join(f"{self._subject}\t{value:.10g}\n" for value in samples.tolist())
        if self._path is None:
            self._path = self._folder / f"{self._stem}-{start:07.0f}.tsv.gz"
            text = f"# sampling rate: {self._rate:.10g} Hz\nsubject\tecg\n{text}"
        try:
            _append(self._path, gzip.compress(text.encode(), 6, mtime=0))
            self._written, self._failing = self._written + len(samples), False
        except OSError as error:
            if not self._failing:
                log.warning("%s: cannot be written: %s. Beats are still judged.", self._path, error.strerror)
            self._path, self._written, self._failing = None, 0, True


def _append(path: Path, data: bytes) -> None:
    """All of it or none."""
    with open(path, "ab", buffering=0, opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
        size = file.tell()
        try:
            while data:
                data = data[file.write(data) :]
        except OSError:
            file.truncate(size) if size else path.unlink()
            raise
