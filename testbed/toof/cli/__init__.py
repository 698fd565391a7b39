"""The command line. Commands import what they need when they run, so that a helper loads no web or plotting library."""

import logging
import os
import sys
import warnings
from collections.abc import Callable
from typing import Annotated, Any

import typer

from toof.cli import access, calibrating, comparing, deploying, live, records, running, scenarios, services, traces
from toof.cli.platforms import widen_output
from toof_shared.errors import ToofError, ToofWarning

_usual_format = warnings.formatwarning

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)

_PANELS: dict[str, tuple[Callable[..., None], ...]] = {
    "Run": (running.up, running.simulate, comparing.compare, scenarios.scenarios, deploying.compose, traces.trace),
    "A running testbed": (live.status, live.watch, live.inject, live.reset, live.chaos, access.credentials),
    "Records": (records.view, records.report, records.export, records.check, calibrating.calibrate),
    "One service, as the containers run it": (
        services.helper,
        services.task_node,
        services.monitor,
        services.broker,
        services.schemas,
    ),
}
for _panel, _commands in _PANELS.items():
    for _command in _commands:
        app.command(rich_help_panel=_panel)(_command)


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"toof {version('toof')}")
        raise typer.Exit


@app.callback()
def _toof(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """A fog offloading testbed. Start with `toof up`."""


def _format_warning(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> str:
    if category is ToofWarning:
        return f"toof: warning: {message}\n"
    return _usual_format(message, category, *place, **more)


def main(arguments: list[str] | None = None) -> None:
    widen_output()
    logging.basicConfig(format="toof: %(message)s", level=logging.WARNING)
    warnings.formatwarning = _format_warning
    try:
        app(arguments, prog_name="toof")
    except ToofError as error:
        print(f"toof: {error}", file=sys.stderr)
        sys.exit(error.exit_code)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        print(f"toof: {f'{error.filename}: ' if error.filename else ''}{error.strerror or error}", file=sys.stderr)
        sys.exit(1)
