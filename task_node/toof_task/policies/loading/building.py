"""Makes policies: the built-in ones by name, and a user's own however it is given."""

import inspect
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, cast

from pydantic import TypeAdapter

from toof_shared.errors import InputError, suggest
from toof_shared.files import plugins
from toof_task.policies.adaptive import Adaptive
from toof_task.policies.all_local import AllLocal
from toof_task.policies.all_remote import AllRemote
from toof_task.policies.alto import Alto
from toof_task.policies.base import Policy
from toof_task.policies.c3 import C3
from toof_task.policies.discounted_ucb import DiscountedUcb
from toof_task.policies.expected_delay import ExpectedDelay
from toof_task.policies.fastest import Fastest
from toof_task.policies.greedy import Greedy
from toof_task.policies.linucb import LinUcb
from toof_task.policies.loading import saving
from toof_task.policies.logistic_ucb import LogisticUcb
from toof_task.policies.peak_ewma import PeakEwma
from toof_task.policies.round_robin import RoundRobin
from toof_task.policies.scd import Scd
from toof_task.policies.shortest_queue import ShortestQueue
from toof_task.policies.thompson import Thompson
from toof_task.policies.toof import Toof
from toof_task.policies.two_choices import TwoChoices
from toof_task.policies.two_shortest import TwoShortest
from toof_task.policies.uniform import Uniform

BUILT_IN: dict[str, Callable[..., Policy]] = {
    "toof": Toof,
    "adaptive": Adaptive,
    "linucb": LinUcb,
    "greedy": Greedy,
    "round-robin": RoundRobin,
    "random": Uniform,
    "shortest-queue": ShortestQueue,
    "fastest": Fastest,
    "expected-delay": ExpectedDelay,
    "scd": Scd,
    "two-choices": TwoChoices,
    "peak-ewma": PeakEwma,
    "c3": C3,
    "discounted-ucb": DiscountedUcb,
    "two-shortest": TwoShortest,
    "all-local": AllLocal,
    "all-remote": AllRemote,
    "logistic-ucb": LogisticUcb,
    "thompson": Thompson,
    "alto": Alto,
}
LEARN_FROM_BITS = [name for name, kind in BUILT_IN.items() if getattr(kind, "learn", None) is not Policy.learn]
OPTIMAL = "optimal"

# A name, a class, an instance, or a dict that has one of those under `name`, beside its options.
PolicyLike = Any


def make_policy(name: PolicyLike, *, seed: int = 0, radius: float = 1.0, **options: Any) -> Policy:
    """A policy from a built-in name, `file.py:Class`, `module:Class`, a class, a function, or a dict with options.

    `radius` bounds the norm of the nodes' true weights. `start_from` names a saved state. Other options go to the
    policy's constructor. An instance is returned itself.
    """
    if isinstance(name, Mapping):
        return make_policy(**{"name": "toof", "seed": seed, "radius": radius, **name, **options})
    source = find_source(name)
    start_from = take_option("start_from", options, source)
    policy = build(source, name_of(name), {"seed": seed, "radius": radius}, options)
    if start_from is not None:
        saving.load(policy, Path(start_from))
    return policy


def name_of(policy: PolicyLike) -> str:
    """The name that messages and results give a policy."""
    if isinstance(policy, str):
        return policy
    policy = policy.func if isinstance(policy, partial) else policy
    return str(getattr(policy, "__name__", type(policy).__name__))


def find_source(name: PolicyLike, *, fresh: bool = False) -> Any:
    """The class, function or instance behind a name. With `fresh`, a file of the user's is run anew."""
    if not isinstance(name, str):
        return name
    if name == OPTIMAL:
        raise InputError("the policy 'optimal' reads the true weights, so only `simulate` and `compare` can run it")
    if name not in BUILT_IN and ":" not in name:
        hint = f"name its class too, as {name}:Class" if name.endswith(".py") else suggest(name, [*BUILT_IN, OPTIMAL])
        raise InputError(f"unknown policy {name!r}; {hint}")
    return BUILT_IN.get(name) or plugins.load(name, fresh=fresh)


def parameters_of(source: Any) -> Mapping[str, inspect.Parameter]:
    """The parameters of its constructor. An instance has none."""
    with suppress(ValueError):  # Some built-in callables have no signature.
        if isinstance(source, type):
            return _parameters_of_class(source)
        if not _is_instance(source):
            return inspect.signature(source).parameters
    return {}


@lru_cache(maxsize=64)  # It is asked for several times for each device.
def _parameters_of_class(kind: type) -> Mapping[str, inspect.Parameter]:
    return inspect.signature(kind).parameters


def takes(source: Any, option: str) -> bool:
    """Whether its constructor accepts this option."""
    parameters = parameters_of(source)
    return option in parameters or any(each.kind is each.VAR_KEYWORD for each in parameters.values())


def take_option(key: str, options: dict[str, Any], source: Any) -> Any:
    """Takes out an option that is the testbed's, unless the constructor has a parameter of that very name."""
    return None if key in parameters_of(source) else options.pop(key, None)


def build(source: Any, name: str, offered: dict[str, Any], options: dict[str, Any]) -> Policy:
    """The constructor gets all of `options`, and those of `offered` that it takes."""
    parameters = parameters_of(source)
    for key in options:
        if _is_instance(source):
            raise InputError(f"policy {name!r} is an instance, so it cannot be given {key!r}; give its class")
        if not takes(source, key):
            raise InputError(f"policy {name!r} has no option {key!r}; {suggest(key, parameters)}")
    given = {key: value for key, value in offered.items() if takes(source, key)} | options
    try:
        typed = {key: _unquoted(value, parameters.get(key)) for key, value in given.items()}
        policy = _make(source, typed)
    except InputError as error:
        raise InputError(f"policy {name!r}: {error}") from None
    except Exception as error:
        raise InputError(f"policy {name!r} cannot be created: {plugins.describe_error(error)}") from None
    if not callable(getattr(policy, "choose", None)):
        raise InputError(f"policy {name!r} has no method `choose`")
    return cast(Policy, policy)


def _make(source: Any, arguments: dict[str, Any]) -> Any:
    if _is_instance(source):
        return source
    if not _is_choose(source, arguments):
        return source(**arguments)
    return type(name_of(source), (Policy,), {"choose": staticmethod(partial(source, **arguments))})()


def _is_choose(source: Any, arguments: dict[str, Any]) -> bool:
    """A function either makes a policy from these arguments, or is `choose` itself and needs two more."""
    if isinstance(source.func if isinstance(source, partial) else source, type):
        return False
    first = list(parameters_of(source).values())[:2]
    needed = [each for each in first if each.kind <= each.POSITIONAL_OR_KEYWORD and each.default is each.empty]
    return len(needed) == 2 and not any(each.name in arguments for each in needed)


def _is_instance(source: Any) -> bool:
    return not isinstance(source, type) and (hasattr(source, "choose") or not callable(source))


def _unquoted(value: Any, parameter: inspect.Parameter | None) -> Any:
    """Text where the constructor expects a number or a truth value is read as one, as for a scenario's own keys."""
    if isinstance(value, str) and parameter:
        for kind in (bool, int, float):
            if type(parameter.default) is kind or parameter.annotation in (kind, kind.__name__):
                with suppress(ValueError):
                    return TypeAdapter(int | float if kind is int else kind).validate_python(value)
    return value
