"""A command's `--help`, mended for the Typer releases that Flower allows."""

from typing import get_type_hints

import click
from typer.core import TyperArgument, TyperCommand


def argument_help(command: click.Command, argument: click.Argument) -> str | None:
    """The help that an argument was declared with."""
    declared = get_type_hints(command.callback, include_extras=True)[str(argument.name)]
    return declared.__metadata__[0].help


class Command(TyperCommand):
    """Typer 0.20 escapes brackets for Rich even in plain help, and Click 8.5 wipes its arguments' help."""

    def get_help(self, ctx: click.Context) -> str:
        for param in self.params:
            if isinstance(param, TyperArgument):
                param.help = argument_help(self, param)
        return super().get_help(ctx).replace("\\[", "[")

    def format_arguments(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """Nothing, since Typer lists the arguments itself."""
