"""The commands: parse, call, print. Each imports what it needs when it runs, so `--help` is quick."""

from .. import common as _common  # noqa: F401 - makes the old places of moved names importable
