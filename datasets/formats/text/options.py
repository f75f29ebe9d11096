"""The settings that settle what a table's file does not say itself. Every recipe has them."""

import codecs
import re
from typing import Literal

from pydantic import field_validator

from ....common.settings import Settings

_CODE_PAGE = re.compile(r"cp\d+|iso8859-\d+|mac-\w+|koi8-\w|shift_jis|euc_[jk][pr]|gb\w+|big5|tis-620")


class TextOptions(Settings):
    """How the bytes of a table become cells and numbers."""

    encoding: str = "auto"
    """The code page of files that are not Unicode, such as cp1252, cp1251 or shift_jis."""

    decimal_mark: Literal["auto", "point", "comma"] = "auto"
    """What marks decimals, where numbers such as 1,234 do not show it."""

    sheet: str = "auto"
    """The sheet to read, by name or by number from 1, of a workbook that holds several tables."""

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
