"""A table as its site's map renames and recodes it."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from ...common.cells import cell_text
from ..columns.classes import class_name
from ..columns.names import listed
from ..columns.options import TableOptions
from ..columns.ownership import site_column
from ..columns.person import find_person
from ..columns.person_codes import repeating_code
from ..columns.sheets import PREPARED_NAMES
from ..columns.site_maps import MapInUse, map_of
from ..columns.site_rules import SiteRules, in_force
from ..columns.time import find_date_and_visit
from ..discovery import AmbiguousError
from ..formats.text.headers import name_key
from ..formats.text.numerals import decimal_mark, is_numeral
from ..formats.text.table import Table
from ..records import LEVEL_MARK
from ..remarks import chose, warn
from .dictionary import unit_in
from .prepared import is_prepared


def mapped(table: Table, options: TableOptions) -> Table:
    """The table under the study's names and codes, with the site's units as its row of units."""
    if table.header is None or (site := map_of(table.path)) is None:
        return table
    own = tuple(" ".join(cell_text(name).split()) for name in table.header)
    people, fixed = _people(table, own, options), len(PREPARED_NAMES) * is_prepared(table)
    names = tuple(name if c < fixed else site.new_name(name) or name for c, name in enumerate(own))
    site.meet((*own, *names))
    header, units = list(table.header), list(table.units or [""] * table.width)
    for column, name in enumerate(names):
        if name != own[column]:
            _check_renaming(table, column, own[column], names, people)
            header[column], units[column] = name, units[column] or unit_in(own[column])
            chose(table.path, note=f"by the site's map, '{own[column]}' is read as '{name}'")
        units[column] = site.unit(name) or units[column]
    # A code for all columns spares ids, dates and the 0 or 1 of a level.
    spared = {*people, *find_date_and_visit(table, own), *(c for c in range(fixed) if own[c] != "label")}
    changes = {}
    for column, name in enumerate(names):
        if column in people and (site.codes(name) or site.missing(name)):
            raise _names_person(table, own[column])
        general = [] if column in spared or LEVEL_MARK in name else site.missing(None)
        if change := _recoding(table, column, name, site, [*site.missing(name), *general]):
            changes[column] = change
    table = table.with_cells(changes) if changes else table
    return replace(table, header=tuple(header), units=tuple(units) if any(units) else ())


def _people(table: Table, names: Sequence[str], options: TableOptions) -> set[int]:
    """The columns that tell who a person is, before any renaming. At a site, the run has no say in it."""
    rules = in_force()
    found = {c for c, name in enumerate(names) if (rules or SiteRules()).is_person(name)}
    said = bool(rules.person) if rules else options.subject_column.lower() != "auto"
    if said:
        person = site_column(table, needed=False) if rules else table.find(options.subject_column)
    elif (person := find_person(table, repeating=True)) is None:
        person = repeating_code(table)
        person = find_person(table) if person is None else person
    return found if person is None else found | {person}


def _names_person(table: Table, name: str) -> AmbiguousError:
    return AmbiguousError(
        f"{table.path}: '{name}' names the person, so the site's map may not change it. Take it out of the "
        "map; or, if it is only taken for the person, set the policy's person_column."
    )


def _check_renaming(table: Table, column: int, own: str, names: Sequence[str], people: set[int]) -> None:
    rules, new = in_force() or SiteRules(), names[column]
    if column in people:
        raise _names_person(table, own)
    if not rules.allows(own):
        fault = "the site does not allow that column"
    elif rules.is_person(new) and people:
        fault = "another column already names the person"
    elif sum(name_key(name) == name_key(new) for name in names) > 1:
        fault = "another column has that name"
    elif LEVEL_MARK in new or not name_key(new):
        fault = "that is no name for a column"
    else:
        return
    raise AmbiguousError(f"{table.path}: '{own}' cannot be renamed '{new}': {fault}. Check the site's map.")


def _value(cell: str) -> str:
    """One spelling of a value, which keeps `NA` apart from `unknown`."""
    return class_name(cell_text(cell)) or cell.strip().casefold()


def _recoding(
    table: Table, column: int, name: str, site: MapInUse, missing: Sequence[str]
) -> Callable[[str], str] | None:
    """What turns a column's cells into the study's, all in one step so that two values can be swapped."""
    codes = site.codes(name)
    if not (codes or missing):
        return None
    cells = table.cells(column)
    new = {_value(own): _with_mark(table, value) for own, value in codes} | dict.fromkeys(
        map(_value, missing), ""
    )
    values = {cell: _value(cell) for cell in dict.fromkeys(cells)}
    if codes:
        said = ", ".join(f"{own} as {value}" for own, value in codes)
        chose(table.path, note=f"by the site's map, '{name}' is recoded: {said}")
        if rest := [cell for cell, value in values.items() if value not in new and class_name(cell)]:
            warn(
                table.path,
                f"'{name}' also holds {listed(rest, 5)}, which the site's map does not recode and which is "
                "read as it is. List every value in recode, even one that stays.",
            )
    if met := [code for code in missing if _value(code) in values.values()]:
        count = sum(new.get(values[cell]) == "" for cell in cells)
        chose(table.path, note=f"by the site's map, {', '.join(met)} in '{name}' is missing: {count:,} cells")
    return lambda cell: new.get(values[cell], cell)


def _with_mark(table: Table, value: str) -> str:
    """A new value that is a fraction, written as the table writes its own."""
    if "." not in value or not is_numeral(value):
        return value
    mark = table.decimal_mark or decimal_mark(cell for row in range(len(table)) for cell in table.row(row))
    return value.replace(".", mark or ".")
