"""Recordings, with the labels and people that tables, folders or their names give them."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from hashlib import sha256
from pathlib import Path

import numpy as np

from ...common.errors import InputError
from ...common.files import read_bytes
from ..columns.options import TableOptions
from ..columns.ownership import with_owners
from ..columns.site_rules import in_force
from ..discovery import AmbiguousError, read_each
from ..formats.audio import load_sound, sound_info
from ..formats.text.lines import named_like_a_table
from ..formats.text.options import TextOptions
from ..records import UNLABELLED, Records, Skipped
from ..remarks import Trace, chose, forget, trace, warn
from .acoustics import RATE
from .labels import CLASSES, doubt_other_folders, folder_labels
from .listing import Entry, UnrelatedError, read_listing
from .names import SOUND_SUFFIXES, Index, guess_people, ids_of
from .sources import with_column

_LABEL_FILES = re.compile(r"(reference|labels)\.(csv|tsv|txt|xlsx?|ods|sav|dta)(\.gz)?", re.IGNORECASE)
_COMPANIONS = (".hea", ".tsv", ".txt", ".json")
_SHOWN_SECONDS = 6


def holds_recordings(files: Sequence[Path]) -> bool:
    """Whether files are recordings, rather than tables of features with a stray sound or film beside them."""
    suffixes = [file.suffix.lower() for file in files if file.suffix.lower() in SOUND_SUFFIXES]
    tables = [file for file in files if named_like_a_table(file) and not _LABEL_FILES.fullmatch(file.name)]
    return ".wav" in suffixes or ".flac" in suffixes or len(suffixes) > len(tables)


def read_audio(path: Path, files: list[Path], options: TextOptions, *, new: bool = True) -> Records:
    """A record for each usable recording, with no columns but any sources. Its id is its bare name.

    Args:
        new: Whether they are to train a model.
    """
    if not isinstance(options, TableOptions):
        options = TableOptions(**options.model_dump(include=set(TextOptions.model_fields)))
    sounds, skipped = _without_copies([file for file in files if file.suffix.lower() in SOUND_SUFFIXES])
    usable, unread = read_each(path, sounds, _checked, expected="recording", parallel=True)
    _doubt_twins(usable)
    entries, unused = _entries(path, files, sounds, options)
    labels = _labels(path, usable, entries, options)
    ids, known = ids_of(sounds), [entries.get(file, Entry()) for file in usable]
    records = Records.of(
        np.empty((len(usable), 0)),
        np.array([labels.get(file, UNLABELLED) for file in usable]),
        classes=CLASSES,
        rows=np.ones(len(usable), int),
        ids=[ids[file] for file in usable],
        subjects=[entry.person for entry in known],
        skipped=[*unused, *skipped, *unread],
    )
    records = with_owners(replace(records, sources=np.array(list(map(str, usable)))), named=True)
    records = with_column(records, [entry.origin for entry in known], options, path, new=new)
    off = options.subject_column.lower() == "none" and in_force() is None
    guessed, origin = ({}, "") if off or (records.subjects != "").any() else guess_people(sounds, path)
    for file, entry, person in zip(usable, known, records.subjects.tolist(), strict=True):
        source = entry.source if person == entry.person else "the site's rules"
        chose(file, person=source if person else origin if file in guessed else "")
        if ids[file] != file.stem:
            chose(file, note="files share names, so an id includes the folder")
    if guessed:
        return replace(records, subjects=np.array([guessed.get(file, "") for file in usable]))
    return records


def _without_copies(files: Sequence[Path]) -> tuple[list[Path], list[Skipped]]:
    """One format of each recording, where the others lie beside it or in a folder such as `mp3`."""
    places: dict[tuple[str, ...], Path] = {}
    copies = {}
    for file in sorted(files, key=lambda file: SOUND_SUFFIXES.index(file.suffix.lower())):
        folders = (part for part in file.parent.parts if f".{part.lower()}" not in SOUND_SUFFIXES)
        if (first := places.setdefault((*folders, file.stem), file)) != file:
            copies[file] = Skipped(str(file), f"is taken for a copy of {first}. If it is none, rename it.")
    return [file for file in files if file not in copies], list(copies.values())


def _doubt_twins(files: Sequence[Path]) -> None:
    """Warn of files with one name and one content, such as those of CinC's folder `validation`."""
    names, seen = Counter(file.name for file in files), dict[tuple[str, bytes], Path]()
    for file in (file for file in files if names[file.name] > 1):
        if (first := seen.setdefault((file.name, sha256(read_bytes(file)).digest()), file)) != file:
            warn(file, f"is the same as {first}, so it may be in both training and test. Remove one.")


def _checked(file: Path) -> Path:
    info = sound_info(file)
    chose(file, format=f"{info.format} sound", rate=info.rate, seconds=info.seconds, units="full scale is 1")
    if info.channels > 1:
        chose(file, note="the channels are averaged")
    if not info.stated:
        chose(file, note="the header states no length, so the sound is read to the file's end")
    try:
        load_sound(file, live=True)
    except InputError as error:
        warn(file, f"{str(error).removeprefix(f'{file}: ')} It is left out of training and prediction.")
    trace(partial(_trace, file))
    return file


def _trace(file: Path) -> Trace:
    sound = load_sound(file, RATE)[0][: _SHOWN_SECONDS * RATE]
    return Trace(file, np.arange(len(sound)) / RATE, {"sound": sound}, "Share of full scale")


def _entries(
    root: Path, files: Sequence[Path], sounds: Sequence[Path], options: TableOptions
) -> tuple[dict[Path, Entry], list[Skipped]]:
    """What the label tables say. Where none is named like one, any table that lists the recordings counts."""
    index, entries, skipped = Index(sounds, root), dict[Path, Entry](), []
    named = [file for file in files if _LABEL_FILES.fullmatch(file.name)]
    for table in (file for file in files if file.suffix.lower() not in SOUND_SUFFIXES):
        beside = table.suffix.lower() in _COMPANIONS and table not in named
        if beside and any(own.parent == table.parent for own in index.of_person(table.stem)):
            chose(table, format="notes on a recording, not read")
        elif named and table not in named and named_like_a_table(table):
            skipped.append(Skipped(str(table), f"was not used, since {named[0].name} gives the labels."))
        elif named_like_a_table(table):
            try:
                rows, notes = read_listing(table, root, index, options)
            except InputError as error:
                if table in named and not isinstance(error, UnrelatedError):
                    raise
                forget(table)
                reason = str(error).removeprefix(f"{table}: ")
                skipped.append(Skipped(str(table), f"was not used: {reason}"))
                continue
            skipped += notes
            for line, file, entry in rows:
                entries[file] = _merged(entries.get(file, entry), entry, f"{table}: line {line}", file)
    return entries, skipped


def _merged(old: Entry, new: Entry, where: str, file: Path) -> Entry:
    if len({old.label, new.label} - {UNLABELLED}) > 1 or len({old.person, new.person} - {""}) > 1:
        raise AmbiguousError(f"{where}: an earlier row gives {file} another label or subject. Correct one.")
    return Entry(
        max(old.label, new.label),
        old.person or new.person,
        old.source or new.source,
        old.origin or new.origin,
    )


def _labels(
    root: Path, files: Sequence[Path], entries: dict[Path, Entry], options: TableOptions
) -> dict[Path, int]:
    """The labels of tables, or else those of class folders."""
    if options.label_column.lower() == "none":
        return {}
    listed = {file: entry.label for file, entry in entries.items() if entry.label != UNLABELLED}
    folders = folder_labels(files, root)
    if odd := [file for file in listed if folders.get(file, UNLABELLED) not in (UNLABELLED, listed[file])]:
        warn(odd[0], f"the table's label is used, and its folder gives another, in {len(odd)} recordings.")
    if not listed:
        doubt_other_folders(files, folders, root)
        for file in files:
            absent = "no label: add a labels.csv with file and label, or folders named normal and abnormal"
            chose(file, note="the label is the folder's name" if file in folders else absent)
    return listed or folders
