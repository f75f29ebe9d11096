"""The command that says whether a site is ready."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..common.errors import InputError
from .options import ProxyOption, ReadingAssignments, Server, State

if TYPE_CHECKING:
    from ..clients.agent.checks import Finding
    from ..datasets.records import Records
    from ..privacy.policy import Policy

_HRV = re.compile("sdnn|rmssd|nn50|lf.?hf|hrv", re.IGNORECASE)
_TABLES = (".csv", ".tsv", ".xlsx")


def doctor(
    kit: Annotated[Path | None, typer.Argument(help="The file from `vitalfed invite`.")] = None,
    data: Annotated[Path | None, typer.Option(metavar="PATH", help="This site's data.")] = None,
    recipe: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Read the data for this recipe.  [default: any the policy allows]"),
    ] = None,
    server: Server = None,
    state: State = None,
    assignments: ReadingAssignments = None,
    proxy: ProxyOption = None,
) -> None:
    """Check this machine, a kit, the connection, the policy and the data, and say what to mend."""
    from ..clients.agent import checks
    from ..common.tasks import working
    from ..recipes import get_recipe

    def findings() -> Iterator["Finding"]:
        yield checks.check_system()
        yield checks.check_memory()
        yield checks.check_torch()
        with working("Trying the connection"):
            yield from checks.check_link(kit, server, proxy=proxy)
        finding, policy = checks.check_policy(kit, data, state)
        yield finding
        yield _check_data(data, recipe, policy, assignments or [])

    if recipe:
        get_recipe(recipe)
    failed = False
    for finding in findings():
        typer.echo(f"{finding.level:<8} {finding.check:<11} {finding.text}")
        failed |= finding.level == "failed"
    raise typer.Exit(int(failed))


def _check_data(data: Path | None, wanted: str | None, policy: "Policy", reading: list[str]) -> "Finding":
    from ..clients.agent.checks import Finding
    from ..common.errors import RefusalError
    from ..datasets.columns.site_maps import through
    from ..recipes.catalogue import RECIPES
    from ..runtime.site_data import load_mapped

    if data is None:
        return Finding("data", "skipped", "Give --data to check it.")
    causes: dict[str, str] = {}

    def read(name: str) -> "Records | None":
        try:
            policy.allow(name)
            with through({None: policy}):
                return load_mapped(RECIPES[name], data, RECIPES[name].with_reading({}, reading))
        except RefusalError as error:
            if wanted:
                causes[name] = f"The site would refuse {name}: {error}. See `vitalfed policy`."
        except InputError as error:
            causes[name] = str(error)
        return None

    for name in [wanted] if wanted else RECIPES:
        if (records := read(name)) is None:
            continue
        # This recipe takes any table, whether or not it holds a measure of heart rate variability.
        is_plain = name == "hrv-clusters" and not _HRV.search(" ".join(records.features))
        if is_plain and not wanted and (table := read("tabular")) is not None:
            return _judge_records("tabular", table, policy)
        return _judge_records(name, records, policy)
    if len(set(causes.values())) == 1:
        return Finding("data", "failed", causes.popitem()[1])
    unread = f"{data}: no recipe that the policy allows can read it. Name one with --recipe to see why."
    if "tabular" in causes and data.suffix.lower() in _TABLES:
        unread += f" For tabular: {causes['tabular']}"
    return Finding("data", "failed", unread)


def _judge_records(name: str, records: "Records", policy: "Policy") -> "Finding":
    from ..clients.agent.checks import Finding
    from ..datasets.reading_report import warning_lines

    what = f"{name} reads {len(records):,} record{'s' * (len(records) != 1)}"
    if name == "tabular" and not records.classes:
        what += ", with no labels unless a run sets label_column"
    if len(records) < policy.min_records:
        return Finding("data", "failed", f"{what}; the policy demands {policy.min_records:,}. Add some.")
    if doubts := warning_lines(records.warnings):
        rest = f" `vitalfed data check {name}` gives all {len(doubts)} warnings." * (len(doubts) > 3)
        return Finding("data", "warning", f"{what}. {' '.join(doubts[:3])}{rest}")
    if records.skipped:
        mend = f"`vitalfed data check {name}` says what and why."
        return Finding("data", "warning", f"{what} and skips something. {mend}")
    return Finding("data", "ok", what)
