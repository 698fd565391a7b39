"""What a comparison is made of: a case for each policy at each point of the sweep."""

import hashlib
import json
import pickle
import sys
from array import array
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import count, product
from typing import Any

from toof import scenarios
from toof.experiments.depends import digest_of
from toof.given_policy import GivenPolicy, spelt
from toof.simulator import Simulation
from toof_shared.errors import InputError
from toof_shared.files import plugins
from toof_shared.files.traces.reader import Reading
from toof_shared.model.scenario import Scenario
from toof_task.policies import OPTIMAL, find_source, global_generators, takes

_FLAGS = {"seed": "--seed and --seeds", "policy": "--policies", "policy.name": "--policies"}
_NOT_THE_CONSTRUCTORS = ("start_from", "frozen")


@dataclass(frozen=True)
class Case:
    """One policy at one point of the sweep, to be run on every seed."""

    label: str
    policy: str
    settings: dict[str, Any]
    scenario: Scenario
    objects: bytes  # What a worker could not import, pickled: the policy's source, and functions by their references.


def make_cases(base: Scenario, policies: Sequence[GivenPolicy], sweep: Mapping[str, Any]) -> list[Case]:
    """Each is tried out here, so that a mistake shows before any work is done."""
    sweep = {key: _values(key, values) for key, values in sweep.items()}
    labelled, cases = _labelled(policies), {}
    for values, (name, policy) in product(product(*sweep.values()), labelled.items()):
        settings = dict(zip(sweep, values, strict=True))
        # An option that only some of the policies have is swept for those alone.
        own = {
            key: value
            for key, value in settings.items()
            if _takes(policy, key) or not any(_takes(other, key) for other in policies)
        }
        scenario = scenarios.load(base.resolved(), {"policy": policy.spec, **own})
        objects = _pack(policy, scenario)
        with global_generators.borrowed():
            scenario = Simulation(scenario, pickle.loads(objects)[0] if objects else None).scenario
        label = " ".join([name, *(f"{key}={spelt(value)}" for key, value in settings.items())])
        cases[label] = Case(label, name, settings, scenario, objects)
    return list(cases.values())


def fingerprint(scenario: Scenario, objects: bytes, toof_digest: str) -> str:
    """Of all that is known before a run to decide it, but for its seed. `depends` adds what shows only in the run."""
    files = [each for path in scenario.policy_files() for each in (path, *sorted(path.rglob("*")))]
    code = [where for reference in scenario.plugins() if (where := reference.rpartition(":")[0]).endswith(".py")]
    parts = [
        toof_digest,
        scenario.resolved() | {"seed": 0},
        [digest_of(str(path)) for path in (*files, *code)],
        [_digest(trace.read()) for trace in scenario.traces()],
    ]
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode() + objects).hexdigest()


def _values(key: str, values: Any) -> list[Any]:
    if key in _FLAGS:
        raise InputError(f"{key} cannot be swept; use {_FLAGS[key]}")
    is_series = isinstance(values, Iterable) and not isinstance(values, str | Mapping)
    listed = scenarios.plain(values if hasattr(values, "tolist") or not is_series else list(values))
    if not isinstance(listed, list) or not listed or None in listed:
        raise InputError(f"{key}: expected a list of values to sweep, got {values!r:.60}")
    return listed


def _labelled(policies: Sequence[GivenPolicy]) -> dict[str, GivenPolicy]:
    """Two instances of a class are two policies, and one name given twice is one."""
    labelled: dict[str, GivenPolicy] = {}
    for policy in policies:
        if not any(policy.source is other.source and policy.spec == other.spec for other in labelled.values()):
            labels = (policy.label if n == 1 else f"{policy.label} #{n}" for n in count(1))
            labelled[next(label for label in labels if label not in labelled)] = policy
    return labelled


def _pack(policy: GivenPolicy, scenario: Scenario) -> bytes:
    in_memory = {reference: plugins.load(reference) for reference in scenario.plugins() if _is_in_memory(reference)}
    if policy.source is None and not in_memory:
        return b""
    try:
        return plugins.pack((policy.source, in_memory))
    except Exception as error:
        raise InputError(
            f"policy {policy.label!r} cannot be copied for each run ({error}); give its class, and let the "
            "constructor make what cannot be pickled"
        ) from None


def _is_in_memory(reference: str) -> bool:
    """As a notebook's or a script's own code is."""
    where = reference.rpartition(":")[0]
    return where == "__main__" or (where in sys.modules and not getattr(sys.modules[where], "__file__", None))


@lru_cache(maxsize=256)
def _digest(reading: Reading) -> str:
    return hashlib.sha256(
        repr(reading.counted_s).encode() + array("d", [*reading.values, *reading.times_s]).tobytes()
    ).hexdigest()


def _takes(policy: GivenPolicy, key: str) -> bool:
    if not key.startswith("policy."):
        return True
    if policy.spec["name"] == OPTIMAL:
        return False
    source = find_source(policy.spec["name"]) if policy.source is None else policy.source
    return key.split(".")[1] in _NOT_THE_CONSTRUCTORS or takes(source, key.split(".")[1])
