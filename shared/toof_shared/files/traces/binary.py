"""NumPy, Parquet and Excel files. Their libraries are loaded only for such a file."""

import csv
import io
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

from toof_shared.errors import InputError
from toof_shared.files.traces.delimited import delimited_table
from toof_shared.files.traces.request import Layout
from toof_shared.files.traces.table import Row, Table, numbered


def _npy(layout: Layout, data: bytes) -> Table:
    with _reading(layout.path, "a NumPy array", "numpy") as numpy:
        values = numpy.load(io.BytesIO(data), allow_pickle=False)
    if values.ndim not in ((1,) if values.dtype.names else (1, 2)):
        raise InputError(f"{layout.path}: expected a row for each value, but the array's shape is {values.shape}")
    values = values[:, None] if values.ndim == 1 and not values.dtype.names else values
    names = list(values.dtype.names or numbered(values.shape[1]))
    if names == ["1"] and len(layout.named) == 1 and not str(layout.named[0]).isdecimal():
        names = [str(layout.named[0])]  # A bare array has no name, so any name can mean only it.
    return Table("a NumPy array", names, lambda: _as_text(values))


def _parquet(layout: Layout, data: bytes) -> Table:
    def records() -> Iterator[Iterable[Any]]:
        with _reading(layout.path, "a Parquet file", "pyarrow.parquet"):
            for batch in file.iter_batches(4096):
                yield from zip(*(column.to_pylist() for column in batch.columns), strict=True)

    with _reading(layout.path, "a Parquet file", "pyarrow.parquet") as parquet:
        file = parquet.ParquetFile(io.BytesIO(data))
    return Table("Parquet", file.schema_arrow.names, lambda: _as_text(records()))


def _workbook(layout: Layout, data: bytes) -> Table:
    """Its sheet may have titles and empty rows as a text file may, so it is read as one."""
    with _reading(layout.path, "a zip archive", "zipfile"), zipfile.ZipFile(io.BytesIO(data)) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError(f"{layout.path}: this is a zip archive, such as .zip, .npz or .ods; unpack it, or use CSV")
    text = io.StringIO()
    with _reading(layout.path, "an Excel workbook", "openpyxl") as openpyxl:
        sheets = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets
        rows = ([" ".join(cell.split()) for cell in cells] for _, cells in _as_text(sheets[0].values))
        csv.writer(text, delimiter="\t", lineterminator="\n").writerows(rows)
    table = delimited_table(replace(layout, separator="\t"), text.getvalue(), "")
    table.description = f"Excel, the sheet {sheets[0].title!r}, {table.description.rpartition(', ')[2]}"
    if len(sheets) > 1:
        table.doubts["trace"] = f"only the first of its {len(sheets)} sheets is read; save another as its own file"
    return table


READERS: dict[bytes, Callable[[Layout, bytes], Table]] = {
    b"\x93NUMPY": _npy,
    b"PAR1": _parquet,
    b"PK\x03\x04": _workbook,
}


@contextmanager
def _reading(path: Path, what: str, library: str) -> Iterator[Any]:
    try:
        module = import_module(library)
    except ImportError:
        needed = library.partition(".")[0]
        raise InputError(
            f"{path}: {what} needs toof's extra `tables`: pip install {needed}; or save it as CSV"
        ) from None
    try:
        yield module
    except InputError:
        raise
    except Exception as error:  # Each library has errors of its own.
        raise InputError(f"{path}: {what} that cannot be read: {error}") from None


def _as_text(records: Iterable[Iterable[Any]]) -> Iterator[Row]:
    for line, record in enumerate(records, 1):
        yield line, ["" if value is None else str(value).replace("\0", " ") for value in record]
