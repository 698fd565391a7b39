"""A policy's state in a file, so that one run can start where another ended."""

import base64
import json
import os
import pickle
from pathlib import Path
from typing import Any

from toof_shared.errors import InputError, ToofError, warn
from toof_shared.files import plugins
from toof_shared.files.text import decode, read_bytes

_WHAT = "toof policy state"
_FORMAT = 1
_MOST_BYTES = 2 << 30


def can_save(policy: object) -> bool:
    """Whether it gives its state as JSON data."""
    return hasattr(policy, "state") and hasattr(policy, "restore")


def check_target(path: Path) -> None:
    """Finds before a run what would keep its policy from being saved after it."""
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"{path}: cannot save the policy there: {path.parent} is not a folder that can be written to")
    if path.exists():
        try:
            _read(path)
        except InputError:
            raise InputError(f"{path} holds something else than a policy's state, so it is not overwritten") from None


def save(policy: Any, path: Path, features: dict[str, Any]) -> None:
    """`features` are the scenario's. A policy with no `state` method has its attributes pickled."""
    saved = {"what": _WHAT, "format": _FORMAT, "class": type(policy).__name__, "features": features}
    try:
        if can_save(policy):
            text = json.dumps(saved | {"state": policy.state()})
        else:
            text = json.dumps(saved | {"pickle": base64.b64encode(plugins.pack(vars(policy))).decode()})
    except Exception as error:
        raise ToofError(f"{path}: the policy cannot be saved: {plugins.describe_error(error)}") from error
    draft = path.with_name(f"{path.name}.part")  # So that a failed write leaves the last state whole.
    draft.write_text(text, encoding="utf-8")
    draft.replace(path)


def load(policy: Any, path: Path, features: dict[str, Any] | None = None) -> None:
    """Gives a new policy the state in this file."""
    saved, kind = _read(path), type(policy).__name__
    if saved.get("class") != kind:
        raise InputError(f"{path}: it holds the state of {saved.get('class')!s:.60}, not of {kind}")
    try:
        if can_save(policy):  # So a built-in policy never unpickles.
            policy.restore(saved["state"])
        else:
            vars(policy).update(pickle.loads(base64.b64decode(saved["pickle"])))
    except Exception as error:
        raise InputError(f"{path}: {kind} cannot take this state: {plugins.describe_error(error)}") from None
    if features is not None and features != saved.get("features"):
        warn(f"{path} was trained with other `features`, so what it learned is misread; set {saved.get('features')}")


def _read(path: Path) -> dict[str, Any]:
    text = decode(read_bytes(path, _MOST_BYTES), path)[0]
    try:
        saved = json.loads(text)
    except (ValueError, RecursionError):
        saved = None
    if not isinstance(saved, dict) or saved.get("what") != _WHAT:
        raise InputError(f"{path}: not a policy's state, as --save-policy writes it")
    if saved.get("format") != _FORMAT:
        raise InputError(f"{path}: a state in format {saved.get('format')!r:.20}; upgrade toof to read it")
    return saved
