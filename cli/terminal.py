"""What a person sees while a command runs. Progress and logs go to standard error."""

import logging
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from rich import progress as bars
from rich.console import Console
from rich.table import Table
from rich.text import Text

from ..common.progress import TRAINING, Progress
from ..reports.cohort import table as cohort_table
from ..reports.standard_charts import curve_title
from ..reports.tables import FIGURE_TITLES, figure, headlines, score_rows, tested_on
from ..server.description.cohort import CohortDescription
from ..server.results import Results
from . import status_line

# Markup is off, so a site or a file named "[red]" is shown as it is.
output = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
errors = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)

_WARNINGS_SHOWN = 5
_SITES_SHOWN = 4
_SECONDS_BETWEEN_LINES = 1.0


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        errors.print(self.format(record), style="yellow" if record.levelno >= logging.WARNING else None)


def show_log(*, timestamps: bool = False, level: int = logging.INFO) -> None:
    """Print vitalfed's log, above the progress bar if there is one."""
    handler = _Handler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s" if timestamps else None, "%F %T"))
    logger = logging.getLogger("vitalfed")
    logger.handlers, logger.propagate = [handler], False
    logger.setLevel(level)


class LogProgress(Progress):
    """Plain lines that a log file keeps."""

    def __init__(self) -> None:
        self._part = self._title = ""
        self._done, self._total, self._printed = 0, 0, 0.0

    def part(self, title: str) -> None:
        self._part = title and f"{title}: "

    def stage(self, title: str, *, total: int | None = None, done: int = 0) -> None:
        self._title, self._done, self._total = title, done, total or 0
        status_line.command.at_stage(self._part + title)
        if not errors.is_terminal:
            errors.print(self._part + title)

    def step(self, figures: Mapping[str, float]) -> None:
        self._done += 1
        due = time.monotonic() - self._printed >= _SECONDS_BETWEEN_LINES
        if due or (self._total <= 20 and figures) or self._done == self._total:
            self._printed = time.monotonic()
            values = ", ".join(f"{curve_title(name)} {value:.3f}" for name, value in figures.items())
            what = "Round" if self._title == TRAINING else self._title
            errors.print(f"{self._part}{what} {self._done}/{self._total}{values and ': '}{values}")


class _TerminalProgress(LogProgress):
    """The same lines, above a bar with an estimate."""

    def __init__(self, bar: bars.Progress) -> None:
        super().__init__()
        self._bar = bar
        self._task = bar.add_task(status_line.command.title or "Starting", total=None)

    def stage(self, title: str, *, total: int | None = None, done: int = 0) -> None:
        super().stage(title, total=total, done=done)
        self._bar.remove_task(self._task)
        self._task = self._bar.add_task(self._part + title, total=total, completed=done)

    def step(self, figures: Mapping[str, float]) -> None:
        super().step(figures)
        self._bar.advance(self._task)


class _Details(bars.ProgressColumn):
    """The work within the stage."""

    def render(self, task: bars.Task) -> Text:
        parts = (part for part in status_line.details() if not task.description.endswith(part))
        return Text(": ".join(parts), no_wrap=True, overflow="ellipsis")


@contextmanager
def live_progress() -> Iterator[Progress]:
    """Show progress while the block runs."""
    columns = (
        bars.SpinnerColumn(),
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(20),
        bars.TimeElapsedColumn(),
        bars.TimeRemainingColumn(),
        _Details(),
    )
    title = status_line.command.title
    with bars.Progress(*columns, console=errors, transient=True, disable=not errors.is_terminal) as bar:
        yield _TerminalProgress(bar)
    status_line.command.title = title


@contextmanager
def live_page(progress: Progress, address: str | None, recipe: str, settings: object) -> Iterator[Progress]:
    """Show progress on a page too, unless `address` is `off`."""
    if address == "off":
        yield progress
        return
    from ..reports.live.run import LiveRun
    from ..reports.live.server import serving

    run = LiveRun(progress, recipe=recipe, private=getattr(settings, "epsilon", None) is not None)
    with serving(run, address) as url:
        errors.print(f"Live page: {url}")
        yield run


@contextmanager
def download_progress() -> Iterator[Callable[[str, int, int | None], None]]:
    """Show each file's name, and how many of its bytes are there."""
    columns = bars.TextColumn("{task.description}", markup=False), bars.BarColumn(), bars.DownloadColumn()
    with bars.Progress(*columns, console=errors, transient=True, disable=not errors.is_terminal) as bar:
        task, printed = bar.add_task("Connecting", total=None), 0.0
        status_line.command.at_stage("Downloading")

        def show(title: str, done: int, total: int | None) -> None:
            nonlocal printed
            bar.update(task, description=title, completed=done, total=total)
            if not errors.is_terminal and time.monotonic() - printed >= status_line.SILENT_SECONDS:
                printed = time.monotonic()
                errors.print(f"{title}: {done / 1e6:,.1f}{f' of {total / 1e6:,.1f}' if total else ''} MB")

        yield show


def print_summary(results: Results, run: Path | None) -> None:
    """The figures of a finished run, and where its report is."""
    kind = " on SYNTHETIC data" if results.synthetic else ""
    sites = f"{len(results.sites)} site{'s' * (len(results.sites) != 1)}"
    work = "a frozen model" if results.frozen else f"{len(results.rounds)} rounds"
    output.print(f"\n{results.recipe}{kind}: {sites}, {work}, {results.seconds:.1f} s")
    if rows := score_rows(results):
        table = Table("Test", box=None, pad_edge=False)
        for title in ("n", *FIGURE_TITLES.values()):
            table.add_column(title, justify="right")
        for row in rows:
            figures = (figure(row.figures[name]) for name in FIGURE_TITLES)
            table.add_row(row.title, f"{row.figures['n']:,}", *figures, style="bold" if row.main else None)
        output.print(table, soft_wrap=False)
        output.print(f"\n{tested_on(results)}")
        for own in headlines(results):
            output.print(f"  {own.title:<12}{own.value:>6}{own.interval and f'  ({own.interval})'}")
        output.print(results.interval_note())
    else:
        output.print("Not tested: no labelled records were held out, or no site was there to score them.")
    if compared := [site for site in results.sites if site.pooled or site.standalone]:
        columns = {"Alone": "standalone", "Federated": "test"}
        columns |= {"Pooled": "pooled"} if any(site.pooled for site in compared) else {}
        table = Table("\nUAR at each site", box=None, pad_edge=False)
        for title in ("n", *columns):
            table.add_column(title, justify="right")
        for site in compared:
            uars = (figure((getattr(site, name) or {}).get("uar")) for name in columns.values())
            table.add_row(site.name, f"{(site.pooled or site.standalone or {})['n']:,}", *uars)
        output.print(table, soft_wrap=False)
    if privacy := results.privacy():
        output.print(
            f"Privacy: epsilon {privacy['epsilon']:.2f} at delta {privacy['delta']:g} for a "
            f"{privacy['unit']}, at the site that spent most, with {privacy['noise']} noise. "
            "The report says what it covers."
        )
    for warning in results.warnings[:_WARNINGS_SHOWN]:
        output.print(f"Warning: {warning.reason}")
    if run is None:
        for warning in results.warnings[_WARNINGS_SHOWN:]:
            output.print(f"Warning: {warning.reason}")
        for item in results.skipped:
            output.print(f"Skipped {item['path']}: {item['reason']}")
        return
    if len(results.warnings) > _WARNINGS_SHOWN:
        output.print(f"The report has {len(results.warnings) - _WARNINGS_SHOWN} more warnings.")
    if results.skipped:
        output.print("Some input was skipped; the report says what and why.")
    output.print(f"Report: {(run / 'report.html').resolve()}")


def cohort_text(cohort: CohortDescription, run: Path) -> str:
    """What `print_cohort` prints, for another process to show."""
    with output.capture() as printed:
        print_cohort(cohort, run)
    return Text.from_ansi(printed.get()).plain.rstrip("\n")


def print_cohort(cohort: CohortDescription, run: Path) -> None:
    """The head of the cohort table, the sites' disagreements, and where the rest is."""
    kind, count = " of SYNTHETIC data" if cohort.synthetic else "", len(cohort.sites)
    output.print(f"\nThe cohort{kind} for {cohort.recipe}: {count:,} site{'s' * (count != 1)}")
    headings = cohort_table.headings(cohort)[: 1 + count * (count <= _SITES_SHOWN)]
    table = Table("", box=None, pad_edge=False)
    for title in headings:
        table.add_column(title, justify="right", overflow="fold")
    for row in cohort_table.shown(cohort_table.counts(cohort)):
        title = f"{row.variable} {row.level}, {row.form}" if row.level else row.variable
        table.add_row("".join(filter(str.isprintable, title)), *row.cells()[: len(headings)])
    output.print(table, soft_wrap=False)
    if privacy := cohort.privacy():
        output.print(
            f"All numbers are noisy: epsilon {privacy['epsilon']:.2f} at delta {privacy['delta']:g} for a "
            f"{privacy['unit']}, at the site that spent most."
        )
    for conflict in cohort.conflicts:
        output.print(f"Stops training: {conflict}")
    for warning in cohort.warnings:
        output.print(f"Warning: {warning.reason}")
    if count > 1 and not (cohort.conflicts or cohort.warnings):
        output.print("No disagreement was found.")
    for note in cohort.unchecked:
        output.print(note)
    output.print(f"Table: {(run / cohort_table.FILE).resolve()}\nReport: {(run / 'report.html').resolve()}")
