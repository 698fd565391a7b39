"""Detects a file's format by its first bytes, and opens its table."""

import re
from collections.abc import Callable, Iterable
from functools import lru_cache
from itertools import chain
from pathlib import Path

from toof_shared.errors import InputError
from toof_shared.files.text import decode
from toof_shared.files.traces.binary import blocks_of, unpacked_size
from toof_shared.files.traces.delimited import TextFile
from toof_shared.files.traces.json_table import json_table
from toof_shared.files.traces.npy import open_npy
from toof_shared.files.traces.parquet import parquet_table
from toof_shared.files.traces.request import Hints, Source
from toof_shared.files.traces.table import Table
from toof_shared.files.traces.text_rows import first_line
from toof_shared.files.traces.workbook import Sheet
from toof_shared.files.traces.xml_table import is_xml, xml_table

Version = tuple[int, int]  # Of a file: when it was changed, and its size.

_AS_CSV, _UNPACK = "save its table as CSV", "unpack it, or use gzip"
_NOT_READ = {
    b"MATLAB ": "a MATLAB file; write the variable out with writematrix, or with SciPy's loadmat and NumPy's save",
    b"\x89HDF": f"an HDF5 file; {_AS_CSV}",
    b"CDF\x01": f"a NetCDF file; {_AS_CSV}",
    b"\xd0\xcf\x11\xe0": "an old Excel workbook; save it as .xlsx or CSV",
    b"SQLite format": f"an SQLite database; {_AS_CSV}",
    b"ARROW1": "an Arrow or Feather file; save its table as Parquet or CSV",
    b"\x80\x04\x95": f"a Python pickle; {_AS_CSV}",
    b"\x80\x05\x95": f"a Python pickle; {_AS_CSV}",
    b"\xd4\xc3\xb2\xa1": "a packet capture; list its fields with tshark -T fields",
    b"\x0a\x0d\x0d\x0a": "a packet capture; list its fields with tshark -T fields",
    b"%PDF-": f"a PDF; {_AS_CSV}",
    b"BZh91AY": f"a bzip2 file; {_UNPACK}",
    b"\xfd7zXZ": f"an xz file; {_UNPACK}",
    b"\x28\xb5\x2f\xfd": f"a Zstandard file; {_UNPACK}",
    b"7z\xbc\xaf": f"a 7-Zip archive; {_UNPACK}",
    b"Rar!\x1a": f"a RAR archive; {_UNPACK}",
}
_JSON = re.compile(r'\{\s*(["}]|$)|\[\s*([{\[]|$)|\[[^][]*,[^][]*\]\s*$')
_IPERF = re.compile(r"^\[ *ID\] Interval", re.MULTILINE)
_NS2 = re.compile(r"^ *\$(node_\(\d+\) set [XYZ]_|ns_ at \S+ \"\$node_)", re.MULTILINE)
_CONVERT = "make a CSV file of it with TOOF's examples/movements_to_csv.py"
_NPY, _PARQUET, _WORKBOOK = b"\x93NUMPY", b"PAR1", b"PK\x03\x04"


def version_of(path: Path) -> Version:
    try:
        status = path.stat()
    except (OSError, ValueError) as error:
        if "*" in path.name:
            raise InputError(f"{path}: a pattern of files is read only as a position with `each: file`") from None
        raise InputError(f"{path}: cannot read it: {getattr(error, 'strerror', error)}") from None
    return status.st_mtime_ns, status.st_size


def open_table(source: Source, hints: Hints) -> Table:
    """The latest few files are kept, so each is parsed once however many nodes it drives."""
    return _open(source, version_of(source.path))(hints)


def position_keys(source: Source) -> dict[str, str]:
    """The columns of times and coordinates, in a format that fixes them."""
    version_of(source.path)
    return open_table(source, Hints()).position_keys if is_xml(next(blocks_of(source.path, 1000), b"")) else {}


def libraries_for(paths: Iterable[Path]) -> list[str]:
    """The libraries of the extra `tables` that these files need."""
    marks = {next(blocks_of(path, 1000), b"")[:4] for path in set(paths)}
    return [library for mark, library in ((_WORKBOOK, "openpyxl"), (_PARQUET, "pyarrow")) if mark in marks]


def forget_tables() -> None:
    """Frees the cached tables. The traces that were read from them are kept."""
    _open.cache_clear()


@lru_cache(maxsize=8)
def _open(source: Source, _version: Version) -> Callable[[Hints], Table]:
    path, blocks = source.path, blocks_of(source.path)
    start = next(blocks, b"")
    blocks = chain([start], blocks)
    if start.startswith(_WORKBOOK):
        return Sheet(source, b"".join(blocks)).table
    if source.sheet is not None:
        raise InputError(f"{path}: `sheet` is for an Excel workbook, which this is not")
    _refuse_other_binaries(path, start)
    if source.skip and (start.startswith((_NPY, _PARQUET)) or is_xml(start)):
        raise InputError(f"{path}: `skip` is for a text file or a sheet; choose rows with `where` or `from`")
    if start.startswith(_NPY):
        return open_npy(path, b"".join(blocks))
    if start.startswith(_PARQUET):
        table = parquet_table(path, b"".join(blocks))
    elif is_xml(start):
        unpacked_size(path)  # The other formats are read whole before they are parsed.
        table = xml_table(path, blocks)
    else:
        text, encoding = _as_text(source, blocks)
        if not _JSON.match(first_line(text)):
            return TextFile(source, text, encoding, read_again=lambda: _as_text(source, blocks_of(path))[0]).table
        table = json_table(path, text, encoding)
    return lambda _: table


def _refuse_other_binaries(path: Path, start: bytes) -> None:
    for mark, what in _NOT_READ.items():
        if start.startswith(mark):
            raise InputError(f"{path}: this is {what}")
    if start[257:262] == b"ustar":
        raise InputError(f"{path}: this is a tar archive; {_UNPACK}")


def _as_text(source: Source, blocks: Iterable[bytes]) -> tuple[str, str]:
    """The text and its encoding. Skipped lines are left empty, so that the other lines keep their numbers."""
    path = source.path
    text, encoding = decode(b"".join(blocks), path)
    if source.skip:
        *skipped, rest = f"{text}\n".split("\n", source.skip)
        text = "\n" * len(skipped) + rest
    if not first_line(text):
        after = f" after the {source.skip} of `skip`" if source.skip else ""
        raise InputError(f"{path}: the file has no rows{after}")
    if _IPERF.search(text[:2000]):
        raise InputError(
            f"{path}: this is iperf's text report, whose units change from line to line; run iperf3 --json"
        )
    if _NS2.search(text[:100_000]):
        raise InputError(f"{path}: this is an ns-2 movement script; {_CONVERT}")
    if _is_bonnmotion(path, text):
        raise InputError(f"{path}: this is BonnMotion's list of movements, with a line for each node; {_CONVERT}")
    return text, encoding


def _is_bonnmotion(path: Path, text: str) -> bool:
    """Detected by the file's name, or by lines of different lengths that repeat time, x and y from time 0."""
    rows = [line.split() for line in text[:100_000].split("\n")[:-1] if line]
    are_triples = all(len(row) % 3 == 0 and row[:1] == ["0.0"] for row in rows)
    return ".movements" in path.suffixes[-2:] or (are_triples and len(set(map(len, rows))) > 1)
