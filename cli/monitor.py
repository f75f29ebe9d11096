"""The command that judges an ECG as it arrives."""

import csv
import logging
import sys
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer

from ..common.cells import text_cell
from ..common.errors import InputError
from .options import RunPath

_PORT = 9445


def monitor(
    run: RunPath,
    source: Annotated[
        str,
        typer.Argument(
            metavar="SOURCE", help="A serial port, a named pipe, a file, or - for standard input."
        ),
    ],
    rate: Annotated[float, typer.Option(metavar="HZ", help="Samples a second.")],
    column: Annotated[
        str | None, typer.Option(metavar="N|NAME", help="Which of a line's numbers is the ECG, from 1.")
    ] = None,
    decimal_comma: Annotated[bool, typer.Option("--decimal-comma", help="Read 0,5 as one number.")] = False,
    baud: Annotated[int, typer.Option(metavar="N", min=1, help="A serial port's speed.")] = 115_200,
    subject: Annotated[str | None, typer.Option(metavar="NAME", help="Whose ECG it is.")] = None,
    save: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Keep recordings that an agent can train on.")
    ] = None,
    live: Annotated[bool, typer.Option("--live", help="Serve a page with the trace and its flags.")] = False,
    listen: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help=f"The page's address.  [default: 127.0.0.1:{_PORT}]"),
    ] = None,
) -> None:
    """Judge a live ECG, one sample a line, and print CSV as the beats come."""
    from ..datasets.formats.lead import MAX_RATE_HZ, MIN_RATE_HZ
    from ..runtime.monitor.beats import COLUMNS, BeatStream, load_model
    from ..runtime.monitor.lines import LineReader
    from ..runtime.monitor.saving import Saver
    from ..runtime.monitor.session import Listener, Session
    from ..runtime.monitor.sources import open_source

    if not MIN_RATE_HZ <= rate <= MAX_RATE_HZ:
        raise InputError(f"--rate {rate:g}: an ECG needs {MIN_RATE_HZ} to {MAX_RATE_HZ:,} samples a second.")
    # `terminal.show_log` would load Flower.
    logging.getLogger("vitalfed").addHandler(logging.StreamHandler())
    model, opened = load_model(run), open_source(source, baud=baud)
    beats = BeatStream(model, rate, file=opened.name, subject=subject)
    lines = LineReader(opened.name, column=column, decimal_comma=decimal_comma, rate=rate)
    session = Session(opened, lines, beats, rate)
    listeners: list[Listener] = []
    with ExitStack() as stack:
        if save:
            saver = Saver(save, rate, subject)
            stack.callback(saver.close)
            listeners.append(lambda samples, _: saver.add(samples))
        if live or listen:
            from ..reports.live.server import serving
            from ..reports.monitor import LiveEcg

            page = LiveEcg(opened.name, rate)
            url = stack.enter_context(serving(page, listen, usual_port=_PORT, option="--listen"))
            typer.echo(f"Live page: {url}", err=True)
            listeners.append(page.add)
        stack.callback(lambda: typer.echo(session.totals(), err=True))
        _print([COLUMNS])
        session.run([*listeners, lambda _, rows: _print(row.values() for row in rows)])


def _print(rows: Iterable[Iterable[object]]) -> None:
    cells = ([text_cell(cell) if isinstance(cell, str) else cell for cell in row] for row in rows)
    csv.writer(sys.stdout, lineterminator="\n").writerows(cells)
    sys.stdout.flush()
