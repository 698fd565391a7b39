"""Policies by name."""

import inspect
from collections.abc import Callable
from typing import Any, cast

from toof_shared.errors import InputError, suggest
from toof_shared.files import plugins
from toof_task.policies.adaptive import Adaptive
from toof_task.policies.base import Policy as Policy
from toof_task.policies.greedy import Greedy
from toof_task.policies.round_robin import RoundRobin
from toof_task.policies.shortest_queue import ShortestQueue
from toof_task.policies.toof import Toof
from toof_task.policies.uniform import Uniform

BUILT_IN: dict[str, Callable[..., Policy]] = {
    "toof": Toof,
    "adaptive": Adaptive,
    "greedy": Greedy,
    "round-robin": RoundRobin,
    "random": Uniform,
    "shortest-queue": ShortestQueue,
}
OPTIMAL = "optimal"


def make_policy(name: str, *, seed: int = 0, radius: float = 1.0, **options: Any) -> Policy:
    """A new policy: a built-in one, or a user's own as `file.py:Class` or `module:Class`.

    `radius` bounds the norm of the nodes' true weights. Other options go to the policy's constructor.
    """
    if name == OPTIMAL:
        raise InputError("the policy 'optimal' reads the true weights, so only `simulate` and `compare` can run it")
    if name not in BUILT_IN and ":" not in name:
        hint = f"name its class too, as {name}:Class" if name.endswith(".py") else suggest(name, [*BUILT_IN, OPTIMAL])
        raise InputError(f"unknown policy {name!r}; {hint}")
    factory = BUILT_IN.get(name) or plugins.load(name)
    parameters = inspect.signature(factory).parameters
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    for key in options:
        if key not in parameters and not takes_any:
            raise InputError(f"policy {name!r} has no option {key!r}; {suggest(key, parameters)}")
    common = {key: value for key, value in (("seed", seed), ("radius", radius)) if takes_any or key in parameters}
    try:
        policy = factory(**common, **options)
    except InputError as error:
        raise InputError(f"policy {name!r}: {error}") from None
    except Exception as error:
        raise InputError(f"policy {name!r} cannot be created: {plugins.describe_error(error)}") from None
    for method in ("choose", "learn"):
        if not callable(getattr(policy, method, None)):
            raise InputError(f"policy {name!r} has no method `{method}`")
    return cast(Policy, policy)
