"""What a comparison is made of: a case for each policy at each point of the sweep."""

import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import count, product
from typing import Any

from toof import scenarios
from toof.experiments.fingerprints import digest, inputs_digest, installation_digest, toof_digest
from toof.experiments.user_modules import UserModules
from toof.experiments.workers import Assignment
from toof.given_policy import GivenPolicy, as_text
from toof.simulator import as_simulated
from toof_shared.errors import InputError
from toof_shared.files import pickling, plugins
from toof_shared.scenario.group_spec import TRAINING
from toof_shared.scenario.scenario import Scenario
from toof_task.policies.loading.building import OPTIMAL, find_source, takes
from toof_task.policies.loading.factory import TOP_LEVEL, PolicySources

_FLAGS = {"seed": "--seed and --seeds", "policy": "--policies", "policy.name": "--policies"}


@dataclass(frozen=True)
class Case:
    """One policy at one point of the sweep, to be run on every seed."""

    label: str
    policy: str
    settings: dict[str, Any]
    scenario: Scenario
    assignment: Assignment
    fingerprint: str  # The key of its stored runs.

    @property
    def has_user_code(self) -> bool:
        return self.assignment.snapshot is not None


def make_cases(
    base: Scenario, policies: Sequence[GivenPolicy], sources: PolicySources, sweep: Mapping[str, Any]
) -> list[Case]:
    """The cases copy the user's code as it stands now. `sources` are for the groups that name their own policy."""
    sweep = {key: _values(key, values) for key, values in sweep.items()}
    labelled, cases = _labelled(policies), {}
    user_modules = cache(lambda: UserModules(_packages(policies, sources, base, sweep)))
    toof, installation = toof_digest(), installation_digest()
    for values, (name, policy) in product(product(*sweep.values()), labelled.items()):
        settings = dict(zip(sweep, values, strict=True))
        # An option that only some of the policies have is swept for those alone.
        own = {
            key: value
            for key, value in settings.items()
            if _takes(policy, key) or not any(_takes(other, key) for other in policies)
        }
        scenario = as_simulated(scenarios.load(base.editable(), {"policy": policy.spec, **own}))
        inputs, references = inputs_digest(scenario, toof), scenario.plugins()
        objects = _objects(policy, sources, scenario)
        identity = [inputs, installation]
        if objects:
            identity += [name, pickling.digest(_pack(objects, policy.label))]
        snapshot = None
        if objects or references:
            snapshot = user_modules().snapshot(objects, run_anew=plugins.imported_anew(references))
        assignment = Assignment(resolved=scenario.resolved(), inputs=inputs, snapshot=snapshot)
        label = " ".join([name, *(f"{key}={as_text(value)}" for key, value in settings.items())])
        cases[label] = Case(label, name, settings, scenario, assignment, digest(identity))
    return list(cases.values())


def _packages(
    policies: Sequence[GivenPolicy], sources: PolicySources, base: Scenario, sweep: Mapping[str, list[Any]]
) -> set[str]:
    """The packages of the policies and feedback functions. They count as the user's even if they are installed."""
    texts = [value for values in sweep.values() for value in values if isinstance(value, str)]
    references = [*base.plugins(), *texts, *(policy.spec["name"] for policy in policies)]
    modules = [reference.rpartition(":")[0] for reference in references]
    for given in [*(policy.source for policy in policies), *sources.values()]:
        source = given.func if isinstance(given, partial) else given
        modules.append(str(getattr(source, "__module__", "")))
    return {module.partition(".")[0] for module in modules}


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


def _objects(policy: GivenPolicy, sources: PolicySources, scenario: Scenario) -> tuple[Any, ...] | None:
    """What a run could not import: the policies' classes and instances, and functions by their references."""
    in_memory = {reference: plugins.load(reference) for reference in scenario.plugins() if _is_in_memory(reference)}
    if policy.source is None and not sources and not in_memory:
        return None
    return {**sources, TOP_LEVEL: policy.source}, in_memory


def _pack(objects: Any, label: str) -> bytes:
    try:
        return pickling.pack(objects)
    except Exception as error:
        raise InputError(
            f"policy {label!r} cannot be copied for each run ({error}); give its class, and let the "
            "constructor make what cannot be pickled"
        ) from None


def _is_in_memory(reference: str) -> bool:
    """Whether it names a notebook's or a script's own code, which no other process can import."""
    where = reference.rpartition(":")[0]
    return where == "__main__" or (where in sys.modules and not getattr(sys.modules[where], "__file__", None))


def _takes(policy: GivenPolicy, key: str) -> bool:
    if not key.startswith("policy."):
        return True
    if policy.spec["name"] == OPTIMAL:
        return False
    source = find_source(policy.spec["name"]) if policy.source is None else policy.source
    return key.split(".")[1] in TRAINING or takes(source, key.split(".")[1])
