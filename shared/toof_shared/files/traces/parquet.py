"""Parquet files. A column is read when it is asked for, and the size limit applies to all the columns read.

A few bytes of Parquet can unpack to gigabytes. So each size is checked before unpacking: the size of rows and pages
from the file's metadata, and the size of text while it is still dictionary-encoded.
"""

import math
from array import array
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime, timedelta
from functools import cache, partial
from pathlib import Path
from typing import Any

from toof_shared.errors import InputError
from toof_shared.files.traces.binary import check_size, reading
from toof_shared.files.traces.columns import Column, Instants, Numbers, Texts, as_text
from toof_shared.files.traces.table import SAMPLE_COLUMNS, SAMPLE_ROWS, Body, Table
from toof_shared.limits import MAX_TRACE_BYTES

_WHAT = "a Parquet file"
_BATCH = 1 << 16  # Rows.
_CELL_BYTES = 8
_SAMPLE_CELL_BYTES = 100
_EXACT = 2**53  # Whole numbers beyond it would be rounded together as floats.
_TICKS_A_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


def parquet_table(path: Path, data: bytes) -> Table:
    with reading(path, _WHAT, "pyarrow.parquet"):
        file = _File(path, data)
    return Table(path, "Parquet", file.names, file.body)


class _File:
    def __init__(self, path: Path, data: bytes) -> None:
        import pyarrow.parquet

        self._path = path
        self._open = partial(pyarrow.parquet.ParquetFile, pyarrow.py_buffer(data))
        file = self._open()
        self._metadata, self._types = file.metadata, file.schema_arrow.types
        self.names: list[str] = file.schema_arrow.names
        self._groups = [file.metadata.row_group(number) for number in range(file.num_row_groups)]
        self._rows = sum(group.num_rows for group in self._groups)
        self._paths = [column.path for column in file.schema]  # Of the stored columns; a nested one has several.
        self._unpacked = 0  # Bytes, of the columns read so far.

    def body(self) -> Body:
        check_size(self._path, _CELL_BYTES * self._rows, f"unpacked, one column of its {self._rows:,} rows is ")
        sample = [self._sample(place) for place in range(len(self.names))[:SAMPLE_COLUMNS]]
        return Body(range(1, self._rows + 1), cache(self._column), sample)

    def _column(self, place: int) -> Column:
        with reading(self._path, _WHAT, "pyarrow") as arrow:
            parts, size = [], self._unpacked
            for part in self._batches(place, _BATCH):
                size += _unpacked_bytes(part)
                check_size(self._path, size, f"unpacked, with column {self.names[place]!r} it is ")
                parts.append(part)
            if sum(map(len, parts)) != self._rows:
                raise ValueError(f"column {self.names[place]!r} does not have the file's {self._rows:,} rows")
            self._unpacked = size
            return _typed(arrow.chunked_array(parts))

    def _sample(self, place: int) -> list[str]:
        """Empty for a column that cannot be read cheaply. That is no error, as the column may never be used."""
        with suppress(InputError), reading(self._path, _WHAT, "pyarrow") as arrow:
            for part in self._batches(place, SAMPLE_ROWS):
                if _unpacked_bytes(part) <= _SAMPLE_CELL_BYTES * SAMPLE_ROWS:
                    return list(_typed(arrow.chunked_array([part])))
                break
        return []

    def _batches(self, place: int, rows: int) -> Iterator[Any]:
        """One column, in arrays of at most so many rows."""
        name = self.names[place]
        if self._types[place].num_fields:
            raise InputError(f"{self._path}: column {name!r} holds lists or records; expected one value in each row")
        twin = self.names[:place].count(name)
        stored = [at for at, path in enumerate(self._paths) if path == name][twin]
        chunks = [group.column(stored) for group in self._groups]
        largest = max((chunk.total_uncompressed_size for chunk in chunks), default=0)
        check_size(self._path, largest, f"unpacked, column {name!r} is ")
        is_text = any(chunk.physical_type == "BYTE_ARRAY" for chunk in chunks)
        has_deltas = any("DELTA" in encoding for chunk in chunks for encoding in chunk.encodings)
        as_dictionary = is_text and not has_deltas  # Arrow cannot make one from deltas.
        if not as_dictionary:
            longest = largest if is_text else self._metadata.schema.column(stored).length
            rows = min(rows, MAX_TRACE_BYTES // max(1, longest))
        file = self._open(metadata=self._metadata, read_dictionary=[stored] if as_dictionary else None)
        for batch in file.reader.iter_batches(rows, range(len(self._groups)), column_indices=[stored]):
            yield batch.column(0)


def _unpacked_bytes(part: Any) -> int:
    import pyarrow.compute

    size: int = max(_CELL_BYTES * len(part), part.nbytes)
    if pyarrow.types.is_dictionary(part.type):
        with suppress(pyarrow.ArrowNotImplementedError):  # A dictionary of anything but text.
            lengths = pyarrow.compute.binary_length(part.dictionary).take(part.indices)
            size = max(size, pyarrow.compute.sum(lengths).as_py() or 0)
    return size


def _typed(values: Any) -> Column:
    import pyarrow.compute

    kinds = pyarrow.types
    if kinds.is_dictionary(values.type):
        values = values.cast(values.type.value_type)
    if kinds.is_date(values.type):
        values = values.cast(pyarrow.timestamp("ms"))
    if kinds.is_timestamp(values.type) or kinds.is_duration(values.type):
        return _moments(values)
    if kinds.is_floating(values.type) or kinds.is_decimal(values.type) or kinds.is_integer(values.type):
        numbers = values.cast("float64", safe=False)
        if kinds.is_floating(values.type) or (pyarrow.compute.max(pyarrow.compute.abs(numbers)).as_py() or 0) < _EXACT:
            if not kinds.is_decimal(values.type):
                return Numbers(_floats(numbers))
            return Numbers(_floats(values.cast("string").cast("float64")))  # The direct way is off in the last digit.
    if kinds.is_time(values.type) or kinds.is_binary(values.type):
        values = values.cast("string")
    return Texts(as_text(value) for part in values.chunks for value in part.to_pylist())


def _moments(values: Any) -> Instants:
    """From the ticks themselves, as Python's own types have no nanoseconds."""
    import pyarrow.compute

    ticks, a_second = values.cast("int64"), _TICKS_A_SECOND[values.type.unit]
    ends = pyarrow.compute.min_max(ticks).as_py()
    earliest, latest = (timedelta(microseconds=(ends[end] or 0) * 10**6 // a_second) for end in ("min", "max"))
    base = datetime(1970, 1, 1) if pyarrow.types.is_timestamp(values.type) else timedelta()
    start, _ = base + earliest, base + latest  # Raises beyond Python's last date.
    since = pyarrow.compute.subtract_checked(ticks, ends["min"] or 0).cast("float64", safe=False)
    return Instants(_floats(pyarrow.compute.divide(since, float(a_second))), start)


def _floats(values: Any) -> "array[float]":
    floats = array("d")
    for part in values.chunks:
        floats.frombytes(part.fill_null(math.nan).to_numpy().tobytes())
    return floats
