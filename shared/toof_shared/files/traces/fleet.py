"""Positions as many nodes: one for each id, row or file, all on the clock of the file or files."""

import math
from array import array
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import islice, pairwise
from operator import eq, gt
from pathlib import Path

from toof_shared.errors import InputError
from toof_shared.files.traces import series
from toof_shared.files.traces.cells import BadCell
from toof_shared.files.traces.columns import Column, Texts
from toof_shared.files.traces.formats import Version, open_table, version_of
from toof_shared.files.traces.patterns import FILE_COLUMN, files_matching, is_pattern, joined_table
from toof_shared.files.traces.request import ColumnName, Request
from toof_shared.files.traces.selection import Selection, Window
from toof_shared.files.traces.table import fold
from toof_shared.limits import MAX_DEVICES, MAX_NODES

EACH_ROW, EACH_FILE = "row", "file"

_MOST = max(MAX_NODES, MAX_DEVICES)
_MANY_REPEATS = 0.2
_DAY_S = 86400


@dataclass(frozen=True)
class Member:
    """One id's rows. A member with no times stays at its first row's position."""

    id: str
    lines: Sequence[int]
    east: Sequence[float]
    north: Sequence[float]
    times_s: Sequence[float]


@dataclass
class FleetReading:
    count: int
    members: list[Member]  # By first appearance, and no more than a run could have.
    first_s: float  # What time 0 is by the file's own clock.
    how: dict[str, str]
    warnings: dict[str, str]  # By the scenario key that fixes each.
    id_column: str = EACH_ROW  # As the file spells it.

    @cached_property
    def last_s(self) -> float:
        """When its last member leaves, by the file's own clock."""
        return self.first_s + max(member.times_s[-1] for member in self.members)

    def __deepcopy__(self, _memo: object) -> "FleetReading":
        """It never changes, so copies of a run can share it."""
        return self


@dataclass
class _Clock:
    seconds: Sequence[float]  # Of each chosen row, from time 0.
    window: Window  # Also from time 0.
    first_s: float


def read_fleet(request: Request, each: ColumnName, coordinates: tuple[ColumnName, ...]) -> FleetReading:
    """`coordinates` are the eastward and the northward column, or none where only the ids are wanted."""
    if each == EACH_FILE and is_pattern(request.path):
        versions = tuple((file, version_of(file)) for file in files_matching(request.path))
        return _read(request, FILE_COLUMN, coordinates, versions)
    return _read(request, each, coordinates, ((request.path, version_of(request.path)),))


@lru_cache(maxsize=16)
def _read(
    request: Request, each: ColumnName, coordinates: tuple[ColumnName, ...], _versions: tuple[tuple[Path, Version], ...]
) -> FleetReading:
    hints = request.hints(None if each in (EACH_ROW, FILE_COLUMN) else each, *coordinates)
    table = (joined_table if each == FILE_COLUMN else open_table)(request.source(), hints)
    if each == EACH_FILE and EACH_FILE not in map(fold, table.names):
        raise InputError(f"{request.path}: `each: file` needs a pattern of files, such as trips/*.txt")
    for name in hints.named:  # Before a long file is parsed.
        table.place_of(name)
    chosen = Selection(table, request, request.where)
    fleet = FleetReading(0, [], 0.0, {"file": table.description}, table.warnings_of(hints.named) | chosen.warnings)
    clock = None if request.time_column is None else _read_clock(fleet, chosen, request)
    places = [chosen.numbers(name)[0] for name in coordinates]
    usable = _usable_rows(fleet, chosen, clock, places)
    rows_by_id = _rows_by_id(chosen, each, usable, clock if request.sort else None)
    fleet.id_column = EACH_ROW if each == EACH_ROW else chosen.name_of(each)
    fleet.count = len(usable) if each == EACH_ROW else len(rows_by_id)
    for id_, rows in islice(rows_by_id.items(), _MOST):
        times_s = _gathered(clock.seconds, rows) if clock else ()
        if any(map(gt, times_s, times_s[1:])):
            raise _goes_back(chosen, id_, rows, times_s)
        east, north = [_gathered(column, rows) for column in places] or [(), ()]
        fleet.members.append(Member(id_, array("I", map(chosen.lines.__getitem__, rows)), east, north, times_s))
    if clock:
        fleet.first_s = clock.first_s
        _check_moving(fleet, request)
    else:
        _check_standing(fleet)
    return fleet


def _read_clock(fleet: FleetReading, chosen: Selection, request: Request) -> _Clock:
    """Time 0 is `from`, or else the start of the whole file. So fleets from one file share a clock."""
    whole = Selection(chosen.table, request, ())
    times, name = whole.times(), whole.name_of(request.time_column)
    earliest_s = min(times.seconds)
    if (first_time := whole.table.first_time) and name == whole.table.position_keys["time_column"]:
        earliest_s = min(earliest_s, whole.seconds_at(first_time, "its first step"))
    window = whole.window(times, earliest_s)
    zero_s = earliest_s if request.start is None else window.start_s
    fleet.how["time column"] = f"{name}, read as {times.how}"
    if times.warning:
        fleet.warnings["time_unit"] = times.warning
    if times.are_of_day and (undated := series.unread_dates(whole.sample(), name)):
        fleet.warnings["time_column"] = undated
    elif times.are_of_day and times.first_s + max(times.seconds) >= _DAY_S:
        fleet.warnings["time_column"] = (
            f"column {name!r} has no dates, so wherever it falls back by half a day the next day was taken to begin"
        )
    seconds = _gathered(times.seconds, chosen.rows) if request.where else times.seconds
    if zero_s:
        seconds = array("d", (time_s - zero_s for time_s in seconds))
    window = window._replace(start_s=window.start_s - zero_s, end_s=window.end_s - zero_s)
    if not any(map(window.holds, seconds)):
        raise whole.empty_window(times)
    return _Clock(seconds, window, times.first_s + zero_s)


def _usable_rows(
    fleet: FleetReading, chosen: Selection, clock: _Clock | None, places: Sequence[Sequence[float]]
) -> Sequence[int]:
    """The rows within the window that have a position."""
    rows: Sequence[int] = range(len(chosen.lines))
    if clock and (math.isfinite(clock.window.start_s) or math.isfinite(clock.window.end_s)):
        rows = array("I", (row for row in rows if clock.window.holds(clock.seconds[row])))
    if not any(any(map(math.isnan, column)) for column in places):
        return rows
    placed = array("I", (row for row in rows if not math.isnan(places[0][row] + places[1][row])))
    if not placed:
        raise InputError(f"{chosen.table.path}: none of its {len(rows):,} rows has both coordinates")
    if not clock and len(placed) < len(rows):  # A moving node interpolates across such a row.
        line = chosen.lines[min(set(rows) - set(placed))]
        fleet.warnings["each"] = (
            f"rows with no position are left out: {len(rows) - len(placed):,}, from line {line} on; they get no "
            "number, so the nodes after them have lower numbers than their rows, which `toof trace` lists"
        )
    return placed


def _rows_by_id(
    chosen: Selection, each: ColumnName, usable: Sequence[int], sort_by: _Clock | None
) -> Mapping[str, Sequence[int]]:
    """In the order of first appearance."""
    if each == EACH_ROW:
        return {f"line {chosen.lines[row]}": [row] for row in usable[:_MOST]}
    rows_by_id = _ids(chosen, each).rows_by_text
    if len(usable) < len(chosen.lines):
        is_usable = bytearray(len(chosen.lines))
        for row in usable:
            is_usable[row] = True
        left = {id_: array("I", filter(is_usable.__getitem__, rows)) for id_, rows in rows_by_id.items()}
        rows_by_id = dict(sorted(((id_, rows) for id_, rows in left.items() if rows), key=lambda pair: pair[1][0]))
    if "" in rows_by_id:
        with chosen.locating_errors(each):
            raise BadCell(rows_by_id[""][0], "the id is missing")
    if sort_by:
        time_of = sort_by.seconds.__getitem__
        in_order = [(id_, array("I", sorted(rows, key=time_of))) for id_, rows in rows_by_id.items()]
        rows_by_id = dict(sorted(in_order, key=lambda pair: (time_of(pair[1][0]), pair[1][0])))
    return rows_by_id


def _ids(chosen: Selection, each: ColumnName) -> Column:
    """SUMO numbers vehicles and people apart, so an id that both have is given with its kind."""
    ids, shared = chosen.cells(each), chosen.table.shared_ids
    if not shared or chosen.name_of(each) != chosen.table.id_column:
        return ids
    return Texts(f"{kind} {id_}" if id_ in shared else id_ for id_, kind in zip(ids, chosen.cells("kind"), strict=True))


def _gathered(column: Sequence[float], rows: Iterable[int]) -> Sequence[float]:
    return array("d", map(column.__getitem__, rows))


def _goes_back(chosen: Selection, id_: str, rows: Sequence[int], times_s: Sequence[float]) -> InputError:
    row = next(rows[at] for at, (a, b) in enumerate(pairwise(times_s), 1) if b < a)
    whose = "" if chosen.table.file_column else f" of {id_!r:.60}"
    return InputError(
        f"{chosen.file_of(row)}: line {chosen.lines[row]}: the time{whose} goes back; if the rows are only out of "
        "order, set `sort: true`; if the id is used again, as on another day, choose one with `where`"
    )


def _check_moving(fleet: FleetReading, request: Request) -> None:
    if all(member.times_s[0] == member.times_s[-1] for member in fleet.members):
        raise InputError(
            f"{request.path}: no id has rows at two times, so none would exist for more than an instant; "
            "for nodes that stand still, give no `time_column`, or set it to null"
        )
    if crowded := next(filter(_is_often_in_two_places, fleet.members), None):
        fleet.warnings["where"] = (
            f"{crowded.id[-60:]!r} is often in two places at one time; if several share that id, choose with `where`"
        )


def _is_often_in_two_places(member: Member) -> bool:
    times_s = member.times_s
    many = max(1, _MANY_REPEATS * len(times_s))
    if sum(map(eq, times_s, times_s[1:])) <= many:  # The usual case, and a cheap test.
        return False
    return len(set(zip(times_s, member.east, member.north, strict=False))) - len(set(times_s)) > many


def _check_standing(fleet: FleetReading) -> None:
    for member in fleet.members:
        places = set(zip(member.east, member.north, strict=True)) or member.lines  # No coordinates: count the rows.
        if len(places) > 1:
            fleet.warnings["time_column"] = (
                f"{member.id[-60:]!r} has several rows, and stands at the first; to move, set `time_column`"
            )
            return
