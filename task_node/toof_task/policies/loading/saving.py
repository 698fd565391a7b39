"""A policy's state in a file, so that one run can start where another ended."""

import base64
import json
import os
import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import MemberDescriptorType
from typing import Any

from toof_shared.errors import InputError, ToofError, ToofWarning, warn
from toof_shared.files import pickling, plugins
from toof_shared.files.text import decode, read_bytes
from toof_task.policies.base import Memoryless, has_own
from toof_task.policies.loading.policy_globals import PolicyGlobals, digest

_WHAT = "toof policy state"
_FORMAT = 1
_WITH_GLOBALS = 2  # Written only where they changed, so that version 0.2.0 still reads the rest.
BY_DEVICE = 3  # Under `devices`, a state in one of those formats for each. Written only where there are several.
_MAX_BYTES = 2 << 30


def can_save(policy: object) -> bool:
    """Whether it gives its state as JSON data."""
    return hasattr(policy, "state") and hasattr(policy, "restore")


def check_target(path: Path) -> None:
    """Finds before a run what would keep its policy from being saved after it."""
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"{path}: cannot save the policy there: {path.parent} is not a folder that can be written to")
    if path.exists():
        try:
            read(path)
        except InputError:
            raise InputError(f"{path} holds something else than a policy's state, so it is not overwritten") from None


class Untrained:
    """Digests of a policy as it was made. Whatever differs from them after a run was learned."""

    def __init__(self, policy: object) -> None:
        is_pickled = not can_save(policy)
        self.attributes = digest(_attributes(policy)) if is_pickled else None
        self.policy_globals = PolicyGlobals(policy).digests() if is_pickled else {}


def state_of(policy: Any, untrained: Untrained, path: Path) -> dict[str, Any]:
    """The state as a file holds it. A policy with no `state` method is pickled. `path` is for messages."""
    with _errors_naming(path):
        state = _stated(policy, path) if can_save(policy) else _pickled(policy, untrained, path)
    return {"format": _FORMAT, "class": type(policy).__name__} | state


def write(path: Path, saved: dict[str, Any], features: dict[str, Any]) -> None:
    """`features` are the scenario's."""
    with _errors_naming(path):
        text = json.dumps({"what": _WHAT} | saved | {"features": features})
    draft = path.with_name(f"{path.name}.part")  # So that a failed write leaves the last state whole.
    draft.write_text(text, encoding="utf-8")
    draft.replace(path)


@contextmanager
def _errors_naming(path: Path) -> Iterator[None]:
    try:
        yield
    except (ToofError, ToofWarning):
        raise
    except Exception as error:
        raise ToofError(f"{path}: the policy cannot be saved: {plugins.describe_error(error)}") from error


def _stated(policy: Any, path: Path) -> dict[str, Any]:
    state = policy.state()
    if state in (None, {}, []) and _learns(policy):
        warn(f"{path} holds nothing that was learned, as the policy's state() returned {state!r}")
    return {"state": state}


def _pickled(policy: Any, untrained: Untrained, path: Path) -> dict[str, Any]:
    attributes, policy_globals = _attributes(policy), PolicyGlobals(policy).values
    changed = {at: value for at, value in policy_globals.items() if digest(value) != untrained.policy_globals.get(at)}
    if changed:
        return {"format": _WITH_GLOBALS, "pickle": _encoded((attributes, changed))}
    if digest(attributes) == untrained.attributes:
        is_empty = attributes.keys() <= {"seed", "radius"}
        mend = "if it learns elsewhere, give it state() and restore(state)"
        if is_empty and _learns(policy):
            raise ToofError(f"{path}: not saved, as the policy has no attributes and nothing else changed; {mend}")
        if is_empty or _learns(policy):
            warn(f"{path} holds nothing from this run, as the policy's attributes did not change; {mend}")
    return {"pickle": _encoded(attributes)}


def _attributes(policy: object) -> dict[str, Any]:
    """Those in its `__dict__`, and those in its `__slots__` that are set."""
    state: Any = object.__getstate__(policy)
    in_dict, in_slots = state if isinstance(state, tuple) else (state, None)
    return {**(in_dict or {}), **(in_slots or {})}


def _learns(policy: object) -> bool:
    return has_own(policy, "learn") or has_own(policy, "observe")


def _encoded(value: Any) -> str:
    return base64.b64encode(pickling.pack(value)).decode()


def restore(policy: Any, saved: dict[str, Any], path: Path) -> None:
    """Gives a new policy one state from this file. It may keep the parts of `saved` and change them."""
    kind = type(policy).__name__
    if saved.get("class") != kind:
        raise InputError(f"{path}: it holds the state of {saved.get('class')!s:.60}, not of {kind}")
    if getattr(type(policy), "restore", None) is Memoryless.restore:
        return  # It needs no state, and up to 0.3.0 the file of `optimal` held a pickle instead.
    try:
        if can_save(policy):  # So a built-in policy never unpickles.
            policy.restore(saved["state"])
        else:
            _unpickle(policy, saved)
    except Exception as error:
        raise InputError(f"{path}: {kind} cannot take this state: {plugins.describe_error(error)}") from None


def load(policy: Any, path: Path) -> None:
    """Outside a run: gives a new policy the state in this file, or the first device's that is of its class."""
    saved = read(path)
    if saved["format"] == BY_DEVICE:
        states = saved["devices"]
        device = next(
            (name for name in states if states[name].get("class") == type(policy).__name__), next(iter(states))
        )
        warn(f"{path} holds a state for each of {len(states)} devices; this policy starts from that of {device!s:.64}")
        saved = states[device]
    restore(policy, saved, path)


def _unpickle(policy: object, saved: dict[str, Any]) -> None:
    found = pickle.loads(base64.b64decode(saved["pickle"]))
    attributes, changed = found if saved["format"] == _WITH_GLOBALS else (found, {})
    for name, value in attributes.items():
        if isinstance(getattr(type(policy), name, None), MemberDescriptorType):
            object.__setattr__(policy, name, value)
        else:
            vars(policy)[name] = value
    policy_globals = PolicyGlobals(policy)
    for place, value in changed.items():
        policy_globals.put(place, value)


def read(path: Path) -> dict[str, Any]:
    """Raises unless it is a file that `write` wrote."""
    text = decode(read_bytes(path, _MAX_BYTES), path)[0]
    try:
        saved = json.loads(text)
    except (ValueError, RecursionError):
        saved = None
    if not isinstance(saved, dict) or saved.get("what") != _WHAT:
        raise InputError(f"{path}: not a policy's state, as --save-policy writes it")
    if saved.get("format") not in (_FORMAT, _WITH_GLOBALS, BY_DEVICE):
        raise InputError(f"{path}: a state in format {saved.get('format')!r:.20}; upgrade toof to read it")
    if saved["format"] == BY_DEVICE and not _are_states(saved.get("devices")):
        raise InputError(f"{path}: it is damaged, as it does not hold a state for each device")
    return saved


def _are_states(devices: Any) -> bool:
    return isinstance(devices, dict) and bool(devices) and all(isinstance(each, dict) for each in devices.values())
