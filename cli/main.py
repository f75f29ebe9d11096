"""The entry points, and the one place where errors become messages and exit codes."""

import functools
import gc
import io
import os
import signal
import sys
from collections.abc import Callable
from typing import Annotated, Any

import typer

from ..common.errors import VitalfedError
from ..common.version import VERSION
from . import audit, data, doctor, members, models, monitor, preview, status_line, training
from .federation import runs, site_agent, standing
from .help import Command
from .site import approve, policy, spending

_INTERRUPTED = 130
# What the commands that work and then end say of themselves, if they take long and have nothing finer to say.
_WORK: dict[Callable[..., None], str] = {
    training.demo: "Starting",
    training.simulate: "Starting",
    doctor.doctor: "Checking",
    models.predict: "Predicting",
    models.evaluate: "Evaluating",
    models.register: "Registering",
    models.report: "Writing the report",
    models.export: "Exporting",
    preview.preview: "Previewing",
    spending.privacy: "Adding up the ledger",
    audit.audit: "Reading the audit log",
    data.get: "Getting the data",
    data.check: "Checking the data",
    data.split: "Splitting the data",
    data.cohort: "Generating the data",
}


def _titled(command: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(command)
    def titled(**arguments: Any) -> None:
        status_line.command.title = _WORK.get(command, "")
        command(**arguments)

    return titled


def _app(**options: Any) -> typer.Typer:
    return typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None, **options)


app = _app(no_args_is_help=True)
for command in (
    training.demo,
    training.simulate,
    members.init,
    members.invite,
    members.revoke,
    members.renew,
    members.sites,
    members.pin,
    runs.describe,
    runs.server,
    runs.validate,
    standing.queue,
    site_agent.agent,
    doctor.doctor,
    models.predict,
    models.evaluate,
    monitor.monitor,
    models.register,
    models.report,
    models.export,
    models.recipes,
    policy.policy,
    preview.preview,
    approve.approve,
    spending.privacy,
    audit.audit,
):
    app.command(cls=Command)(_titled(command))
data_app = _app(
    no_args_is_help=True, help="Get public data, check it, split it into sites, or generate some."
)
for data_command in (data.get, data.check, data.split, data.cohort):
    data_app.command(cls=Command)(_titled(data_command))
app.add_typer(data_app, name="data")


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"vitalfed {VERSION}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Train a model together on biosignals while the recordings stay where they are.

    Start with `vitalfed demo`. Research software, not a medical device.
    """


def _run(program: typer.Typer) -> None:
    # A service manager's stop request unwinds the program as Ctrl-C does.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # Each full collection walks all of torch's objects, and at the default rate they take a tenth of a run.
    # Freezing spares the last of them, at exit.
    gc.set_threshold(50_000)
    # Names from users' files must not fail to print where the locale is ASCII or a code page.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding=None if sys.stdout.isatty() else "utf-8", errors="backslashreplace")
    try:
        if "VITALFED_CORES" in os.environ:
            from ..common.cores import usable_cores

            usable_cores()  # A wrong value is refused now, and not in the middle of a run.
        with status_line.watched():
            program()
    except VitalfedError as error:
        typer.echo(f"Error: {error}", err=True)
        sys.exit(error.exit_code)
    except KeyboardInterrupt:
        sys.exit(_INTERRUPTED)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    finally:
        gc.freeze()


def _run_alone(command: Callable[..., None]) -> None:
    program = _app()
    program.command(cls=Command)(command)
    _run(program)


def main() -> None:
    """`vitalfed`."""
    _run(app)


def flower_server() -> None:
    """`flower-server`, the same as `vitalfed server`."""
    _run_alone(runs.server)


def flower_client() -> None:
    """`flower-client`, the same as `vitalfed agent`."""
    _run_alone(site_agent.agent)
