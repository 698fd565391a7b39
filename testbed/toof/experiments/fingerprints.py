"""What lay behind a run: the code that it imported and the files and variables that it read.

A finished run is reused only while every one of them is as it was.
"""

import hashlib
import os
import sys
import sysconfig
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from toof_shared.errors import ToofError

# The digest of each thing, by name: a path, $VARIABLE, or the installation. None where we cannot tell.
Depends = dict[str, str] | None

THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")

_INSTALLATION = "installation"
_PACKAGES = ("toof", "toof_shared", "toof_helper", "toof_task", "toof_monitor")
_LIBRARIES = tuple({sysconfig.get_path(name) + os.sep for name in ("stdlib", "platstdlib", "purelib", "platlib")})
_SYSTEM = ("/proc/", "/sys/", "/dev/")
_UNKNOWABLE = ("subprocess.Popen", "os.system", "os.posix_spawn", "socket.connect")


def toof_digest() -> str:
    """Of our own source as it is on disk now."""
    files = [path for folder in _package_folders() for path in sorted(Path(folder).rglob("*.py"))]
    return _hash(b"".join(path.read_bytes() for path in files))


def digest_of(name: str) -> str:
    """Of a thing as it is now."""
    if name == _INSTALLATION:
        installed = {each.name for folder in sys.path for each in Path(folder).glob("*.dist-info")}
        return _hash(repr((sys.version, sorted(installed))).encode())
    if name.startswith("$"):
        return _hash(repr(os.environ.get(name[1:])).encode())
    try:
        if os.path.isdir(name):
            return _hash(repr(sorted(os.listdir(name))).encode())
        if not os.path.isfile(name):
            return "missing"
        with open(name, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return "unreadable"


class Watch:
    """One for a process, and it forgets nothing: what one run has read, a later one may have from a cache."""

    def __init__(self) -> None:
        self._began_ns = time.time_ns()
        _package_folders()  # Now, since looking for them inside the hook would set it off again.
        self._read: set[str] = set()
        self._is_on = self._is_hooked = self._is_blind = False
        self._imported: dict[str, tuple[object, int]] = {}  # Each module of the user's, and its file's age then.
        self._digest = cache(lambda name, _changed_ns: digest_of(name))

    @contextmanager
    def on(self) -> Iterator[None]:
        """Notes what is read meanwhile."""
        read, plain = self._read, type(os.environ)

        class Noting(plain):  # type: ignore[misc, valid-type]
            def __getitem__(self, key: str) -> str:
                read.add(f"${key}")
                return str(super().__getitem__(key))

        if not self._is_hooked:  # A hook cannot be removed.
            self._is_hooked = True
            sys.addaudithook(self._audit)
        self._is_on, os.environ.__class__ = True, Noting
        try:
            yield
        finally:
            self._is_on, os.environ.__class__ = False, plain

    def depends(self, *, on_user_code: bool) -> Depends:
        """All that the runs so far have depended on."""
        found = {_INSTALLATION: self._digest(_INSTALLATION, 0)}
        if not on_user_code:
            return found
        for name in sorted({*self._user_modules(), *self._read} - {f"${name}" for name in THREAD_LIMITS}):
            changed_ns = _changed_ns(name)
            if self._is_blind or (changed_ns >= self._began_ns and not os.path.isdir(name)):
                return None  # It may have read it before the change, or after.
            found[name] = self._digest(name, changed_ns)
        return found

    def _user_modules(self) -> Iterator[str]:
        for module in list(sys.modules.values()):
            file = getattr(module, "__dict__", {}).get("__file__")
            if isinstance(file, str) and _is_users(file := os.path.abspath(file)):
                known, changed_ns = self._imported.get(file, (None, 0))
                if known is module and changed_ns != _changed_ns(file):
                    raise ToofError(f"{file} has changed since a worker imported it; start again with new workers")
                self._imported[file] = module, _changed_ns(file)
                yield file

    def _audit(self, event: str, arguments: tuple[Any, ...]) -> None:
        if not self._is_on:
            return
        if event in _UNKNOWABLE:
            self._is_blind = True
        elif event in ("open", "os.listdir", "os.scandir", "sqlite3.connect") and not isinstance(arguments[0], int):
            only_writes = event == "open" and arguments[2] & os.O_WRONLY
            imports = "importlib" in sys._getframe(1).f_code.co_filename  # Modules are looked at afterwards.
            if not (only_writes or imports) and _is_users(path := os.path.abspath(os.fsdecode(arguments[0] or "."))):
                self._read.add(path)


@cache
def _package_folders() -> tuple[str, ...]:
    return tuple(
        os.path.dirname(spec.origin) + os.sep for name in _PACKAGES if (spec := find_spec(name)) and spec.origin
    )


def _is_users(path: str) -> bool:
    return not path.startswith((*_LIBRARIES, *_SYSTEM, *_package_folders()))


def _changed_ns(name: str) -> int:
    try:
        return os.stat(name).st_mtime_ns
    except OSError:
        return 0


def _hash(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()
