"""The reference of commands, from the Typer app."""

import inspect
import re
from collections.abc import Iterator
from typing import Any

import click
import typer

from markup import link, listed, page, table, text
from vitalfed.cli.help import argument_help
from vitalfed.cli.main import app

_OPENING = """
# Commands

This page lists every command, argument and option. To see the same for one command in a terminal, add
`--help`:

```sh
vitalfed simulate --help
```

What you can give to `--set` is on the page of [settings](settings.md). Results go to standard output, while
progress and logs go to standard error. [Exit codes](run-folder.md#exit-codes) and [environment
variables](run-folder.md#environment-variables) are the same for all commands, and the
[glossary](../glossary.md) explains the terms.

A command that has been silent for two seconds says on standard error what it is doing.

`vitalfed --version` prints the version. `flower-server` is another name for `vitalfed server`, and
`flower-client` is another name for `vitalfed agent`.
"""


def commands_page() -> str:
    """The text of `commands.md`."""
    commands = dict(_leaves(typer.main.get_command(app), "vitalfed"))
    index = [(link(name), _paragraphs(command)[0]) for name, command in commands.items()]
    sections = [block for name, command in commands.items() for block in _section(name, command)]
    return page(_OPENING, table(("command", "what it does"), index), *sections)


def _leaves(command: click.Command, name: str) -> Iterator[tuple[str, click.Command]]:
    if isinstance(command, click.Group):
        for word, own in command.commands.items():
            yield from _leaves(own, f"{name} {word}")
    else:
        yield name, command


def _paragraphs(command: click.Command) -> list[str]:
    if not command.help:
        raise ValueError(f"The command {command.name} has no docstring.")
    return [text(part) for part in inspect.cleandoc(command.help).split("\n\n")]


def _section(name: str, command: click.Command) -> list[str]:
    params: list[Any] = [param for param in command.params if not getattr(param, "hidden", False)]
    usage = [_written(own) for own in params if own.required or isinstance(own, click.Argument)]
    usage += ["[OPTIONS]"] * any(isinstance(own, click.Option) and not own.required for own in params)
    return [
        f"## {name}",
        *_paragraphs(command),
        f"```sh\n{' '.join([name, *usage])}\n```",
        table(("argument or option", "meaning", "default"), [_row(command, own) for own in params]),
    ]


def _written(param: Any) -> str:
    """How it stands on a command line."""
    if isinstance(param, click.Argument):
        name = (param.metavar or str(param.name).upper()).strip("[]")
        return name if param.required else f"[{name}]"
    flag = " / ".join([*param.opts, *param.secondary_opts])
    choices = "|".join(map(str, getattr(param.type, "choices", ())))
    return flag if param.is_flag else f"{flag} {param.metavar or choices or param.type.name.upper()}"


def _row(command: click.Command, param: Any) -> tuple[str, str, str]:
    words = argument_help(command, param) if isinstance(param, click.Argument) else param.help
    if not words:
        raise ValueError(f"{param.name} of the command {command.name} has no help.")
    meaning, *stated = re.split(r"\s*\[default: (.*)\]", words)
    limits = [
        f"at {word} {bound:g}"
        for word, bound in (
            ("least", getattr(param.type, "min", None)),
            ("most", getattr(param.type, "max", None)),
        )
        if bound is not None
    ]
    meaning += f" It must be {listed(limits)}." * bool(limits) + " You can repeat it." * param.multiple
    if param.required:
        default = "required"
    elif stated:
        default = text(stated[0])
    else:
        default = "" if param.default is None or param.default is False else f"`{param.default}`"
    return f"`{_written(param)}`", text(meaning), default
