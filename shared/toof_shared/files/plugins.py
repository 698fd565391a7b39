"""Loads a user's code, named as `file.py:name` or `module:name`. Never called with text from the network."""

import importlib
import sys
import traceback
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

from toof_shared.errors import InputError, suggest


def load(reference: str) -> Any:
    where, _, name = reference.rpartition(":")
    if not where or not name.isidentifier():
        raise InputError(f"{reference}: expected file.py:Name or module:Name")
    if where.endswith(".py") and not Path(where).is_file():
        raise InputError(f"{reference}: there is no file {where}")
    try:
        module = _load_file(Path(where).resolve()) if where.endswith(".py") else _load_module(where)
    except (Exception, SystemExit) as error:
        raise InputError(f"{reference}: cannot load it: {describe_error(error)}") from None
    if not callable(getattr(module, name, None)):
        own = [key for key, value in vars(module).items() if getattr(value, "__module__", "") == module.__name__]
        raise InputError(f"{reference}: {where} defines no {name}; {suggest(name, own)}")
    return getattr(module, name)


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


def _load_module(name: str) -> ModuleType:
    if "" not in sys.path:
        sys.path.append("")  # A console script, unlike `python`, does not look in the working directory.
    return importlib.import_module(name)


def _load_file(path: Path) -> ModuleType:
    return _load_version(path, path.read_bytes())


@cache
def _load_version(path: Path, source: bytes) -> ModuleType:
    """Keyed on the text, so that a notebook sees an edited file."""
    module = ModuleType(f"toof_user_{path.stem}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))  # For the files beside it.
    exec(compile(source, path, "exec"), vars(module))
    return module
