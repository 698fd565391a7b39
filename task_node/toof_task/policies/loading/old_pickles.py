"""Keeps the pickles of earlier releases readable. A saved policy of a user's may hold a built-in policy.

A pickle names each class by its module, and each attribute. So a move or a rename among the policies needs a line here.
"""

import sys
from dataclasses import MISSING, fields
from types import ModuleType
from typing import Any

from toof_shared.model.draws import Draws
from toof_task.policies.adaptive import beliefs
from toof_task.policies.fastest import estimates, node_model, shared_bandwidth
from toof_task.policies.loading.building import BUILT_IN
from toof_task.policies.parts import crowd, failure_cost, per_node

_MOVED: dict[str, dict[str, type]] = {
    "beliefs": {"Beliefs": beliefs.Beliefs},
    "crowd": {"Pace": crowd.ArrivalRate},
    "estimate": {"Estimate": estimates.Estimate},
    "node_model": {"NodeModel": node_model.NodeModel, "Sent": node_model.SentTask},
    "per_node": {"PerNode": per_node.PerNode},
    "setbacks": {"Setbacks": failure_cost.FailureCost},
    "shared_air": {"SharedAir": shared_bandwidth.SharedBandwidth},
}
_RENAMED = {"_air": "_bandwidth", "_pace": "_arrival_rate", "_setbacks": "_failure_cost"}
_WITH_NEW_ATTRIBUTES = ("fastest", "expected-delay", "scd", "peak-ewma", "c3", "discounted-ucb")


def install() -> None:
    for name, classes in _MOVED.items():
        module = ModuleType(f"toof_task.policies.{name}")
        vars(module).update(classes)
        sys.modules[module.__name__] = module
    for name in _WITH_NEW_ATTRIBUTES:
        BUILT_IN[name].__setstate__ = _set_policy_state  # type: ignore[attr-defined]
    for kind in (node_model.NodeModel, node_model.SentTask):
        kind.__setstate__ = _set_fields  # type: ignore[union-attr]
    Draws.__setstate__ = _set_attributes  # type: ignore[attr-defined]


def _set_policy_state(policy: Any, state: dict[str, Any]) -> None:
    """An attribute that the pickle lacks gets the value that a new policy has."""
    built_in = next(kind for kind in type(policy).__mro__ if kind in BUILT_IN.values())
    vars(policy).update(vars(built_in(seed=state["seed"])))
    vars(policy).update({_RENAMED.get(name, name): value for name, value in state.items()})


def _set_fields(record: Any, state: Any) -> None:
    """A field that the pickle lacks gets its default."""
    for field in fields(record):
        setattr(record, field.name, field.default if field.default_factory is MISSING else field.default_factory())
    _set_attributes(record, state)


def _set_attributes(target: Any, state: Any) -> None:
    """The state is a pair if the class had `__slots__` when it was pickled."""
    for name, value in (state[1] if isinstance(state, tuple) else state).items():
        setattr(target, name, value)
