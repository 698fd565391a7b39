"""Tells a file's format by its first bytes, and opens its table."""

import gzip
import io
import re
import zlib
from pathlib import Path

from toof_shared.errors import InputError
from toof_shared.files.text import decode, read_bytes
from toof_shared.files.traces import binary
from toof_shared.files.traces.delimited import delimited_table, first_line
from toof_shared.files.traces.json_table import json_table
from toof_shared.files.traces.request import Layout
from toof_shared.files.traces.table import Table
from toof_shared.limits import MAX_TRACE_BYTES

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


def open_table(layout: Layout) -> Table:
    path = layout.path
    data = _unpacked(path)
    for mark, reader in binary.READERS.items():
        if data.startswith(mark):
            return reader(layout, data)
    for mark, what in _NOT_READ.items():
        if data.startswith(mark):
            raise InputError(f"{path}: this is {what}")
    if data[257:262] == b"ustar":
        raise InputError(f"{path}: this is a tar archive; {_UNPACK}")
    text, encoding = decode(data, path)
    del data
    if not (first := first_line(text)):
        raise InputError(f"{path}: the file has no rows")
    if _IPERF.search(text[:2000]):
        raise InputError(
            f"{path}: this is iperf's text report, whose units change from line to line; run iperf3 --json"
        )
    return json_table(path, text, encoding) if _JSON.match(first) else delimited_table(layout, text, encoding)


def _unpacked(path: Path) -> bytes:
    data = read_bytes(path, MAX_TRACE_BYTES)
    if data.startswith(b"\x1f\x8b"):
        try:
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_TRACE_BYTES + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{path}: a damaged gzip file: {error}") from None
        if len(data) > MAX_TRACE_BYTES:
            raise InputError(f"{path}: unpacked, it is larger than the limit of {MAX_TRACE_BYTES >> 20} MiB")
    return data
