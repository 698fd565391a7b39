"""Finds a scenario by name or path, and resolves `extends` and overrides."""

import os
from collections.abc import Mapping
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from toof_shared.errors import InputError, suggest, warn
from toof_shared.files import plugins
from toof_shared.files.yaml_reader import read_yaml
from toof_shared.scenario.fields import ONLY_GROUP
from toof_shared.scenario.node_spec import NodeSpec
from toof_shared.scenario.scenario import Scenario
from toof_shared.scenario.signal_specs import KINDS
from toof_shared.scenario.validation import validate
from toof_shared.scenario.workload_spec import Workload
from toof_shared.warnings.sweep import NO_GROUP_FOLLOWS

Source = str | Path | Mapping[str, Any]

BUILT_IN = {path.stem: path for path in sorted(Path(__file__).parent.glob("*.yaml"))}
_SIGNALS = {*NodeSpec.model_fields, *Workload.model_fields}


def load(source: Source, overrides: Mapping[str, Any] | None = None) -> Scenario:
    """`overrides` maps dotted keys, such as `policy.c`, to values. A value of None is no override."""
    data, label = _read(source)
    scenario = validate(Scenario, data, label)
    changes = {key: value for key, value in plain(overrides or {}).items() if value is not None}
    if not changes:
        return scenario
    data = scenario.editable()  # With the defaults written out, any of their parts can be changed.
    if changes.get("rate") and scenario.workload.arrivals == "none":
        changes = {"workload.arrivals": "even", **changes}
    for pattern, given in changes.items():
        for key in _keys_matching(pattern, data):
            value = plain(given)  # A copy for each key, as a later change may reach into it.
            if key == "policy":
                data = _merge(data, _anchor({key: value}, Path.cwd()))
            elif key.partition(".")[0] == "devices":
                _set_devices(data, key, value)
            else:
                _set(data, key, value)
    changed = validate(Scenario, _anchor(data, Path.cwd()))
    if "rate" in changes and not changed.groups_without_own("rate"):
        warn(
            "`rate` changes no device's tasks, as every group has its own, but only the period of signals that have no "
            "`period_s`; set devices.GROUP.rate"
        )
    if changed.policy.name != scenario.policy.name and not changed.groups_without_own("policy"):
        warn(NO_GROUP_FOLLOWS)
    return changed


def training(start_from: str | Path | None, frozen: bool) -> dict[str, Any]:
    """The overrides for a policy that starts from a saved state, or learns nothing."""
    return {"policy.start_from": start_from and Path(start_from), "policy.frozen": frozen or None}


def plain(value: Any) -> Any:
    """Python's values as a YAML file would give them: NumPy's numbers and arrays, tuples and paths are converted."""
    if isinstance(value, Mapping):
        return {key: plain(part) for key, part in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(part) for part in value]
    if isinstance(value, os.PathLike):
        return os.path.abspath(value)
    return value.tolist() if hasattr(value, "tolist") and not isinstance(value, type) else value


def _keys_matching(pattern: str, data: dict[str, Any]) -> list[str]:
    """A `*` may stand in the name of a group, a node or an event's number, as in `devices.*.count`."""
    if "*" not in pattern:
        return [pattern]
    where, _, rest = pattern.partition(".")
    name, dot, rest = rest.partition(".")
    if where not in ("devices", "nodes", "events") or "*" in rest:
        raise InputError(f"{pattern}: a `*` may only follow `devices.`, `nodes.` or `events.`")
    if where == "devices":
        names = list(data["devices"]) if isinstance(data.get("devices"), dict) else [ONLY_GROUP]
    elif where == "nodes":
        helpers = validate(Scenario, {"helpers": data["helpers"]}).node_names()
        names = list(dict.fromkeys([*helpers, *data["nodes"]]))
    else:
        names = [str(number) for number in range(len(data["events"]))]
    keys = [f"{where}.{each}{dot}{rest}" for each in names if fnmatchcase(each, name)]
    if not keys:
        raise InputError(f"{pattern}: nothing under `{where}` matches {name!r}")
    return keys


def _set_devices(data: dict[str, Any], key: str, value: Any) -> None:
    """Setting a number of devices must keep the groups, and setting a group's key must keep the number."""
    groups = data.get("devices")
    if key != "devices":
        data["devices"] = dict(groups) if isinstance(groups, dict) else {ONLY_GROUP: {"count": groups or 1}}
        group = key.split(".")[1]
        if group not in data["devices"]:
            warn(f"{key} adds a group, as the scenario has no {group!r}; {suggest(group, data['devices'])}")
    elif isinstance(groups, dict) and not isinstance(value, dict):
        if len(groups) > 1:
            raise InputError(
                f"devices: the scenario has several groups; set one's count, as devices.{min(groups)}.count"
            )
        key = f"devices.{min(groups)}.count"
    _set(data, key, value)


def _set(data: Any, key: str, value: Any) -> None:
    parts = key.split(".")
    for depth, part in enumerate(parts, 1):
        if isinstance(data, list) and not (part.isdecimal() and int(part) < len(data)):
            raise InputError(f"{key}: there is no item {part!r}; the list has {len(data)}, numbered from 0")
        at: Any = int(part) if isinstance(data, list) else part
        if depth == len(parts):
            data[at] = value
        elif not isinstance(data[at] if isinstance(data, list) else data.get(at), dict | list):
            data[at] = {}
        data = data[at]


def _read(source: Source) -> tuple[dict[str, Any], str]:
    if isinstance(source, Mapping):
        data, label, name, folder = plain(source), "scenario", "scenario", Path.cwd()
    else:
        path = BUILT_IN.get(source, Path(source)) if isinstance(source, str) else source
        if not path.exists():
            raise InputError(f"{source}: no such file or built-in scenario; {suggest(str(source), BUILT_IN)}")
        data, label, name, folder = read_yaml(path), str(source), path.stem, path.parent
        if not isinstance(data, dict):
            found = "the file is empty" if data is None else f"got {data!r:.60}"
            raise InputError(f"{label}: expected keys and values, such as `extends: demo`; {found}")
    data = {"name": name, **_anchor(data, folder)}
    base = data.pop("extends", None)
    if base is None:
        return data, label
    if not isinstance(base, str) or base not in BUILT_IN:
        raise InputError(f"{label}: extends: no built-in scenario {base!r:.60}; {suggest(str(base), BUILT_IN)}")
    return _merge(_read(base)[0], data), label


def _merge(base: dict[str, Any], over: dict[str, Any], path: tuple[str, ...] = ()) -> dict[str, Any]:
    merged = dict(base)
    for key, value in over.items():
        old = base.get(key)
        if not (isinstance(old, dict) and isinstance(value, dict)) or _replaces(key, old, value, path):
            merged[key] = value
        else:
            merged[key] = _merge(old, value, (*path, key))
    return merged


def _replaces(key: str, old: dict[str, Any], new: dict[str, Any], path: tuple[str, ...]) -> bool:
    """Whether `new` replaces `old` whole. Another policy or signal must not inherit the old one's keys."""
    if not path:
        return key == "policy" and new.get("name", old.get("name", "toof")) != old.get("name", "toof")
    is_signal = (key in _SIGNALS or path[-1] == "extras") and path != ("nodes",)
    return is_signal and bool(new.keys() & {*KINDS, "waypoint", "lat"})


def _anchor(data: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Makes the paths in a scenario absolute, so that they work from any directory."""
    anchored = {}
    for key, value in data.items():
        if key == "policy":
            anchored[key] = _anchor_policy(value, folder)
        elif key == "devices" and isinstance(value, dict):
            anchored[key] = {
                name: _anchor(each, folder) if isinstance(each, dict) else each for name, each in value.items()
            }
        else:
            anchored[key] = _anchor_part(key, value, folder)
    return anchored


def _anchor_policy(policy: Any, folder: Path) -> Any:
    policy = {"name": policy} if isinstance(policy, str) else policy
    if not isinstance(policy, dict) or not isinstance(policy.get("name", ""), str):
        return policy
    name = {"name": plugins.relative_to(policy["name"], folder)} if "name" in policy else {}
    return {**_anchor_option(policy, folder), **name}


def _anchor_part(key: str, value: Any, folder: Path) -> Any:
    if isinstance(value, dict) and not _has_users_keys(key, value):
        return {inner: _anchor_part(inner, part, folder) for inner, part in value.items()}
    if key in ("trace", "payloads", "build") and isinstance(value, str | Path):
        return os.path.abspath(folder / os.path.expanduser(value))
    return plugins.relative_to(value, folder) if key in ("handler", "feedback") and isinstance(value, str) else value


def _has_users_keys(key: str, value: dict[str, Any]) -> bool:
    """A trace's column or a variable may have the name of a key that holds a path."""
    return key in ("where", "environment") and not any(isinstance(part, dict) for part in value.values())


def _anchor_option(value: Any, folder: Path) -> Any:
    """An option is a path if it names a file there, or names a folder and has a slash."""
    if isinstance(value, dict):
        return {key: _anchor_option(part, folder) for key, part in value.items()}
    if isinstance(value, list):
        return [_anchor_option(part, folder) for part in value]
    if isinstance(value, str) and value.strip("/"):
        path = os.path.join(folder, os.path.expanduser(value))
        if os.path.isfile(path) or ("/" in value and os.path.isdir(path)):
            return os.path.abspath(path)
    return value
