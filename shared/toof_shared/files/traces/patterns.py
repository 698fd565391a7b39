"""A pattern of files, such as `trips/*.txt`, as one table. Its last column names each row's file."""

import glob
import os
from array import array
from functools import cache
from itertools import chain, islice, repeat
from pathlib import Path

from toof_shared.errors import InputError
from toof_shared.files.traces.binary import check_size, unpacked_size
from toof_shared.files.traces.columns import Column, Texts
from toof_shared.files.traces.formats import open_table
from toof_shared.files.traces.request import Hints, Source
from toof_shared.files.traces.table import Body, Table
from toof_shared.limits import MAX_TRACE_FILES

FILE_COLUMN = "(file)"

_LEAST_CELL_BYTES = 2  # So that files which pack their cells, such as Parquet, count towards the limit too.


def is_pattern(path: Path) -> bool:
    return any(mark in str(path) for mark in "*?") and not os.path.lexists(path)


def files_matching(pattern: Path) -> list[Path]:
    """In the order of their names, without empty files. A path that is no pattern stands for itself."""
    if not is_pattern(pattern):
        return [pattern]
    found = list(islice(glob.iglob(str(pattern).replace("[", "[[]")), MAX_TRACE_FILES + 1))
    if len(found) > MAX_TRACE_FILES:
        raise InputError(f"{pattern}: it matches more than {MAX_TRACE_FILES:,} files; write a narrower pattern")
    files = [Path(name) for name in sorted(found) if os.path.isfile(name) and os.path.getsize(name)]
    if not files:
        raise InputError(f"{pattern}: it matches no file that has any rows")
    return files


def joined_table(source: Source, hints: Hints) -> Table:
    """The rows of each file in turn, with that file's own line numbers. All the files must have the same columns."""
    files, size = files_matching(source.path), 0
    for file in files:
        size += unpacked_size(file)
        check_size(source.path, size, "together, its files are ")
    tables: list[Table] = []
    cells = 0
    for file in files:
        table = open_table(Source(file, source.sheet, source.skip, source.header), hints)
        if tables and table.names != tables[0].names:
            raise InputError(
                f"{file}: its columns are {', '.join(table.names):.100}, but those of {files[0].name} are "
                f"{', '.join(tables[0].names):.100}; the files of a pattern need the same columns"
            )
        cells += len(table.names) * len(table.body.lines)
        check_size(source.path, _LEAST_CELL_BYTES * cells, "together, its files are ")
        tables.append(table)
    return _joined(source.path, tables)


def _joined(pattern: Path, tables: list[Table]) -> Table:
    first = tables[0]

    def column_at(place: int) -> Column:
        if place == len(first.names):
            return Texts(chain.from_iterable(repeat(str(table.path), len(table.body.lines)) for table in tables))
        return Texts(chain.from_iterable(table.body.column(place) for table in tables))

    lines = array("I", chain.from_iterable(table.body.lines for table in tables))
    body = Body(lines, cache(column_at), first.body.sample)
    warnings = {key: text for table in tables for key, text in table.warnings.items()}
    description = f"{len(tables):,} files, of which the first is {first.description}"
    joined = Table(pattern, description, [*first.names, FILE_COLUMN], lambda: body, first.separator, warnings)
    joined.position_keys, joined.time_unit, joined.file_column = first.position_keys, first.time_unit, FILE_COLUMN
    return joined
