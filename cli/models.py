"""Commands about recipes and finished runs."""

import csv
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated

import typer

from ..common.cells import text_cell
from .options import Listen, MapState, ReadingAssignments, RunPath

Inputs = Annotated[list[Path], typer.Argument(metavar="INPUT...", help="Data files or folders.")]
Client = Annotated[
    str | None, typer.Option(metavar="NAME", help="Use this registered client's model for all records.")
]
Hosts = Annotated[
    Path | None, typer.Option(metavar="DIR", help="Only for heart-sound: the federation that its hosts dial.")
]


def predict(
    run: RunPath,
    inputs: Inputs,
    client: Client = None,
    federation: Hosts = None,
    listen: Listen = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the most abnormal records (.png, .svg or .pdf).")
    ] = None,
    plot_limit: Annotated[
        int, typer.Option(metavar="N", min=1, max=120, help="How many records to draw.")
    ] = 12,
    assignments: ReadingAssignments = None,
    summary: Annotated[bool, typer.Option("--summary", help="For ECG: one row a recording.")] = False,
    state: MapState = None,
) -> None:
    """Apply a run's model to data, and print CSV."""
    from .. import recipes
    from ..runtime.site_data import map_from
    from .terminal import errors, live_progress

    with live_progress() as progress, map_from(state):
        answers = recipes.predict(
            run,
            inputs,
            client=client,
            assignments=assignments or [],
            federation=federation,
            listen=listen,
            progress=progress,
        )
    if plot:
        from ..reports.drawing import picture_format, save_sheet

        picture_format(plot)
        if charts := answers.explain(limit=plot_limit):
            save_sheet(charts, plot)
        errors.print(
            f"Drew {len(charts)} records in {plot}." if charts else "Nothing is flagged, so nothing is drawn."
        )
    for warning in answers.warnings():
        errors.print(warning, style="yellow")
    _print_csv(answers.summary() if summary else answers.rows())


def evaluate(
    run: RunPath,
    inputs: Inputs,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="A new folder for a report and metrics.json.")
    ] = None,
    client: Client = None,
    federation: Hosts = None,
    listen: Listen = None,
    assignments: ReadingAssignments = None,
    state: MapState = None,
) -> None:
    """Score a run's model on labelled files on this machine."""
    from ..recipes.catalogue import get_recipe
    from ..runtime.evaluation import evaluate as score
    from ..runtime.site_data import map_from
    from .terminal import live_progress, print_summary

    with live_progress() as progress, map_from(state):
        results = score(
            get_recipe,
            run,
            inputs,
            out=out,
            client=client,
            assignments=assignments or [],
            federation=federation,
            listen=listen,
            progress=progress,
        )
    print_summary(results, out)


def register(
    run: RunPath,
    inputs: Inputs,
    client: Annotated[
        str | None, typer.Option(metavar="NAME", help="Register all records as one client of this name.")
    ] = None,
    no_labels: Annotated[
        bool, typer.Option("--no-labels", help="Choose the cluster by the features alone, without labels.")
    ] = False,
    assignments: ReadingAssignments = None,
) -> None:
    """Give each new person the model of the nearest cluster, for `predict` to use."""
    from .. import recipes
    from ..common.registration import model_name

    found = recipes.register(
        run, inputs, client=client, use_labels=not no_labels, assignments=assignments or []
    )
    _print_csv(
        {
            "client": name,
            "model": model_name(choice.cluster),
            "nearest_cluster": choice.nearest or None,
            "by": choice.by,
            "evidence": None if choice.evidence is None else round(choice.evidence, 3),
        }
        for name, choice in found.items()
    )


def _print_csv(rows: Iterable[Mapping[str, object]]) -> None:
    writer = csv.writer(sys.stdout, lineterminator="\n")
    for number, row in enumerate(rows):
        for cells in (row.keys(), row.values()) if number == 0 else (row.values(),):
            writer.writerow(text_cell(cell) if isinstance(cell, str) else cell for cell in cells)


def report(run: RunPath) -> None:
    """Draw a finished run's report again, and print its summary."""
    from ..reports import write_report
    from ..server.run_folder import RunFolder
    from .terminal import print_summary

    write_report(run)
    print_summary(RunFolder(run).load_results(), run)


def export(
    run: RunPath,
    out: Annotated[
        Path, typer.Option(metavar="FILE.onnx", help="The file to write. The model card goes beside it.")
    ],
    cluster: Annotated[
        int, typer.Option(metavar="N", min=0, help="Export this cluster's model; 0 is the global one.")
    ] = 0,
) -> None:
    """Write a run's model as ONNX, to be used without vitalfed, and a model card."""
    from .. import recipes
    from .terminal import errors

    done = recipes.export(run, out, cluster=cluster)
    for warning in done.warnings:
        errors.print(warning, style="yellow")
    typer.echo(f"Wrote {done.model} and its model card, {done.card}.")


def recipes(
    name: Annotated[str | None, typer.Argument(help="Print this recipe's settings, as TOML.")] = None,
) -> None:
    """List the recipes, or print one's settings with their defaults."""
    from ..common.settings import as_commented_toml
    from ..recipes.catalogue import RECIPES, get_recipe

    if name is None:
        for recipe in RECIPES.values():
            typer.echo(f"{recipe.name:<14}{recipe.title}")
    else:
        recipe = get_recipe(name)
        typer.echo(f"# {recipe.name}: {recipe.title}")
        typer.echo("# Change a setting with --set KEY=VALUE, or save this as a file for --config.\n")
        typer.echo(as_commented_toml(recipe.settings()), nl=False)
