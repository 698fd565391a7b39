"""What a comparison is made of: a case for each policy at each point of the sweep."""

import hashlib
import inspect
import json
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from importlib.metadata import version
from itertools import product
from pathlib import Path
from typing import Any

from toof import scenarios
from toof.simulator import Simulation
from toof_shared.errors import InputError
from toof_shared.files import plugins
from toof_shared.files.traces.reader import Reading
from toof_shared.model.scenario import Scenario
from toof_task.policies import BUILT_IN, OPTIMAL

_FLAGS = {"seed": "--seed and --seeds", "policy": "--policies", "policy.name": "--policies"}


@dataclass(frozen=True)
class Case:
    label: str
    policy: str
    settings: dict[str, Any]
    scenario: Scenario


def make_cases(base: Scenario, policies: Sequence[str], sweep: Mapping[str, Sequence[Any]]) -> list[Case]:
    """Each is tried out here, so that a mistake shows before any work is done."""
    for key, values in sweep.items():
        if key in _FLAGS:
            raise InputError(f"{key} cannot be swept; use {_FLAGS[key]}")
        if not isinstance(values, list | tuple | range) or not values or None in values:
            raise InputError(f"{key}: expected a list of values to sweep, got {values!r:.60}")
    cases = {}
    for values, policy in product(product(*sweep.values()), policies):
        settings = dict(zip(sweep, values, strict=True))
        # An option that only some of the policies have is swept for those alone.
        own = {
            key: value
            for key, value in settings.items()
            if _takes(policy, key) or not any(_takes(p, key) for p in policies)
        }
        scenario = Simulation(scenarios.load(base.resolved(), {"policy": policy, **own})).scenario
        label = " ".join([policy, *(f"{key}={_spelt(value)}" for key, value in settings.items())])
        cases[label] = Case(label, policy, settings, scenario)
    return list(cases.values())


def fingerprint(scenario: Scenario) -> str:
    """Of all that decides a run but its seed, so that a result is never reused after the user has edited a policy."""
    digest = hashlib.sha256(json.dumps([_version(), scenario.resolved() | {"seed": 0}], sort_keys=True).encode())
    for reference in scenario.plugins():
        if file := getattr(sys.modules.get(plugins.load(reference).__module__), "__file__", None):
            digest.update(Path(file).read_bytes())
    for trace in scenario.traces():
        digest.update(_digest(trace.read()))
    return digest.hexdigest()


@lru_cache(maxsize=256)
def _digest(reading: Reading) -> bytes:
    return hashlib.sha256(repr((reading.values, reading.times_s)).encode()).digest()


@cache
def _version() -> str:
    return version("toof")


def _takes(policy: str, key: str) -> bool:
    if not key.startswith("policy."):
        return True
    if policy == OPTIMAL or (policy not in BUILT_IN and ":" not in policy):
        return False
    parameters = inspect.signature(BUILT_IN.get(policy) or plugins.load(policy)).parameters
    return key.split(".")[1] in parameters or any(p.kind is p.VAR_KEYWORD for p in parameters.values())


def _spelt(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, separators=(",", ":"))
