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
from toof.own_measures import MeasureFunctions
from toof.simulator import as_simulated
from toof.simulator.engine import choose_engine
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
    base: Scenario,
    policies: Mapping[str, GivenPolicy],
    sources: PolicySources,
    points: Sequence[dict[str, Any]],
    measures: MeasureFunctions,
    engine: str,
) -> list[Case]:
    """The cases copy the user's code as it stands now. `sources` are for the groups that name their own policy."""
    given = [*(policy.source for policy in policies.values()), *sources.values(), *measures.values()]
    references = [*base.plugins(), *(policy.spec["name"] for policy in policies.values())]
    references += [value for point in points for value in point.values() if isinstance(value, str)]
    user_modules = cache(partial(UserModules, _packages(references, given)))
    toof, installation, cases = toof_digest(), installation_digest(), {}
    for name, function in measures.items():
        _pack(function, f"measure {name!r}", "give a plain function, and let it make")
    for settings, (name, policy) in product(points, policies.items()):
        # An option that only some of the policies have is swept for those alone.
        own = {
            key: value
            for key, value in settings.items()
            if _takes(policy, key) or not any(_takes(other, key) for other in policies.values())
        }
        scenario = as_simulated(scenarios.load(base.editable(), {"policy": policy.spec, **own}))
        inputs, references = inputs_digest(scenario, toof), scenario.plugins()
        objects = _objects(policy, sources, scenario, measures)
        chosen_engine = choose_engine(engine, scenario)
        identity = [inputs, installation, chosen_engine]
        if objects:
            pickled = _pack(objects, f"policy {policy.label!r}", "give its class, and let the constructor make")
            identity.append(pickling.digest(pickled))
        snapshot = None
        if objects or references:
            snapshot = user_modules().snapshot(objects, run_anew=plugins.imported_anew(references))
        assignment = Assignment(resolved=scenario.resolved(), inputs=inputs, snapshot=snapshot, engine=chosen_engine)
        label = " ".join([name, *(f"{key}={as_text(value)}" for key, value in settings.items())])
        cases[label] = Case(label, name, settings, scenario, assignment, digest(identity))
    return list(cases.values())


def sweep_points(sweep: Mapping[str, Any], *, zipped: bool) -> list[dict[str, Any]]:
    """The swept keys' values at each point: every combination, or with `zipped` the lists side by side."""
    lists = {key: _values(key, values) for key, values in sweep.items()}
    if not (zipped and lists):
        return [dict(zip(lists, values, strict=True)) for values in product(*lists.values())]
    if len(set(map(len, lists.values()))) > 1:
        lengths = ", ".join(f"{key} has {len(values)}" for key, values in lists.items())
        raise InputError(f"zip: the swept lists must have the same number of values, but {lengths}")
    return [dict(zip(lists, values, strict=True)) for values in zip(*lists.values(), strict=True)]


def _packages(references: Iterable[str], given: Iterable[Any]) -> set[str]:
    """The packages of the user's classes and functions. They count as the user's even if they are installed."""
    modules = [reference.rpartition(":")[0] for reference in references]
    modules += [str(getattr(each.func if isinstance(each, partial) else each, "__module__", "")) for each in given]
    return {module.partition(".")[0] for module in modules}


def _values(key: str, values: Any) -> list[Any]:
    if key in _FLAGS:
        raise InputError(f"{key} cannot be swept; use {_FLAGS[key]}")
    is_series = isinstance(values, Iterable) and not isinstance(values, str | Mapping)
    listed = scenarios.plain(values if hasattr(values, "tolist") or not is_series else list(values))
    if not isinstance(listed, list) or not listed or None in listed:
        raise InputError(f"{key}: expected a list of values to sweep, got {values!r:.60}")
    return listed


def by_label(policies: Sequence[GivenPolicy], labels: Sequence[str] | None) -> dict[str, GivenPolicy]:
    """Without `labels`, two instances of a class are two policies, and one name given twice is one policy."""
    if labels is not None:
        if len(labels) != len(policies):
            raise InputError(f"labels: expected one for each of the {len(policies)} policies, got {len(labels)}")
        if not all(isinstance(label, str) and label.strip() for label in labels) or len(set(labels)) < len(labels):
            raise InputError(f"labels: expected a different text for each policy, got {list(labels)!r:.200}")
        return dict(zip(labels, policies, strict=True))
    labelled: dict[str, GivenPolicy] = {}
    for policy in policies:
        if not any(policy.source is other.source and policy.spec == other.spec for other in labelled.values()):
            numbered = (policy.label if n == 1 else f"{policy.label} #{n}" for n in count(1))
            labelled[next(label for label in numbered if label not in labelled)] = policy
    return labelled


def _objects(
    policy: GivenPolicy, sources: PolicySources, scenario: Scenario, measures: MeasureFunctions
) -> tuple[Any, ...] | None:
    """What a run could not import: the policies' classes and instances, functions by their references, and measures."""
    in_memory = {reference: plugins.load(reference) for reference in scenario.plugins() if _is_in_memory(reference)}
    if policy.source is None and not (sources or in_memory or measures):
        return None
    return {**sources, TOP_LEVEL: policy.source}, in_memory, measures


def _pack(objects: Any, what: str, advice: str) -> bytes:
    try:
        return pickling.pack(objects)
    except Exception as error:
        raise InputError(f"{what} cannot be copied for each run ({error}); {advice} what cannot be pickled") from None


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
