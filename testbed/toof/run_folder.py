"""Gives a new run a folder of its own."""

from pathlib import Path

import yaml

from toof_monitor.record import FILE
from toof_monitor.runs import make_folder, taken
from toof_shared.errors import ToofError
from toof_shared.scenario import Scenario

RESOLVED = "resolved.yaml"


def claim(folder: Path, scenario: Scenario) -> Path:
    """Writes the resolved scenario there, which also keeps a second run out. Returns that file."""
    make_folder(folder)
    if (folder / FILE).exists():
        raise taken(folder)
    try:
        with (folder / RESOLVED).open("x", encoding="utf-8") as file:
            yaml.safe_dump(scenario.resolved(), file, sort_keys=False, default_flow_style=None)
    except FileExistsError:
        raise taken(folder) from None
    except OSError as error:
        raise ToofError(f"{folder}: cannot write there: {error.strerror}") from None
    return folder / RESOLVED
