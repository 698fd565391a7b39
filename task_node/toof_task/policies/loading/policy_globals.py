"""Where a policy may learn other than in its own attributes: its classes', and the variables that its code names."""

import hashlib
from collections.abc import Iterator
from functools import partial
from types import CodeType, FunctionType, ModuleType
from typing import Any

from toof_shared.files import plugins

Place = tuple[str, str]  # What it is in, by a name that holds in any process, and its own name there.


class _Globals:
    """A function's global variables, as attributes."""

    def __init__(self, function: FunctionType) -> None:
        self.__dict__ = function.__globals__


class PolicyGlobals:
    """Those of one policy, as they are now."""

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
        self._owners |= owners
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


def digest(value: Any) -> bytes | None:
    """None for what cannot be pickled."""
    pickled = plugins.try_to_pack(value)
    return None if pickled is None else hashlib.sha256(pickled).digest()


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names_in(inner)
