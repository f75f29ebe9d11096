"""Recordings, and the tables that label them."""

import re
from pathlib import Path
from unicodedata import normalize

import numpy as np

from ...common.errors import InputError
from ..columns.classes import class_name, healthy_or_ill
from ..columns.ownership import with_owners
from ..columns.sheets import FILE_NAMES, LISTING_NAMES, as_listing
from ..columns.site_rules import check_signal, site_names
from ..discovery import AmbiguousError, read_each, skipped_lines
from ..formats.audio import AUDIO_SUFFIXES, open_sound
from ..formats.text.options import TextOptions
from ..formats.text.table import read_table
from ..records import UNLABELLED, Records, Skipped

CLASSES = ("normal", "abnormal")

_LABEL_FILES = re.compile(r"(reference|labels)\.(csv|tsv|txt|xlsx?|ods)(\.gz)?", re.IGNORECASE)


def read_audio(path: Path, files: list[Path], options: TextOptions) -> Records:
    """A record of no columns for each usable recording. Its id is its name without the suffix."""
    known: dict[str, tuple[int, str]] = {}
    skipped: list[Skipped] = []
    for table in (file for file in files if _LABEL_FILES.fullmatch(file.name)):
        skipped += _read_labels(table, known, options)

    def read(file: Path) -> Records:
        open_sound(file, header_only=True)
        label, subject = known.get(normalize("NFC", file.stem), (UNLABELLED, ""))
        return Records.of(
            np.empty((1, 0)),
            np.array([label]),
            classes=CLASSES,
            source=str(file),
            ids=file.stem,
            subjects=subject,
        )

    recordings = [file for file in files if file.suffix.lower() in AUDIO_SUFFIXES]
    parts, unread = read_each(path, recordings, read, expected="recording")
    if absent := sorted(known.keys() - {normalize("NFC", file.stem) for file in recordings}):
        skipped.append(
            Skipped(str(path), f"{len(absent)} labelled recordings are not there, such as '{absent[0]}'.")
        )
    return with_owners(Records.join(parts, skipped + unread), named=True)


def _read_labels(path: Path, known: dict[str, tuple[int, str]], options: TextOptions) -> list[Skipped]:
    """Add each row's label and subject. With no header, the file is first and the label second."""
    table = read_table(path, options, names=(*LISTING_NAMES, *site_names()))
    sheet, file = as_listing(table, repeating=True), table.find(*FILE_NAMES, "record", "id") or 0
    label = sheet.label if table.header else 1
    if label is None or table.width < 2:
        raise InputError(f"{path}: needs the columns file and label.")
    check_signal(table, [label])
    for line, name, person, cell in sheet.rows(file, label):
        word, key = class_name(cell), Path(name.replace("\\", "/"))
        number = healthy_or_ill(word, ill=word in ("1", "yes", "murmur"))
        if number is None and word not in ("", "unknown", "unlabelled", "unlabeled"):
            raise AmbiguousError(
                f"{path}: line {line}: the label '{cell[:40]}' is not known. Write normal or abnormal."
            )
        stem = key.stem if key.suffix.lower() in AUDIO_SUFFIXES else key.name
        entry = UNLABELLED if number is None else number, person
        if known.setdefault(stem, entry) != entry:
            raise InputError(f"{path}: line {line}: '{stem}' already has another label or subject. Keep one.")
    return skipped_lines(path, table.left_out)
