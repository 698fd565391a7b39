"""Digests of a run's inputs, by which a stored run is found again."""

import hashlib
import json
import sys
from array import array
from functools import lru_cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from toof_shared.files import plugins
from toof_shared.files.payload_folder import list_files
from toof_shared.files.traces.reader import Reading
from toof_shared.scenario.position_specs import Fleet
from toof_shared.scenario.scenario import Scenario


def toof_digest() -> str:
    """The digest of our own source as it is on disk now."""
    folders = [Path(spec.origin).parent for spec in map(find_spec, plugins.OUR_PACKAGES) if spec and spec.origin]
    return _hash(b"".join(path.read_bytes() for folder in folders for path in sorted(folder.rglob("*.py"))))


def installation_digest() -> str:
    """The digest of the versions of Python and of each installed package."""
    installed = {each.name for folder in sys.path for each in Path(folder).glob("*.dist-info")}
    return digest([sys.version, sorted(installed)])


def inputs_digest(scenario: Scenario, toof: str) -> str:
    """The digest of a scenario without its seed, of the files that it names, and of our source."""
    files = [each for path in scenario.policy_files() for each in (path, *sorted(path.rglob("*")))]
    code = plugins.files_of(scenario.plugins())
    traces = [
        [*map(_file_digest, each.files())] if each.names_node or isinstance(each, Fleet) else _trace_digest(each.read())
        for each in scenario.traces()
    ]
    sizes = [list(list_files(folder).values()) for folder in scenario.payload_folders()]
    return digest([toof, scenario.resolved() | {"seed": 0}, [*map(_file_digest, files + code)], traces, sizes])


def digest(data: Any) -> str:
    return _hash(json.dumps(data, sort_keys=True).encode())


def _file_digest(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:  # A folder, whose files come by themselves.
        return path.name


@lru_cache(maxsize=256)
def _trace_digest(reading: Reading) -> str:
    return _hash(repr(reading.lasts_s).encode() + array("d", [*reading.values, *reading.times_s]).tobytes())


def _hash(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()
