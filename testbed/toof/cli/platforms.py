"""What differs on Windows and under narrow encodings."""

import io
import os
import sys
from importlib import import_module

from toof_shared.errors import ToofError


def need_posix(command: str) -> None:
    """The services need file locks, signals and process groups."""
    try:
        import_module("fcntl")
    except ImportError:
        raise ToofError(
            f"`toof {command}` needs Linux or macOS. On Windows, use `docker compose up`, or run it in WSL; "
            "`simulate`, `compare` and the commands that talk to a running testbed work here as they are"
        ) from None


def widen_output() -> None:
    """A file or a pipe gets UTF-8, unless PYTHONIOENCODING is set. Characters that an encoding lacks are escaped."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            is_chosen = stream.isatty() or os.environ.get("PYTHONIOENCODING")
            stream.reconfigure(encoding=stream.encoding if is_chosen else "utf-8", errors="backslashreplace")
