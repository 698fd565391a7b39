"""A policy as a Python program gives it: by name, as a class or an instance, or as a dict with options."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from toof import scenarios
from toof_shared.errors import InputError
from toof_task.policies.loading.building import PolicyLike, find_source, name_of


@dataclass(frozen=True)
class GivenPolicy:
    """A policy, split into the data that a scenario can hold and the objects that it cannot."""

    label: str
    spec: dict[str, Any]  # For the scenario's `policy`.
    source: Any = None  # The class or instance, where the name in `spec` would not find it.

    @classmethod
    def of(cls, policy: PolicyLike) -> "GivenPolicy":
        options = dict(policy) if isinstance(policy, Mapping) else {"name": policy}
        what = options.pop("name", "toof")
        if not (isinstance(what, str) or callable(what) or hasattr(what, "choose")):
            raise InputError(f"policy: expected a name, a class, an instance or a dict, got {what!r:.60}")
        name = name_of(what)
        source = None if isinstance(what, str) else what
        # An array or a model reaches the constructor as it is.
        objects = {key: options.pop(key) for key in list(options) if not _is_data(options[key])}
        if objects:
            source = partial(find_source(what), **objects)
        data = scenarios.plain(options)
        shown = [*(f"{key}={as_text(value)}" for key, value in data.items()), *(f"{key}=…" for key in objects)]
        return cls(f"{name}({', '.join(shown)})" if shown else name, {"name": name, **data}, source)


def take_policies(scenario: scenarios.Source) -> tuple[scenarios.Source, GivenPolicy | None, dict[str, Any]]:
    """Returns the scenario as plain data, its top-level policy, and each group's policy class or instance."""
    if not isinstance(scenario, Mapping):
        return scenario, None, {}
    data, own = dict(scenario), None
    sources: dict[str, Any] = {}
    if data.get("policy") is not None:
        own = GivenPolicy.of(data["policy"])
        data["policy"] = own.spec
    if isinstance(data.get("devices"), Mapping):
        data["devices"] = groups = dict(data["devices"])
        for name, group in groups.items():
            policy = group.get("policy") if isinstance(group, Mapping) else None
            if policy is not None and (not isinstance(policy, Mapping) or "name" in policy):
                given = GivenPolicy.of(policy)
                groups[name] = {**group, "policy": given.spec}
                if given.source is not None:
                    sources[name] = given.source
    return data, own, sources


def as_text(value: Any) -> str:
    """As a label shows it."""
    return value if isinstance(value, str) else json.dumps(value, separators=(",", ":"))


def _is_data(value: Any) -> bool:
    try:
        json.dumps(scenarios.plain(value))
    except (TypeError, ValueError):
        return False
    return not getattr(value, "shape", ())
