"""HRV features from visit tables, RR-interval files or ECG recordings."""

import posixpath
import unicodedata
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from pydantic import Field

from ...common.errors import InputError
from ...common.settings import later
from ..columns.labelling import match_rows, unmatched, with_labels
from ..columns.names import listed
from ..columns.options import TableOptions
from ..columns.ownership import by_folder, kept_column, with_owners
from ..columns.person import one_file_each
from ..columns.sheets import Sheet, as_sheet, parse_headed
from ..columns.site_rules import check_usable, in_force, usable
from ..devices.heart.exports import read_rr_export
from ..discovery import read_each, skipped_lines
from ..ecg.r_peaks import BeatSource, RPeaks, find_r_peaks, peaks_without_signal
from ..ecg.recordings import find_with_recordings, is_recording, open_lead
from ..ecg.text.layout import as_column
from ..ecg.text.reader import TextLead, read_text_lead
from ..formats.lead import MAX_RATE_HZ, MIN_RATE_HZ
from ..formats.text.lines import TextFile, open_text
from ..formats.text.table import Table
from ..records import Records, Skipped
from ..remarks import Trace, chose, reader, trace
from ..tables.dictionary import in_study_units, with_study_units, within_ranges
from ..tables.features import check_choice, chosen, pick
from ..tables.mapping import mapped
from ..tables.prepared import is_prepared
from ..tables.reader import visits_of
from ..tables.rows import with_joined
from .cleaning import find_clean
from .features import FEATURES, LEAST_CLEAN, window_features
from .interval_files import Intervals, RrUnit, between_normal_beats, read_columns, read_export, read_plain
from .log_columns import check_not_samples

__all__ = ["FEATURES", "HrvOptions", "read_hrv"]

_SHOWN_WINDOWS = 3
_UNITS = {"sdnn": "ms", "rmssd": "ms", "heart_rate": "bpm"} | dict.fromkeys(
    ("vlf", "lf", "hf", "total_power"), "ms^2"
)


class HrvOptions(TableOptions):
    """How tables and recordings become HRV features."""

    window_seconds: int = Field(300, ge=30, le=86_400)
    """The length of the windows into which a recording is cut; each gives one record."""

    rr_unit: RrUnit = "auto"
    """The unit of RR-interval files; auto goes by the size of the values, file by file."""

    lead: str = "auto"
    """The name or number (from 1) of the ECG signal to read; auto is lead II, or else the first ECG lead."""

    rate: float | None = later(None, ge=MIN_RATE_HZ, le=MAX_RATE_HZ)
    """Samples a second in ECG text files that neither state them nor have times that show them."""

    beats: BeatSource = "auto"
    """Where an ECG recording's beats come from; auto takes its annotations, or else detects them."""

    annotator: str = later("auto")
    """The ending of the annotation files to use, such as qrs, or several joined by commas; auto is atr."""


@reader
def read_hrv(path: Path, options: HrvOptions, *, features: Sequence[str] | None = None) -> Records:
    """Read tables as `read_visits` does, or recordings as (windows, 10) `FEATURES` in physical units.

    A recording is one person, labelled by a label table or else by the sub-folder that it lies in.
    """
    check_choice(path, options, None if features is None else [n for n in features if n not in FEATURES])
    files = find_with_recordings(path)
    found, skipped = read_each(
        path,
        files,
        lambda file: _read(file, path, options),
        expected="table, RR file or WFDB record",
        parallel=True,
    )
    tables = [item for item in found if isinstance(item, Table)]
    parts = [item for item in found if isinstance(item, Records)]
    if not parts:
        check_choice(path, options, features)
        try:
            return visits_of(path, tables, options, features, skipped)
        except InputError as error:  # the cause may be that the recordings beside a label table were not read
            reasons = [f"  {item.path}: {item.reason}" for item in skipped[:3]]
            raise InputError("\n".join([str(error), *reasons])) from error

    names = one_file_each([Path(part.sources[0]) for part in parts], path, _stem).values()
    parts = [replace(p, subjects=np.full(len(p), name)) for p, name in zip(parts, names, strict=True)]
    for part in parts:
        chose(Path(part.sources[0]), person="the file's name")
    records = with_study_units(Records.join(parts, skipped), _UNITS, options)
    labels, notes = _label_table(path, tables, options)
    records = replace(records, skipped=(*records.skipped, *notes))
    lenient = features is not None
    if labels:
        records = _labelled_by_table(records, labels, options, features)
    else:
        records, cells = by_folder(with_owners(records, named=False), path, options.known_classes())
        if any(cells) and options.label_column.lower() != "none":
            records = with_labels(records, cells, options, path=path, column="folder name", lenient=lenient)
    # What is computed is no column of the site's, so its list limits these only if it names one.
    if any(map(usable, FEATURES)):
        check_usable(path, [name for name in features or () if name in FEATURES])
        kept = [name for name in records.features if name not in FEATURES or usable(name)]
        records = records.aligned(records.classes, kept)
    records = chosen(records, options, path) if features is None else pick(records, features, path)
    return within_ranges(records, options, path, lenient=lenient)


def _read(file: Path, root: Path, options: HrvOptions) -> Records | Table:
    if is_recording(file):
        peaks = peaks_without_signal(file, options.beats, options.annotator) or find_r_peaks(
            open_lead(file, options.lead), options.beats, options.annotator
        )
        return _windows(file, _between(peaks), options.window_seconds)
    found = _read_text(open_text(file, root, options), options)
    if isinstance(found, Table):
        return found
    if isinstance(found, TextLead):
        peaks = find_r_peaks(found.lead, options.beats, options.annotator)
        found.check_pace(peaks.times)
        return _windows(file, replace(_between(peaks), skipped=found.skipped), options.window_seconds)
    records = _windows(file, found, options.window_seconds)
    chose(file, seconds=found.seconds.sum())
    trace(lambda: _picture(file, found, records.times, options.window_seconds))
    return records


def _read_text(text: TextFile, options: HrvOptions) -> Intervals | TextLead | Table:
    if export := read_rr_export(text):
        return read_export(export, options.rr_unit)
    try:
        if intervals := read_plain(as_column(text), options.rr_unit):
            return intervals
    except InputError:
        if options.rate and (lead := read_text_lead(text, lead=options.lead, rate=options.rate)):
            return lead
        raise
    if lead := read_text_lead(text, lead=options.lead, rate=options.rate):
        return lead
    table = parse_headed(text, options)
    if is_prepared(table):
        return table
    if intervals := read_columns(table, options.rr_unit):
        return intervals
    check_not_samples(table)
    return table


def _between(peaks: RPeaks) -> Intervals:
    normal = np.append(False, between_normal_beats(peaks.symbols))[: len(peaks.times)]
    return Intervals(np.diff(peaks.times, prepend=0), normal)


def _picture(file: Path, intervals: Intervals, starts: np.ndarray, window: int) -> Trace:
    """The clean intervals of the first windows, with a break where one was removed."""
    seconds, clean = intervals.seconds, find_clean(intervals.seconds, intervals.normal)
    ends, stop = np.cumsum(seconds), starts[0] + _SHOWN_WINDOWS * window
    shown = (ends >= starts[0]) & (ends <= stop)
    lines = {"clean intervals": np.where(clean, 1000 * seconds, np.nan)[shown]}
    windows = [(start, start + window) for start in starts[starts < stop].tolist()]
    return Trace(file, ends[shown], lines, "Interval (ms)", windows=windows)


def _windows(file: Path, intervals: Intervals, window: int) -> Records:
    seconds = intervals.seconds
    clean = find_clean(seconds, intervals.normal)
    x, starts = window_features(seconds, clean, window)
    if not len(x):
        raise InputError(
            f"{file}: no window of {window} s is {LEAST_CLEAN:.0%} clean beats; {seconds[clean].sum():.0f} s "
            f"of its {seconds.sum():.0f} s are clean. Give a longer or cleaner recording, or lower "
            "window_seconds."
        )
    total = max(int(seconds.sum() // window), int(starts[-1] // window) + 1)
    reason = f"{total - len(x)} of {total} windows have too few clean beats."
    notes = [*intervals.skipped, *[Skipped(str(file), reason)] * (total > len(x))]
    return Records.of(
        x,
        classes=(),
        source=str(file),
        rows=starts // window + 1,
        times=starts,
        features=FEATURES,
        skipped=notes,
    )


def _stem(name: str) -> str:
    # macOS stores an accent apart from its letter.
    return unicodedata.normalize("NFC", posixpath.splitext(name.removesuffix(".gz"))[0])


def _label_table(
    path: Path, tables: Sequence[Table], options: HrvOptions
) -> tuple[Sheet | None, list[Skipped]]:
    """The table that labels the recordings, and a note for each other table."""
    sheets = [
        in_study_units(as_sheet(mapped(table, options), options, lenient=True, listing=True), options)
        for table in tables
        if table.header and not is_prepared(table)
    ]
    found = [sheet for sheet in sheets if sheet.label is not None and sheet.subject is not None]
    if len(found) > 1:
        names = listed([sheet.path.name for sheet in found])
        raise InputError(f"{path}: {names} could each label the recordings. Keep one label table.")
    labels = found[0] if found else None
    if labels:
        roles = {"recording": labels.names[labels.subject or 0], "label": labels.names[labels.label or 0]}
        chose(labels.path, format="label table", columns=roles)
    reason = (
        "is neither RR intervals nor a label table. If it has labels, set subject_column and label_column."
    )
    notes = [Skipped(str(table.path), reason) for table in tables if not labels or table.path != labels.path]
    return labels, notes + (skipped_lines(labels.path, labels.table.left_out) if labels else [])


def _labelled_by_table(
    records: Records, labels: Sheet, options: HrvOptions, features: Sequence[str] | None
) -> Records:
    subjects, lenient = records.subjects.tolist(), features is not None
    # A label table may name a recording by its person, its file or its path.
    aliases: dict[str, str] = {}
    for source, subject in dict(zip(records.sources.tolist(), subjects, strict=True)).items():
        parts = Path(source).parts
        aliases |= {"/".join(parts[-n:]): subject for n in range(subject.count("/") + 1, len(parts) + 1)}
    theirs = [(aliases.get(name.replace("\\", "/"), name), None) for name in labels.subjects()]
    rows = match_rows(labels, theirs, [(subject, None) for subject in subjects])
    joined = with_joined(records, labels, rows, options, features)
    notes = (*records.skipped, *joined.skipped, *unmatched(labels, subjects, rows, lenient=lenient))
    cells = np.array([*labels.text(labels.label), ""])[rows].tolist()
    column, person = labels.names[labels.label or 0], kept_column(labels.table, needed=False)
    if (rules := in_force()) and person not in (None, labels.subject):
        rules.overruled |= options.subject_column.lower() != "auto"
        people = np.array([*replace(labels, subject=person).subjects(), ""])[rows]
        joined = replace(joined, subjects=np.where(people == "", joined.subjects, people))
    joined = with_owners(replace(joined, skipped=notes), named=person is not None)
    return with_labels(joined, cells, options, path=labels.path, column=column, lenient=lenient)
