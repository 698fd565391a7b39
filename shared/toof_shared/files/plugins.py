"""Loads a user's code, named as `file.py:name` or `module:name`. Never called with text from the network."""

import importlib
import os
import sys
import sysconfig
import traceback
from collections.abc import Collection, Iterable
from pathlib import Path
from types import ModuleType
from typing import Any

from toof_shared.errors import InputError, suggest

OUR_PACKAGES = ("toof", "toof_shared", "toof_helper", "toof_task", "toof_monitor", "toof_broker")

# What a reference stands for where it cannot be imported, as a notebook's `__main__:judge` in a worker.
provided: dict[str, Any] = {}
# Each file that has been run: its module, and the files that it was made from with what they held.
_files: dict[Path, tuple[ModuleType, dict[Path, bytes]]] = {}


def load(reference: str, *, fresh: bool = False) -> Any:
    """A file is run again if it or a file beside it that it imports has changed, and always with `fresh`."""
    if reference in provided:
        return provided[reference]
    where, _, name = reference.rpartition(":")
    if not where or not name.isidentifier():
        raise InputError(f"{reference}: expected file.py:Name or module:Name")
    if where.endswith(".py") and not Path(where).is_file():
        raise InputError(f"{reference}: there is no file {where}")
    try:
        module = _load_file(Path(where).resolve(), fresh) if where.endswith(".py") else _load_module(where)
    except (Exception, SystemExit) as error:
        raise InputError(f"{reference}: cannot load it: {describe_error(error)}") from None
    found = getattr(module, name, None)
    if not (callable(found) or hasattr(found, "choose")):  # A policy may be an instance.
        own = [key for key, value in vars(module).items() if getattr(value, "__module__", "") == module.__name__]
        raise InputError(f"{reference}: {where} defines no {name}; {suggest(name, own)}")
    return found


def file_modules() -> list[ModuleType]:
    """The modules that were made by running a user's file. No other process can import them."""
    return [module for module, _ in _files.values() if sys.modules.get(module.__name__) is module]


def is_users(module: str, packages: Collection[str] = ()) -> bool:
    """Whether a module is not toof's, Python's or an installed library's. These `packages` count though installed."""
    package = module.partition(".")[0]
    file = getattr(sys.modules.get(module), "__dict__", {}).get("__file__")
    if package in OUR_PACKAGES or not isinstance(file, str):
        return package not in OUR_PACKAGES and package not in sys.stdlib_module_names
    if {"site-packages", "dist-packages"} & set(Path(file).parts):
        return package in packages
    return not Path(file).is_relative_to(sysconfig.get_path("stdlib"))


def imported_anew(references: Iterable[str]) -> set[Path]:
    """The neighbouring files that these files imported when they were loaded. Each run imports them anew."""
    paths = {Path(reference.rpartition(":")[0]).resolve() for reference in references}
    return {file for path in paths & _files.keys() for file in _files[path][1] if file != path}


def relative_to(reference: str, folder: Path) -> str:
    """The same reference, with a file's path made to hold from any working directory."""
    where, _, name = reference.rpartition(":")
    return f"{(folder / where).resolve()}:{name}" if where.endswith(".py") else reference


def describe_error(error: BaseException) -> str:
    """The exception and the user's line that led to it."""
    frames = traceback.extract_tb(error.__traceback__)[1:]
    own = [f for f in frames if not f.filename.startswith(("<", sys.prefix, sys.base_prefix, __file__))]
    place = f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""
    return f"{type(error).__name__}: {error}{place}"


def place_of(function: Any) -> str:
    """Where a function is defined, as `describe_error` shows it. Empty if that is not known."""
    code = getattr(getattr(function, "func", function), "__code__", None)
    return f" ({Path(code.co_filename).name}, line {code.co_firstlineno})" if code else ""


def _load_module(name: str) -> ModuleType:
    if "" not in sys.path:
        sys.path.append("")  # A console script, unlike `python`, does not look in the working directory.
    return importlib.import_module(name)


def files_of(references: Iterable[str]) -> list[Path]:
    """The files that references such as `mine.py:Policy` name. A reference to a module names no file."""
    sources = [reference.rpartition(":")[0] for reference in references]
    return [Path(source) for source in sources if source.endswith(".py")]


def _load_file(path: Path, fresh: bool) -> ModuleType:
    if path in _files:
        module, texts = _files[path]
        if not fresh and all(each.is_file() and each.read_bytes() == text for each, text in texts.items()):
            return module
        if len(texts) > 1:  # It imported files beside it, which are to be read again too.
            for name, file in _modules_beside(path, sys.modules).items():
                if file in texts:
                    del sys.modules[name]
    module, texts = ModuleType(f"toof_user_{path.stem}"), {path: path.read_bytes()}
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))  # For the files beside it.
    before = set(sys.modules)
    exec(compile(texts[path], path, "exec"), vars(module))
    for file in _modules_beside(path, sys.modules.keys() - before).values():
        texts[file] = file.read_bytes()
    _files[path] = module, texts
    return module


def _modules_beside(path: Path, names: Iterable[str]) -> dict[str, Path]:
    """Of these modules, the source of each that was imported from this file's folder."""
    files = {name: getattr(sys.modules[name], "__dict__", {}).get("__file__") for name in list(names)}
    folder = str(path.parent)
    return {
        name: Path(file)
        for name, file in files.items()
        if isinstance(file, str)
        and file.removesuffix(".py").removesuffix(f"{os.sep}__init__") == os.path.join(folder, *name.split("."))
    }
