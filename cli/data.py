"""Commands that look at data without training."""

import json
import shlex
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from ..common.errors import InputError
from .options import Assignments, Config, MapState, RecipeName, Seed, recipe_and_settings

DataPath = Annotated[Path, typer.Argument(metavar="PATH", help="A data file or folder.")]

_RECORDINGS_DRAWN = 6


def get(
    name: Annotated[str | None, typer.Argument(help="A data set. Without one, they are listed.")] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Where to put it.  [default: data/NAME]")
    ] = None,
    mirror: Annotated[
        str | None, typer.Option(metavar="URL", help="A copy of the publisher's folder, to use in its place.")
    ] = None,
) -> None:
    """Download a public data set from its publisher. Run it again to go on where it stopped."""
    from ..datasets.public.catalogue import SETS, fetch, public_set
    from .terminal import download_progress

    if name is None:
        for key, own in SETS.items():
            typer.echo(f"{key:<17} {own.recipe:<13} {own.title}")
        return
    chosen, out = public_set(name), out or Path("data") / name
    typer.echo(f"{chosen.title}. Cite {chosen.credit}. The publisher's terms apply: {chosen.page}", err=True)
    with download_progress() as show:
        for note in fetch(chosen, out, mirror=mirror, show=show):
            typer.echo(note, err=True)
    typer.echo(f"Ready: vitalfed data check {chosen.recipe} {shlex.quote(str(out))}")


def check(
    recipe: RecipeName,
    path: DataPath,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    config: Config = None,
    assignments: Assignments = None,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Draw a few recordings as they were read: .png, .svg or .pdf."),
    ] = None,
    state: MapState = None,
) -> None:
    """Say what a recipe reads from a path and how, what it doubts, and what it skips and why."""
    from ..datasets import reading_report as reading
    from ..datasets.remarks import tracing
    from ..runtime.site_data import load_mapped, map_from

    chosen, settings = recipe_and_settings(recipe, config, assignments)
    if plot:
        from ..reports.drawing import picture_format, save_sheet

        picture_format(plot)
    with tracing(_RECORDINGS_DRAWN if plot else 0) as traces, map_from(state):
        records = load_mapped(chosen, path, settings)
    if plot:
        if not (charts := reading.pictures(traces.values(), records)):
            raise InputError(f"{path}: holds nothing that --plot can draw.")
        save_sheet(charts, plot)
        typer.echo(f"Drawn: {plot}", err=True)
    kinds, ill = reading.kinds(records.read_as), records.classes[1] if len(records.classes) == 2 else None
    labels = dict(zip(records.classes, records.label_counts().tolist(), strict=True))
    summary = {
        "records": len(records),
        "subjects": records.subject_count(),
        "files": len(set(records.sources.tolist())),
        "labels": labels,
        "ill_class": ill,
        "unlabelled": len(records) - sum(labels.values()),
        "features": list(records.features),
        "synthetic": records.synthetic,
        "skipped": [asdict(item) for item in records.skipped],
        "warnings": [asdict(item) for item in records.warnings],
        "read_as": kinds,
    }
    if as_json:
        typer.echo(json.dumps(summary, indent=2))
        return
    typer.echo(f"Records:    {len(records):,}{' (synthetic)' * records.synthetic}")
    typer.echo(f"Files:      {summary['files']:,}")
    typer.echo(f"Subjects:   {summary['subjects'] or 'not known'}")
    typer.echo(f"Labels:     {', '.join(f'{name} {count:,}' for name, count in labels.items()) or 'none'}")
    if ill:
        settable = " (--set ill_class=NAME changes it)" * ("ill_class" in type(settings).model_fields)
        typer.echo(f"Ill class:  {ill}{settable}")
    typer.echo(f"Unlabelled: {summary['unlabelled']:,}")
    if records.features:
        typer.echo(f"Features:   {', '.join(records.features)}")
    if kinds:
        typer.echo("Read as:")
    for line in (line for kind in kinds for line in reading.kind_lines(kind)):
        typer.echo(f"  {line}")
    typer.echo(f"Warnings:   {len(records.warnings):,}")
    for line in reading.warning_lines(records.warnings):
        typer.echo(f"  {line}")
    typer.echo(f"Skipped:    {len(records.skipped):,}")
    for item in records.skipped:
        typer.echo(f"  {item.path}: {item.reason}")


def split(
    recipe: RecipeName,
    path: DataPath,
    sites: Annotated[int, typer.Option(metavar="N", min=1, help="How many sites.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="A new folder, which gets one folder a site.")],
    seed: Seed = None,
    config: Config = None,
    assignments: Assignments = None,
) -> None:
    """Deal one data set into a folder for each site, keeping each person at one site."""
    from ..common.files import cache_folder, make_empty_folder
    from ..datasets.reading_report import warning_lines
    from ..runtime.bases.vertical import VerticalRecipe
    from ..runtime.site_data import load_mapped
    from .terminal import LogProgress

    chosen, settings = recipe_and_settings(recipe, config, assignments, seed=seed)
    records = load_mapped(chosen, path, settings)
    if isinstance(chosen, VerticalRecipe):
        records = chosen.prepare(records, settings, cache=cache_folder(), progress=LogProgress())
    for item in records.skipped:
        typer.echo(f"Skipped {item.path}: {item.reason}", err=True)
    for line in warning_lines(records.warnings):
        typer.echo(f"Warning: {line}", err=True)
    shares = chosen.shares(records, sites, settings.seed)
    make_empty_folder(out)
    for name, share in shares.items():
        make_empty_folder(out / name)
        chosen.write(share, out / name)
        typer.echo(f"{out / name}: {len(share):,} records")


def cohort(
    out: Annotated[Path, typer.Option(metavar="DIR", help="A new folder.")],
    groups: Annotated[
        int, typer.Option(metavar="G", min=1, max=3, help="How many groups of people; with 1, all are alike.")
    ] = 3,
    seed: Annotated[int, typer.Option(metavar="S", min=0, help="The same seed gives the same cohort.")] = 0,
) -> None:
    """Generate a synthetic HRV cohort: 100 people, 479 visits, 80 features, groups whose labels conflict."""
    from ..common.files import make_empty_folder
    from ..datasets.hrv.synthetic import write_cohort

    make_empty_folder(out)
    write_cohort(out, seed=seed, groups=groups)
    typer.echo(f"Wrote a synthetic cohort to {out}. It says nothing about real people.")
