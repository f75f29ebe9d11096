"""Whose records are under a site's rules: the site's word, then what its files show, then the run's."""

from collections import Counter
from collections.abc import Collection
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from ..discovery import AmbiguousError
from ..formats.text.table import Table
from ..records import Records, Skipped
from .classes import class_name, is_usual_class
from .names import find_name, lacks, listed
from .person import find_names, find_sure_person, person_in
from .site_rules import EACH_FILE, EACH_FOLDER, EACH_ROW, in_force


def site_column(table: Table, *, needed: bool = True) -> int | None:
    """The column that the site names as the person, if it names one."""
    rules = in_force()
    if rules is None or (name := rules.person_column) is None:
        return None
    if (column := find_name(table.header or (), name)) is None and needed:
        mend = f"Add it, or set the policy's person_column to another column, {EACH_FILE} or {EACH_ROW}"
        raise AmbiguousError(str(lacks(table, f"column '{name}', which the site names as the person", mend)))
    return column


def kept_column(table: Table, *, needed: bool = True) -> int | None:
    """The column of people that stands whatever a run sets; None outside a site's rules."""
    rules, column = in_force(), site_column(table, needed=needed)
    return find_sure_person(table) if column is None and rules and rules.binds_person else column


def owner_of(file: Path, *, by_name: bool = True) -> str | None:
    """Whose a whole file is, by the site's word or by a folder or, if `by_name`, a file named like `P17`."""
    rules = in_force()
    if rules is None or not rules.binds_person or rules.each == EACH_ROW:
        return None
    folder = file.absolute().parent.name
    if rules.each:
        return folder if rules.each == EACH_FOLDER else f"{folder}/{file.name}"
    return person_in(folder) or (person_in(file.stem) if by_name else None)


def with_owners(records: Records, *, named: bool) -> Records:
    """Give each file's records to its owner. `named` says that a column or a table gave their people."""
    rules = in_force()
    if rules is None or not rules.binds_person:
        return records

    @cache
    def whose(source: str, subject: str) -> str:
        if subject and named and not rules.each:
            return subject
        return owner_of(Path(source), by_name=not subject) or subject

    people = map(whose, records.sources.tolist(), records.subjects.tolist())
    return replace(records, subjects=np.array(list(people), str))


def by_folder(records: Records, root: Path, declared: Collection[str]) -> tuple[Records, list[str]]:
    """The records, and each one's sub-folder as its label.

    At a site, a sub-folder that may be a person is no label, and its recordings count as one person's.
    """
    sources, rules = records.sources.tolist(), in_force()
    folders = {file: Path(file).parent for file in set(sources)}
    names = {file: "" if root in (folder, Path(file)) else folder.name for file, folder in folders.items()}
    sizes = Counter(filter(None, names.values()))
    people = set()
    if rules and rules.each == EACH_FOLDER:
        people = set(sizes)
    elif rules and not rules.each:
        people = set(filter(person_in, sizes))
        spelled = set(map(class_name, sizes))
        doubtful = {name for name, size in sizes.items() if size > 1} - people
        if doubtful and not any(map(is_usual_class, spelled)):
            # Only the run says that they are classes, which counts like its `subject_column`.
            listed_all = spelled <= set(declared)
            rules.overruled |= listed_all and rules.keep_person
            people |= doubtful if rules.keep_person or not listed_all else set()
    if people:
        reason = (
            f"the folders {listed(sorted(people), 3)} may be people, so they give no labels. Add a label "
            f"table; or, if they are classes, set the policy's person_column to {EACH_FILE}."
        )
        own = zip((names[file] for file in sources), records.subjects.tolist(), strict=True)
        subjects = np.array([name if name in people else subject for name, subject in own])
        records = replace(records, subjects=subjects, skipped=(*records.skipped, Skipped(str(root), reason)))
    return records, ["" if names[file] in people else names[file] for file in sources]


def naming_columns(table: Table, subject: int | None, usual: int | None) -> tuple[int, ...]:
    """At a site, the columns of names that tell its people apart where neither its word nor an id does.

    Args:
        subject: What `choose_person` gave.
        usual: The column that the reader finds by itself.
    """
    rules = in_force()
    if rules is None or not rules.keep_person or rules.each or rules.person_column:
        return ()
    if subject is not None and subject == usual:
        only_numbers_rows = len(set(table.cells(subject))) == len(table) and find_sure_person(table) is None
        if not only_numbers_rows:
            return ()
    return find_names(table)


def choose_person(
    table: Table, chosen: int | None, usual: int | None, *, asked: bool
) -> tuple[int | None, str | None]:
    """The column that tells a table's rows apart, and the person of all its rows if that column is not it.

    Args:
        chosen: The column that the run's settings give.
        usual: The one that the reader finds by itself.
        asked: Whether `subject_column` is anything but `auto`.
    """
    rules = in_force()
    if rules is None:
        return chosen, None
    if not rules.binds_person:
        sure = find_sure_person(table)
        rules.unvouched |= asked and chosen != (usual if sure is None else sure)
        return chosen, None
    kept, owner = kept_column(table, needed=False), owner_of(table.path)
    if rules.each and (literal := table.find(rules.each)) is not None:
        rules.overruled |= asked and chosen != literal
        return literal, None
    if rules.person_column:
        kept = site_column(table, needed=False)
    if rules.person_column or (kept is not None and rules.each in (None, EACH_ROW)):
        rules.overruled |= asked and chosen != kept
        return kept, None
    if owner is not None or rules.each:
        rules.overruled |= asked and (chosen is not None or owner is not None)
        return next((c for c in (kept, usual, chosen) if c is not None), None), owner or ""
    # A name such as `id` may only number the rows, so a run that disagrees leaves the people in doubt.
    rules.unvouched |= chosen not in (None, usual)
    rules.overruled |= usual not in (None, chosen)
    return chosen if usual is None else usual, None
