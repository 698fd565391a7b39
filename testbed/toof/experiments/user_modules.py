"""The user's modules as they stand in the calling program, and the same again in a run's new interpreter.

A run imports a module from its file as usual. Then each *place* in it is set against the caller's copy: a variable, an
attribute of one of its classes, or the code and defaults of one of its functions. A place that differs gets the
caller's value. The others are left alone, so objects that were made together on import still refer to each other.
"""

import io
import pickle
import sys
import threading
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from importlib.machinery import ModuleSpec, SourceFileLoader
from importlib.util import spec_from_file_location
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

from toof_shared.errors import InputError, warn
from toof_shared.files import plugins

Place = tuple[str, ...]  # The attributes that lead to it from the module.

_STATELESS = (type(threading.Lock()), type(threading.RLock()), io.IOBase)  # A new one serves as well.


@dataclass(frozen=True)
class _Value:
    pickled: bytes | None  # None if it cannot be.
    kind: str


@dataclass
class Snapshot:
    files: dict[str, str] = field(default_factory=dict)  # By module.
    places: dict[str, dict[Place, int]] = field(default_factory=dict)  # Likewise, each with the id of its value.
    values: dict[int, _Value] = field(default_factory=dict)  # By id, so that two names for one object stay that.

    def without(self, files: Collection[Path]) -> "Snapshot":
        return replace(self, files={name: file for name, file in self.files.items() if Path(file) not in files})


def take_snapshot(packages: Collection[str]) -> Snapshot:
    """Of the imported modules that are not installed libraries, and those of these packages."""
    snapshot = Snapshot()
    for name, module in list(sys.modules.items()):
        file = vars(module).get("__file__") if type(module) is ModuleType else None
        if isinstance(file, str) and file.endswith(".py") and _is_wanted(name, packages):
            snapshot.files[name], snapshot.places[name] = str(Path(file).absolute()), {}
            for place, value in _places(module, module, {}):
                snapshot.places[name][place] = id(value)
                if id(value) not in snapshot.values:
                    snapshot.values[id(value)] = _packed(value)
    return snapshot


def _is_wanted(name: str, packages: Collection[str]) -> bool:
    """The main program is never imported again. What a run needs of it comes pickled."""
    return name not in ("__main__", "__mp_main__") and plugins.is_users(name, packages)


def _places(module: ModuleType, owner: Any, owners: dict[Place, Any], at: Place = ()) -> Iterator[tuple[Place, Any]]:
    """Each with its value. `owners` gets the module, and each class and function that is defined in it."""
    owners[at] = owner
    if type(owner) is FunctionType:
        yield from (((*at, name), getattr(owner, name)) for name in ("__code__", "__defaults__", "__kwdefaults__"))
    for name, value in list(vars(owner).items()):
        place, inner = (*at, name), value
        if type(value) in (classmethod, staticmethod, property):
            inner = value.fget if type(value) is property else value.__func__
        if _is_defined_at(inner, module, place):
            yield from _places(module, inner, owners, place)
        elif not (name.startswith("__") and name.endswith("__")) and name != "_abc_impl":
            yield place, value


def _is_defined_at(value: Any, module: ModuleType, place: Place) -> bool:
    if type(value) is FunctionType:
        is_own = value.__globals__ is vars(module)
    else:
        is_own = issubclass(type(value), type) and value.__module__ == module.__name__
    return is_own and value.__qualname__ == ".".join(place)


def _packed(value: Any) -> _Value:
    return _Value(plugins.try_to_pack(value), type(value).__name__)


class Importer:
    """In a run's interpreter, it imports the modules of a snapshot. Others are never touched."""

    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot = snapshot
        self._objects: dict[int, Any] = {}  # What stands here for each of the caller's.
        self._running = 0
        self._waiting: list[ModuleType] = []  # They wait until no import is half done, as a value may need any.

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name not in self._snapshot.files:
            return None
        file = self._snapshot.files[name]
        if not Path(file).is_file():  # As on another machine.
            found = (each.find_spec(name, path) for each in sys.meta_path if each is not self)
            spec = next(filter(None, found), None)
            if spec is None or spec.origin is None:
                return None
            file = spec.origin
        importer = self

        class Loader(SourceFileLoader):
            def exec_module(self, module: ModuleType) -> None:
                importer._running += 1
                try:
                    super().exec_module(module)
                finally:
                    importer._running -= 1
                importer._waiting.append(module)
                while importer._waiting and not importer._running:
                    importer._bring_up_to_date(importer._waiting.pop(0))

        return spec_from_file_location(name, file, loader=Loader(name, file))

    def _bring_up_to_date(self, module: ModuleType) -> None:
        owners: dict[Place, Any] = {}
        fresh = dict(_places(module, module, owners))
        for place, key in self._snapshot.places[module.__name__].items():
            wanted, name = self._snapshot.values[key], ".".join([module.__name__, *place])
            if place in fresh and _packed(fresh[place]) == wanted:
                self._objects.setdefault(key, fresh[place])
                if wanted.pickled is None and not _is_stateless(fresh[place]):
                    warn(f"{name} cannot be copied, so each run has it as importing {module.__name__} makes it")
            elif wanted.pickled is None:
                raise InputError(
                    f"{name} holds a {wanted.kind} that cannot be copied for each run, and importing "
                    f"{module.__name__} does not make it; let the policy's constructor make it"
                )
            else:
                try:
                    if key not in self._objects:
                        self._objects[key] = pickle.loads(wanted.pickled)
                    setattr(owners[place[:-1]], place[-1], self._objects[key])
                except Exception as error:
                    raise InputError(
                        f"{name} cannot be set in a run as it stands in your program ({error!r}); if its file has "
                        "changed since it was imported, import it again"
                    ) from None


def _is_stateless(value: Any) -> bool:
    return isinstance(value, _STATELESS) or hasattr(type(value), "__get__")
