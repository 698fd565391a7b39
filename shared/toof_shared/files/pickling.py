"""Pickles that another process can read, though they hold a notebook's classes or those of a user's file."""

import hashlib
import io
import re
import sys
import warnings
from collections.abc import Container
from operator import attrgetter
from typing import Any

import cloudpickle

from toof_shared.files import plugins

_CLASS_ID = re.compile(rb"\x8c\x20([0-9a-f]{32})")
_GENERATOR_OF = attrgetter("random.__self__")


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def __init__(self, leaving_out: Container[int] = ()) -> None:
        for module in plugins.file_modules():
            cloudpickle.register_pickle_by_value(module)
        self.output = io.BytesIO()
        self._leaving_out = leaving_out
        modules = [sys.modules[name] for name in ("random", "numpy.random") if name in sys.modules]
        self._generators = {id(_GENERATOR_OF(module)): module for module in modules}
        super().__init__(self.output)

    def reducer_override(self, value: Any) -> Any:
        if id(value) in self._leaving_out and not callable(value):
            return int, ()
        # After `from random import choice`, a copy of the global generator would escape the run's seed.
        if id(value) in self._generators:
            return _GENERATOR_OF, (self._generators[id(value)],)
        return super().reducer_override(value)


def pack(value: Any) -> bytes:
    pickler = _Pickler()
    pickler.dump(value)
    return pickler.output.getvalue()


def try_to_pack(value: Any) -> bytes | None:
    """For looking at a value that the user has not asked to have pickled. None if it cannot be pickled."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return pack(value)
    except Exception:
        return None


def parts_of(value: Any, *, leaving_out: Container[int] = ()) -> list[Any]:
    """The objects in a value's pickle, but not those with these ids. Raises if the value cannot be pickled."""
    pickler = _Pickler(leaving_out)
    with warnings.catch_warnings(action="ignore"):
        pickler.dump(value)
    return [part for _, part in pickler.memo.copy().values() if id(part) not in leaving_out]


def digest(pickled: bytes) -> str:
    """It is the same in each process. So it leaves out the random id that cloudpickle gives to each class."""
    class_ids = cloudpickle.cloudpickle._DYNAMIC_CLASS_TRACKER_BY_ID
    without_ids = _CLASS_ID.sub(lambda found: b"" if found[1].decode() in class_ids else found[0], pickled)
    return hashlib.sha256(without_ids).hexdigest()
