"""The time of a round, and how it grows with the sites."""

from pathlib import Path

from stock_flower import stock_federation
from support import rigs
from vitalfed.datasets import Records
from vitalfed.datasets.hrv.synthetic import write_cohort
from vitalfed.recipes import get_recipe

# Runs are stopped long before their first validation, so a timed round is one exchange on any runtime.
CNN = {"model": "cnn", "epochs": 1, "rounds": 10_000}
MB = 1e6 / 1024


def cohort(folder: Path, sites: int) -> dict[str, Records]:
    """The synthetic cohort's 479 visits of 80 features, dealt to sites."""
    recipe = get_recipe("tabular")
    (folder / "cohort").mkdir()
    write_cohort(folder / "cohort", seed=0, groups=1)
    return recipe.shares(recipe.read(folder / "cohort", recipe.settings()), sites, 0)


def deployed(folder: Path) -> str:
    """A round of 3 agents, beside the same app on a SuperLink and SuperNodes."""
    shares = cohort(folder, 3)
    with rigs.agents(folder, shares), rigs.server(folder, "tabular", CNN) as server:
        ours = rigs.round_seconds(folder / "run", 10, 310, server)
    (stock := folder / "stock").mkdir()
    with stock_federation(stock, shares) as engine:
        values = ";".join(f"{key}={value}" for key, value in CNN.items())
        engine.start({"recipe": "tabular", "out": str(stock / "run"), "min-sites": 3, "set": values})
        theirs = rigs.round_seconds(stock / "run", 1, 5)
    return f"{ours:.3f} s; SuperLink {theirs:.1f} s: {theirs / ours:,.0f} times faster"


def simulated(folder: Path) -> str:
    """A round of 80 clients with about 5 records each, beside Flower's Ray engine."""
    cohort(folder, 1)
    seconds = {}
    for runtime, first, last in (("local", 10, 310), ("flower", 3, 18)):
        places = ("--data", folder / "cohort", "--out", folder / runtime, "--runtime", runtime)
        arguments = ("simulate", "tabular", "--sites", 80, *places, *rigs.assignments(CNN))
        with rigs.python(folder / "log", *rigs.VITALFED, *arguments) as process:
            seconds[runtime] = rigs.round_seconds(folder / runtime, first, last, process)
    ours, theirs = seconds.values()
    return f"{ours:.3f} s; Ray {theirs:.2f} s: {theirs / ours:.0f} times faster"


def thousand(folder: Path) -> str:
    """A round of 1,000 agents beside one of 100, and the coordinator's threads."""
    records, found = next(iter(cohort(folder, 40).values())), []
    for sites, rounds in ((100, 30), (1000, 6)):
        own = folder / str(sites)
        with rigs.crowd(own, sites, records), rigs.server(own, "tabular", CNN) as server:
            seconds = rigs.round_seconds(own / "run", 2, 2 + rounds, server)
            found.append((seconds, rigs.status(server, "Threads"), rigs.status(server, "VmHWM") / MB))
    (few, few_threads, few_peak), (many, threads, peak) = found
    return (
        f"{many:.2f} s; 100 agents {few:.2f} s: {many / few:.1f} times as long. The coordinator has "
        f"{threads} threads and {peak:.0f} MB; with 100 agents, {few_threads} and {few_peak:.0f} MB"
    )
