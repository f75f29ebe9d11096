"""Write the reference of commands and of settings: `write.py [FOLDER]`, by default into docs/reference."""

import sys
from pathlib import Path

from commands_page import commands_page
from settings_page import settings_page

if __name__ == "__main__":
    folder = Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parents[1] / "reference"
    for name, text in (("commands.md", commands_page()), ("settings.md", settings_page())):
        (folder / name).write_text(text, encoding="utf-8", newline="\n")
