"""Reads a trace file's bytes within the size limit, and loads the library that a binary format needs."""

import gzip
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

from toof_shared.errors import InputError
from toof_shared.limits import MAX_TRACE_BYTES

_GZIP = b"\x1f\x8b"


def blocks_of(path: Path, block_bytes: int = 1 << 20) -> Iterator[bytes]:
    """The file's bytes, unpacked if it is gzip. Raises once they exceed the limit."""
    size = 0
    try:
        with path.open("rb") as file:
            is_packed = file.peek(len(_GZIP)).startswith(_GZIP)
            stream = gzip.GzipFile(fileobj=file) if is_packed else file
            while block := stream.read(block_bytes):
                size += len(block)
                check_size(path, size, "unpacked, it is " if is_packed else "")
                yield block
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"{path}: a damaged gzip file: {error}") from None
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror}") from None


def unpacked_size(path: Path) -> int:
    """Raises if it is over the limit. That takes a second or two, whereas parsing so much could take a minute."""
    return sum(map(len, blocks_of(path)))


def check_size(path: Path, size: int, what: str) -> None:
    """`what` comes before the words "larger than" in the message."""
    if size > MAX_TRACE_BYTES:
        raise InputError(f"{path}: {what}larger than the limit of {MAX_TRACE_BYTES >> 20} MiB")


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
