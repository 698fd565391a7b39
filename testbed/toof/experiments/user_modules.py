"""Gives a run's own process the user's modules as they stand in the calling program.

The run imports a module from its file as usual, and only if it needs the module. So what an import does to libraries
happens again, and what cannot be pickled, such as a lock, is made again. Then the module's *variables* get the
caller's values. Those are its globals, the attributes of its classes, and the code and defaults of its functions.

What must hold: an object that the caller reaches by two ways is one object in the run too. A pickle keeps that only
within itself. So variables that share a mutable object form a *group*, and each group is one pickle. The policy
counts as one more variable.
"""

import io
import pickle
import sys
import threading
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from importlib.machinery import ModuleSpec, SourceFileLoader
from importlib.util import spec_from_file_location
from pathlib import Path
from types import BuiltinFunctionType, CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from toof_shared.errors import InputError, warn
from toof_shared.files import pickling, plugins

Variable = tuple[str, ...]  # Its module's name, and the attributes that lead to it from there.
_POLICY: Variable = ("",)
_IMMUTABLE = (str, bytes, tuple, frozenset, np.dtype, type, ModuleType, FunctionType, BuiltinFunctionType, CodeType)
_STATELESS = (type(threading.Lock()), type(threading.RLock()), io.IOBase)  # A new one serves as well.


class Group(NamedTuple):
    variables: list[Variable]
    pickled: bytes  # A list of their values.


@dataclass(frozen=True)
class Snapshot:
    """All that one run needs of the caller's code."""

    files: dict[str, str]  # By module.
    groups: list[Group]  # The policy's is the last.
    uncopyable: dict[Variable, str]  # Each with the name of its type.
    policy_modules: list[str]  # Those whose classes and functions the policy's pickle names.


@dataclass
class _Members:
    """A group while it is being formed."""

    values: dict[Variable, Any]
    mutables: dict[int, Any]  # By id.

    @cached_property
    def group(self) -> Group:
        return Group(list(self.values), pickling.pack(list(self.values.values())))


class UserModules:
    """In the caller: the imported modules that are not installed libraries, and those of these packages."""

    def __init__(self, packages: Collection[str]) -> None:
        self._files: dict[str, str] = {}
        self._groups: list[_Members] = []
        self._uncopyable: dict[Variable, str] = {}
        modules = {name: module for name, module in list(sys.modules.items()) if type(module) is ModuleType}
        is_users = {name: plugins.is_users(name, packages) for name in modules}
        # An object of a library, such as `dataclasses.MISSING`, is not the user's to copy, so it joins no groups.
        libraries = [module for name, module in modules.items() if not is_users[name] and name != "builtins"]
        self._of_libraries = {id(value) for module in libraries for value in list(vars(module).values())}
        for name, module in modules.items():
            file = vars(module).get("__file__")
            is_main = name in ("__main__", "__mp_main__")  # It is never imported again, so the policy's pickle has it.
            if isinstance(file, str) and file.endswith(".py") and is_users[name] and not is_main:
                self._files[name] = str(Path(file).absolute())
                for variable, value in _variables(module, module, (name,), {}):
                    try:
                        self._groups = _joined(self._groups, self._members(variable, value))
                    except Exception:
                        self._uncopyable[variable] = type(value).__name__

    def snapshot(self, policy: Any, *, run_anew: Collection[Path]) -> Snapshot:
        """The modules of the files in `run_anew` stay as their import makes them."""
        files = {name: file for name, file in self._files.items() if Path(file) not in run_anew}
        groups = _joined(self._groups, self._members(_POLICY, policy))
        named = {part.__module__ for part in pickling.parts_of(policy) if isinstance(part, type | FunctionType)}
        return Snapshot(
            files=files,
            groups=[members.group for members in groups],
            uncopyable=self._uncopyable,
            policy_modules=[name for name in files if name in named],
        )

    def _members(self, variable: Variable, value: Any) -> _Members:
        parts = pickling.parts_of(value, leaving_out=self._of_libraries)
        return _Members({variable: value}, {id(part): part for part in parts if not isinstance(part, _IMMUTABLE)})


def _joined(groups: list[_Members], new: _Members) -> list[_Members]:
    """These groups with a new one at the end, which takes in each group that shares an object with it."""
    if not new.mutables:
        return [*groups, new]
    apart = []
    for members in groups:
        if members.mutables.keys().isdisjoint(new.mutables.keys()):
            apart.append(members)
        else:
            new = _Members(members.values | new.values, members.mutables | new.mutables)
    return [*apart, new]


def _variables(
    module: ModuleType, owner: Any, at: Variable, owners: dict[Variable, Any]
) -> Iterator[tuple[Variable, Any]]:
    """Each with its value. `owners` gets the module, and each class and function that is defined in it."""
    owners[at] = owner
    if type(owner) is FunctionType:
        yield from (((*at, name), getattr(owner, name)) for name in ("__code__", "__defaults__", "__kwdefaults__"))
    for name, value in list(vars(owner).items()):
        inner = value.fget if type(value) is property else value
        if type(value) in (classmethod, staticmethod):
            inner = value.__func__
        if _is_defined_at(inner, module, (*at, name)):
            yield from _variables(module, inner, (*at, name), owners)
        elif not (name.startswith("__") and name.endswith("__")) and name != "_abc_impl":
            yield (*at, name), value


def _is_defined_at(value: Any, module: ModuleType, variable: Variable) -> bool:
    if type(value) is FunctionType:
        is_own = value.__globals__ is vars(module)
    else:
        is_own = issubclass(type(value), type) and value.__module__ == module.__name__
    return is_own and value.__qualname__ == ".".join(variable[1:])


class Importer:
    """In a run's interpreter: an import hook for the modules of a snapshot. It touches no other module."""

    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot = snapshot
        self._loaded: dict[int, dict[Variable, Any]] = {}  # By the id of each group.
        self._depth = 0
        self._waiting: list[ModuleType] = []

    def policy(self) -> Any:
        """The value that was given to `snapshot`."""
        for name in self._snapshot.policy_modules:  # First, since unpickling may run code that reads their variables.
            import_module(name)
        return self._values_of(self._snapshot.groups[-1])[_POLICY]

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name not in self._snapshot.files:
            return None
        file = self._snapshot.files[name]
        if not Path(file).is_file():  # As on another machine.
            found = (each.find_spec(name, path) for each in sys.meta_path if not isinstance(each, Importer))
            spec = next(filter(None, found), None)
            if spec is None or spec.origin is None:
                return None
            file = spec.origin
        importer = self

        class Loader(SourceFileLoader):
            def exec_module(self, module: ModuleType) -> None:
                with importer._updating_afterwards():
                    super().exec_module(module)
                    importer._waiting.append(module)

        return spec_from_file_location(name, file, loader=Loader(name, file))

    @contextmanager
    def _updating_afterwards(self) -> Iterator[None]:
        """Modules wait until no import or unpickling is half done, since a value may need any module or group."""
        self._depth += 1
        try:
            yield
        finally:
            self._depth -= 1
        while self._waiting and not self._depth:
            self._update(self._waiting.pop(0))

    def _values_of(self, group: Group) -> dict[Variable, Any]:
        if id(group) not in self._loaded:
            with self._updating_afterwards():
                self._loaded[id(group)] = dict(zip(group.variables, pickle.loads(group.pickled), strict=True))
        return self._loaded[id(group)]

    def _update(self, module: ModuleType) -> None:
        owners: dict[Variable, Any] = {}
        fresh = dict(_variables(module, module, (module.__name__,), owners))
        for variable, kind in self._snapshot.uncopyable.items():
            if variable[0] == module.__name__:
                _check_uncopyable(variable, kind, fresh.get(variable))
        for group in self._snapshot.groups:
            own = [variable for variable in group.variables if variable[0] == module.__name__]
            if not own or _is_unchanged(group, fresh):
                continue
            for variable in own:
                try:
                    setattr(owners[variable[:-1]], variable[-1], self._values_of(group)[variable])
                except Exception as error:
                    raise InputError(
                        f"{'.'.join(variable)} cannot be set in a run as it stands in your program ({error!r}); if its "
                        "file has changed since it was imported, import it again"
                    ) from None


def _is_unchanged(group: Group, fresh: dict[Variable, Any]) -> bool:
    """Such a group is left alone, because libraries and closures may hold its objects too."""
    if not all(variable in fresh for variable in group.variables):
        return False
    return pickling.try_to_pack([fresh[variable] for variable in group.variables]) == group.pickled


def _check_uncopyable(variable: Variable, kind: str, fresh: Any) -> None:
    name, module = ".".join(variable), variable[0]
    if type(fresh).__name__ != kind or pickling.try_to_pack(fresh) is not None:
        raise InputError(
            f"{name} holds a {kind} that cannot be copied for each run, and importing {module} does not make it; "
            "let the policy's constructor make it"
        )
    if not isinstance(fresh, _STATELESS) and not hasattr(type(fresh), "__get__"):
        warn(f"{name} cannot be copied, so each run has it as importing {module} makes it")
