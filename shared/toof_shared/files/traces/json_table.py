"""JSON as a table: a row for each object, or for each item of the one long list in a document."""

import json
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from toof_shared.errors import InputError
from toof_shared.files.traces.table import Row, Table, text_body

_BETWEEN = re.compile(r"(?:[\s,]|(?:#|//).*)*")
_BETWEEN_OBJECTS = re.compile(r"(?:[\s,\[\]]|(?:#|//).*)*")


def json_table(path: Path, text: str, encoding: str) -> Table:
    """A nested value's column is its dotted path."""
    documents = list(islice(_documents(path, text), 2))
    where, items = _rows_within(path, documents[0][1]) if len(documents) == 1 else ("", None)

    def records() -> Iterator[tuple[int, dict[str, str]]]:
        numbered = _documents(path, text) if items is None else enumerate(items, 1)
        for line, record in numbered:
            yield line, dict(_flat(record))

    def rows() -> Iterator[Row]:
        return ((line, [record.get(name, "") for name in names]) for line, record in records())

    names = list(dict.fromkeys(name for _, record in records() for name in record))
    description = f"{encoding}, " + ("JSON Lines" if items is None else f"JSON, a row for each of {where}")
    body = text_body(rows(), len(names))
    return Table(path, description, names, lambda: body)


def _documents(path: Path, text: str) -> Iterator[tuple[int, Any]]:
    """Each document with its line. An outer list of objects is read item by item, to save memory."""
    # Numbers stay text, and are read as any other cell is.
    decoder = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)
    between = _BETWEEN_OBJECTS if re.match(r"(?:\s|(?:#|//).*\n)*\[?\s*\{", text) else _BETWEEN
    at, line = 0, 1
    while (gap := between.match(text, at)) and gap.end() < len(text):
        start = gap.end()
        line += text.count("\n", at, start)
        try:
            document, at = decoder.raw_decode(text, start)
        except (ValueError, RecursionError) as error:
            raise InputError(f"{path}: line {line}: not valid JSON: {getattr(error, 'msg', error)}") from None
        if not isinstance(document, dict | list):
            raise InputError(f"{path}: line {line}: expected a JSON object, got {document!r:.60}")
        yield line, document
        line += text.count("\n", start, at)


def _rows_within(path: Path, document: Any) -> tuple[str, list[Any] | None]:
    lists = dict(_lists(document))
    longest = max(map(len, lists.values()), default=0)
    found = {name: items for name, items in lists.items() if len(items) == longest}
    if not longest:
        return "", None
    if len(found) == 1:
        name, items = found.popitem()
        return name or "its items", [item if isinstance(item, dict | list) else {name or "1": item} for item in items]
    if any(isinstance(items[0], dict | list) for items in found.values()):
        raise InputError(f"{path}: it has several series, {', '.join(list(found)[:4])}; save one as its own file")
    return "its lists' places", [dict(zip(found, row, strict=True)) for row in zip(*found.values(), strict=True)]


def _lists(value: Any, name: str = "") -> Iterator[tuple[str, list[Any]]]:
    """The lists that could be the rows. A list of one item counts only as a wrapper."""
    if isinstance(value, list) and len(value) != 1:
        yield name, value
    elif isinstance(value, dict | list):
        parts = value.items() if isinstance(value, dict) else [("0", value[0])]
        for key, part in parts:
            yield from _lists(part, f"{name}.{key}" if name else key)


def _flat(value: Any, name: str = "") -> Iterator[tuple[str, str]]:
    if isinstance(value, dict | list):
        first = 0 if name else 1  # A row that is a list has columns, which count from 1.
        parts = value.items() if isinstance(value, dict) else enumerate(value, first)
        for key, part in parts:
            yield from _flat(part, f"{name}.{key}" if name else str(key))
    else:
        yield name, str(value).replace("\0", " ")
