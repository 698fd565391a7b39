"""The libraries that read binary files. Each is loaded only for such a file."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

from toof_shared.errors import InputError


@contextmanager
def reading(path: Path, what: str, library: str) -> Iterator[Any]:
    """Gives the library, and turns whatever it raises into a message about the file."""
    try:
        module = import_module(library)
    except ImportError:
        needed = library.partition(".")[0]
        raise InputError(
            f"{path}: {what} needs toof's extra `tables`: pip install {needed}, or for containers set "
            f"TOOF_PACKAGES={needed} and build them again; or save it as CSV"
        ) from None
    try:
        yield module
    except InputError:
        raise
    except Exception as error:  # Each library has errors of its own.
        raise InputError(f"{path}: {what} that cannot be read: {error}") from None
