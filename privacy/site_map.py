"""How a site's own tables differ from what a study asks for."""

import math
import re
from typing import Any

from pydantic import ValidationInfo, field_validator

from ..common.settings import Settings, as_entries

_FORMS = {
    "rename": (r".*\S\s*=\s*[^=\s][^=]*", "OWN=NEW, such as Alter=age"),
    "recode": (r"[^:]*[^:\s]\s*:.*\S\s*=\s*[^=\s][^=]*", "COLUMN:OWN=NEW, such as sex:M=1,sex:F=0"),
    "column_units": (r".*\S\s*=\s*[^=\s][^=]*", "COLUMN=UNIT, such as age=days"),
    "factors": (r".*\S\s*=\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*", "COLUMN=NUMBER, such as chol=38.67"),
    "missing": (r"(.*\S\s*=)?\s*[^=\s][^=]*", "CODE or COLUMN=CODE, such as 999,chol=0"),
}


class SiteMap(Settings):
    """A site's own names, codes and units. A column goes by its name in the files or by its new one."""

    rename: tuple[str, ...] = ()
    """The study's names for this site's columns, each as OWN=NEW, such as Alter=age."""

    recode: tuple[str, ...] = ()
    """The study's values for this site's, each as COLUMN:OWN=NEW, such as sex:M=1,sex:F=0."""

    column_units: tuple[str, ...] = ()
    """The units of this site's columns, each as COLUMN=UNIT, such as age=days. They become the study's."""

    factors: tuple[str, ...] = ()
    """What a column is multiplied by, in place of a conversion of units, such as chol=38.67."""

    missing: tuple[str, ...] = ()
    """This site's codes for no value, each as CODE or COLUMN=CODE, such as 999,chol=0."""

    @field_validator(*_FORMS, mode="before")
    @classmethod
    def _from_a_table(cls, value: Any) -> Any:
        return as_entries(value)

    @field_validator(*_FORMS)
    @classmethod
    def _well_formed(cls, entries: tuple[str, ...], info: ValidationInfo) -> tuple[str, ...]:
        pattern, form = _FORMS[info.field_name or ""]
        if not all(re.fullmatch(pattern, entry) and entry.isprintable() for entry in entries):
            raise ValueError(f"write each as {form}")
        said: dict[str, str] = {}
        for key, value in pairs(entries) if info.field_name != "missing" else ():
            if said.setdefault(key.casefold(), value) != value:
                raise ValueError(f"'{key}' is given twice. Keep one")
            if info.field_name == "factors" and not 0 < abs(float(value)) < math.inf:
                raise ValueError(f"the factor of '{key}' must be finite and not 0")
        return entries

    def site_map(self) -> "SiteMap":
        """The map alone, without the rest of a policy."""
        return SiteMap(**{name: getattr(self, name) for name in SiteMap.model_fields})

    def extended(self, key: str, entries: tuple[str, ...]) -> tuple[str, ...]:
        """One key's entries with new ones, which replace only those for the same columns. None clears it."""

        def column(entry: str) -> str:
            name = entry.partition(":")[0] if key == "recode" else entry.rpartition("=")[0]
            return "".join(name.replace("_", " ").casefold().split())

        named = set(map(column, entries))
        return (*(own for own in getattr(self, key) if named and column(own) not in named), *entries)


def pairs(entries: tuple[str, ...]) -> list[tuple[str, str]]:
    """What stands before and after each entry's last `=`."""
    return [(key.strip(), value.strip()) for key, _, value in (own.rpartition("=") for own in entries)]
