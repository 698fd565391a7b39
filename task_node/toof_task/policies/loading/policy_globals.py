"""The variables outside a policy's instance in which it may learn.

They are the attributes of its classes, the global variables that its code names, and its functions' default arguments.
They are saved with the policy, and they are shared by the policies of all devices.
"""

import hashlib
from collections.abc import Iterator, Sequence
from functools import partial
from types import CodeType, FunctionType, ModuleType
from typing import Any

from toof_shared.files import pickling, plugins

Place = tuple[str, str]  # A label for its owner, and its name there. Saved policies hold these labels.
_DEFAULTS = ("__defaults__", "__kwdefaults__")


class _Globals:
    """A function's global variables, as attributes."""

    def __init__(self, function: FunctionType) -> None:
        self.__dict__ = function.__globals__


class PolicyGlobals:
    """One policy's variables, with the values that they have now."""

    def __init__(self, policy: object) -> None:
        self.values: dict[Place, Any] = {}
        self._owners: dict[str, object] = {}
        self._packages = {type(policy).__module__.partition(".")[0]}
        self._functions: set[FunctionType] = set()
        self._visit_class(type(policy))

    def digests(self) -> dict[Place, bytes | None]:
        return {place: digest(value) for place, value in self.values.items()}

    def put(self, place: Place, value: Any) -> None:
        setattr(self._owners[place[0]], place[1], value)

    def _visit_class(self, kind: type) -> None:
        for base in kind.__mro__:
            is_users = base is kind or plugins.is_users(base.__module__, self._packages)
            if base.__name__ not in self._owners and is_users:
                self._owners[base.__name__] = base
                for name, value in list(vars(base).items()):
                    self._visit((base.__name__, name), value)

    def _visit_function(self, function: FunctionType) -> None:
        if function in self._functions or not plugins.is_users(function.__module__ or "", self._packages):
            return
        self._functions.add(function)
        names = set(_names_in(function.__code__))
        owners: dict[str, object] = {f"globals of {function.__qualname__}": _Globals(function)}
        for name in names:
            module = function.__globals__.get(name)
            if isinstance(module, ModuleType) and plugins.is_users(module.__name__, self._packages):
                owners[f"module {name}"] = module
        self._owners |= owners | {f"function {function.__qualname__}": function}
        for name in _DEFAULTS:
            self.values[f"function {function.__qualname__}", name] = getattr(function, name)
        for label, owner in owners.items():
            for name in vars(owner).keys() & names:
                self._visit((label, name), vars(owner)[name])

    def _visit(self, place: Place, value: Any) -> None:
        if isinstance(value, classmethod | staticmethod):
            value = value.__func__
        if isinstance(value, partial):
            value = value.func
        if isinstance(value, FunctionType):
            self._visit_function(value)
        elif isinstance(value, type):
            if plugins.is_users(value.__module__, self._packages):
                self._visit_class(value)
        elif not (isinstance(value, ModuleType) or hasattr(type(value), "__get__") or place[1].startswith("__")):
            self.values[place] = value


class SharingWatch:
    """Notices a change to a variable that the policies of several devices can reach."""

    def __init__(self, policies: Sequence[object]) -> None:
        """One instance that serves several devices is meant to be shared, so only a class with several counts."""
        by_class: dict[str, dict[int, object]] = {}
        for policy in policies:
            by_class.setdefault(type(policy).__qualname__, {})[id(policy)] = policy
        watched = [next(iter(instances.values())) for instances in by_class.values() if len(instances) > 1]
        self._before = [(policy, PolicyGlobals(policy).digests()) for policy in watched]

    def changed(self) -> list[str]:
        """The names of the variables, for a warning."""
        names = set()
        for policy, before in self._before:
            for (owner, name), now in PolicyGlobals(policy).digests().items():
                if now != before.get((owner, name)):
                    names.add(f"a default argument of the {owner}" if name in _DEFAULTS else name)
        return sorted(names)


def digest(value: Any) -> bytes | None:
    """None for what cannot be pickled."""
    pickled = pickling.try_to_pack(value)
    return None if pickled is None else hashlib.sha256(pickled).digest()


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names_in(inner)
