"""The settings that settle what a table's file does not say itself. Every recipe has them."""

import codecs
import re
from typing import Literal

from pydantic import field_validator

from ....common.settings import Settings, later

DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "space": " ", "bar": "|"}
# A delimiter that splits nothing, since no text file holds a NUL.
ONE_COLUMN = "\0"

_CODE_PAGE = re.compile(r"cp\d+|iso8859-\d+|mac-\w+|koi8-\w|shift_jis|euc_[jk][pr]|gb\w+|big5|tis-620")


class TextOptions(Settings):
    """How the bytes of a table become cells and numbers."""

    encoding: str = "auto"
    """The code page of files that are not Unicode, such as cp1252, cp1251 or shift_jis."""

    decimal_mark: Literal["auto", "point", "comma"] = "auto"
    """What marks decimals, where numbers such as 1,234 do not show it."""

    sheet: str = "auto"
    """The sheet to read, by name or by number from 1, of a workbook that holds several tables."""

    delimiter: str = later("auto")
    """What separates cells: comma, semicolon, tab, space, bar, another character, or none for one column."""

    @field_validator("delimiter")
    @classmethod
    def _one_character(cls, given: str) -> str:
        names = {mark: name for name, mark in DELIMITERS.items()} | {"\\t": "tab", "pipe": "bar"}
        name = names.get(given.lower(), given.lower())
        sign = len(name) == 1 and name.isprintable() and not name.isalnum() and name not in '".+-'
        if not sign and name not in ("auto", "none", *DELIMITERS):
            raise ValueError(f"write {', '.join(DELIMITERS)}, none, or one sign such as : or ~")
        return name

    @field_validator("encoding")
    @classmethod
    def _known_code_page(cls, name: str) -> str:
        try:
            known = "auto" if name.lower() == "auto" else codecs.lookup(name).name
        except (LookupError, ValueError):
            known = ""
        if known == "auto" or known.startswith("utf-"):
            return "auto"
        if not _CODE_PAGE.fullmatch(known):
            raise ValueError("is no code page. Write it like cp1252, latin2 or shift_jis")
        return known


AUTO = TextOptions()
