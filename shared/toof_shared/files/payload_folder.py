"""The files of a `workload.payloads` folder."""

import os
from pathlib import Path

from toof_shared.errors import InputError
from toof_shared.files.text import read_bytes
from toof_shared.limits import MAX_PAYLOAD_BYTES, MAX_PAYLOAD_FILES, MAX_PAYLOAD_FOLDER_BYTES


def list_files(folder: str) -> dict[Path, int]:
    """Each file and its size, in the order of their paths. Subfolders count, and names that begin with a dot do not."""
    if not os.path.isdir(folder):
        raise InputError(f"{folder}: " + ("expected a folder" if os.path.exists(folder) else "there is no such folder"))
    sizes: dict[Path, int] = {}
    for parent, subfolders, names in os.walk(folder, onerror=_refuse):
        subfolders[:] = [name for name in subfolders if not name.startswith(".")]
        for path in (Path(parent, name) for name in names if not name.startswith(".")):
            sizes[path] = _size_of(path)
        if len(sizes) > MAX_PAYLOAD_FILES:
            raise InputError(f"{folder}: the folder has more than the limit of {MAX_PAYLOAD_FILES:,} files")
    if not sizes:
        raise InputError(f"{folder}: the folder has no files")
    if sum(sizes.values()) > MAX_PAYLOAD_FOLDER_BYTES:
        raise InputError(f"{folder}: the files are over the limit of {MAX_PAYLOAD_FOLDER_BYTES >> 30} GiB in all")
    return {path: sizes[path] for path in sorted(sizes, key=Path.as_posix)}


def read_files(folder: str) -> list[bytes]:
    """The files' contents, in the order of `list_files`."""
    return [read_bytes(path, MAX_PAYLOAD_BYTES) for path in list_files(folder)]


def _size_of(path: Path) -> int:
    if not (path.is_file() and os.access(path, os.R_OK)):
        raise InputError(f"{path}: not a file that can be read")
    size = path.stat().st_size
    if size > MAX_PAYLOAD_BYTES:
        raise InputError(f"{path}: it has {size:,} bytes, and the limit of a payload is {MAX_PAYLOAD_BYTES >> 20} MiB")
    return size


def _refuse(error: OSError) -> None:
    raise InputError(f"{error.filename}: cannot read it: {error.strerror}")
