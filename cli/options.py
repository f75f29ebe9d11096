"""Arguments and options that several commands share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from ..runtime.recipe import Recipe

RecipeName = Annotated[str, typer.Argument(metavar="RECIPE", help="A name from `vitalfed recipes`.")]
RunPath = Annotated[Path, typer.Argument(metavar="RUN", help="The folder of a finished run.")]
Out = Annotated[Path, typer.Option(metavar="RUN", help="A new folder for the run.")]
Data = Annotated[Path, typer.Option(metavar="PATH", help="A data file or folder.")]
Seed = Annotated[int | None, typer.Option(metavar="S", help="The same as --set seed=S.")]
Epsilon = Annotated[
    float | None, typer.Option(metavar="E", help="Differential privacy: what the run may cost each site.")
]
State = Annotated[
    Path | None,
    typer.Option(
        metavar="DIR",
        help="The site's state folder: policy, ledger and caches.  [default: the one it has used]",
    ),
]
MapState = Annotated[
    Path | None,
    typer.Option(
        "--state",
        metavar="DIR",
        help="Read tables through this site's map.  [default: the data's own]",
    ),
]
Folder = Annotated[Path, typer.Argument(metavar="DIR", help="The federation's folder.")]
Server = Annotated[
    str | None, typer.Option(metavar="HOST:PORT", help="Dial this address in place of the kit's.")
]
ProxyOption = Annotated[
    str | None,
    typer.Option(
        metavar="URL|FILE|off",
        help="An HTTP proxy, or a file that holds its URL.  [default: VITALFED_PROXY, HTTPS_PROXY]",
    ),
]
Listen = Annotated[
    str | None, typer.Option(metavar="HOST:PORT", help="Where to listen.  [default: the port from init]")
]
Config = Annotated[Path | None, typer.Option(metavar="FILE.toml", help="Settings from a file.")]
Assignments = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="One setting; `vitalfed recipes RECIPE` lists them."),
]
ReadingAssignments = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="A setting for reading these files, such as the lead."),
]


def recipe_and_settings(
    name: str,
    config: Path | None,
    assignments: list[str] | None,
    base: dict[str, Any] | None = None,
    **flags: object,
) -> tuple["Recipe[Any]", Any]:
    """Look up a recipe and resolve its settings. A flag that was given counts as a last `--set`."""
    from ..common.settings import resolve
    from ..recipes import get_recipe

    recipe = get_recipe(name)
    given = [f"{key}={value}" for key, value in flags.items() if value is not None]
    return recipe, resolve(
        recipe.settings, base=base, config=config, assignments=[*(assignments or []), *given]
    )
