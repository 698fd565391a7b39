"""TOOF: a fog offloading testbed. What this module exports is the whole public API, with `toof.gym`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from toof.client import Client
    from toof.experiments.comparison import compare
    from toof.simulator import simulate
    from toof_monitor.record.reading import read_tasks
    from toof_shared.errors import InputError, ToofError, ToofWarning
    from toof_task.policies.base import REJECT, Policy
    from toof_task.policies.context import Context, Outcome
    from toof_task.policies.loading.building import make_policy

__all__ = [
    "REJECT",
    "Client",
    "Context",
    "InputError",
    "Outcome",
    "Policy",
    "ToofError",
    "ToofWarning",
    "compare",
    "make_policy",
    "read_tasks",
    "simulate",
]

# Loaded on first use, so that a helper's process imports only what a helper needs.
_HOMES = {
    "Client": "toof.client",
    "Context": "toof_task.policies.context",
    "Outcome": "toof_task.policies.context",
    "Policy": "toof_task.policies.base",
    "REJECT": "toof_task.policies.base",
    "InputError": "toof_shared.errors",
    "ToofError": "toof_shared.errors",
    "ToofWarning": "toof_shared.errors",
    "read_tasks": "toof_monitor.record.reading",
    "compare": "toof.experiments.comparison",
    "make_policy": "toof_task.policies.loading.building",
    "simulate": "toof.simulator",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("toof")
    if name not in _HOMES:
        raise AttributeError(f"module 'toof' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
