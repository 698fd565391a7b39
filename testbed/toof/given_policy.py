"""A policy as a Python program gives it: by name, as a class or an instance, or as a dict with options."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from toof import scenarios
from toof_shared.errors import InputError
from toof_task.policies import PolicyLike, find_source, name_of


@dataclass(frozen=True)
class GivenPolicy:
    """Split into what a scenario can hold and what it cannot."""

    label: str
    spec: dict[str, Any]  # For the scenario's `policy`.
    source: Any = None  # The class or instance, where the name in `spec` would not find it.

    @classmethod
    def of(cls, policy: PolicyLike) -> "GivenPolicy":
        options = dict(policy) if isinstance(policy, Mapping) else {"name": policy}
        what = options.pop("name", "toof")
        if not (isinstance(what, str) or callable(what) or hasattr(what, "choose")):
            raise InputError(f"policy: expected a name, a class, an instance or a dict, got {what!r:.60}")
        name, source = name_of(what), None if isinstance(what, str) else what
        # An array or a model reaches the constructor as it is.
        objects = {key: options.pop(key) for key in list(options) if not _is_data(options[key])}
        if objects:
            source = partial(find_source(what), **objects)
        data = scenarios.plain(options)
        shown = [*(f"{key}={spelt(value)}" for key, value in data.items()), *(f"{key}=…" for key in objects)]
        return cls(f"{name}({', '.join(shown)})" if shown else name, {"name": name, **data}, source)


def take_policy(scenario: scenarios.Source, policy: PolicyLike) -> tuple[scenarios.Source, GivenPolicy | None]:
    """The policy given beside a scenario, or else one that a scenario's dict holds; and that scenario as plain data."""
    own = None
    if isinstance(scenario, Mapping) and scenario.get("policy") is not None:
        own = GivenPolicy.of(scenario["policy"])
        scenario = {**scenario, "policy": own.spec}
    return scenario, own if policy is None else GivenPolicy.of(policy)


def spelt(value: Any) -> str:
    """As a label shows it."""
    return value if isinstance(value, str) else json.dumps(value, separators=(",", ":"))


def _is_data(value: Any) -> bool:
    try:
        json.dumps(scenarios.plain(value))
    except (TypeError, ValueError):
        return False
    return not getattr(value, "shape", ())
