"""NumPy's .npy files."""

import io
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from pathlib import Path

from toof_shared.errors import InputError
from toof_shared.files.traces.binary import check_size, reading
from toof_shared.files.traces.columns import Texts, as_text
from toof_shared.files.traces.request import Hints
from toof_shared.files.traces.table import Body, Table, numbered, sample_of


def open_npy(path: Path, data: bytes) -> Callable[[Hints], Table]:
    with reading(path, "a NumPy array", "numpy") as numpy:
        values = numpy.load(io.BytesIO(data), allow_pickle=False)
    fields = values.dtype.names
    if values.ndim not in ((1,) if fields else (1, 2)):
        raise InputError(f"{path}: expected a row for each value, but the array's shape is {values.shape}")
    check_size(path, max(values.shape), "unpacked, it is ")  # An array of nothing may claim any number of rows.
    arrays = [values[field] for field in fields] if fields else numpy.atleast_2d(values.T)
    # As text, a float32 of 0.1 is 0.1.
    column = cache(lambda place: Texts(map(as_text, arrays[place])))
    body = Body(range(1, len(values) + 1), column, sample_of(map(as_text, each) for each in arrays))
    table = Table(path, "a NumPy array", list(fields or numbered(len(arrays))), lambda: body)

    def table_for(hints: Hints) -> Table:
        if table.names == ["1"] and len(hints.named) == 1 and not str(hints.named[0]).isdecimal():
            return replace(table, names=[str(hints.named[0])])  # A plain array has no name, so any name means it.
        return table

    return table_for
