"""A column's cells as seconds from its first."""

import re
from array import array
from collections.abc import Iterable
from datetime import UTC, date, datetime
from functools import lru_cache
from typing import NamedTuple

from toof_shared.files.traces.cells import BadCell, is_missing, is_numeric, read_numbers
from toof_shared.files.traces.request import Request
from toof_shared.files.traces.table import Cells

UNITS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}

_SPELLINGS = {
    word: unit
    for unit, words in {
        "ns": "nsec nanos nanosecond nanoseconds",
        "us": "µs μs usec usecs micros microsecond microseconds",
        "ms": "msec msecs millis millisec millisecond milliseconds",
        "s": "sec secs second seconds",
        "min": "mins minute minutes",
        "h": "hr hrs hour hours",
        "d": "day days",
    }.items()
    for word in (unit, *words.split())
}
# Hours from UTC, of the names that a file may change between as its clocks do.
_ZONES = {"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7, "z": 0, "utc": 0}
_ZONES |= {"gmt": 0, "bst": 1, "wet": 0, "west": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "aest": 10, "aedt": 11}
_YEAR_2000_S = 946_684_800
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_CLOCK = (
    r"(?P<hour>\d\d?)(?P<mark>[:.-])(?P<minute>\d\d)(?:(?P=mark)(?P<second>\d\d(?:[.,]\d+)?))?"
    r" ?(?P<half>[ap]\.?m\.?)? ?(?P<name>z|utc|[a-z]{2,3}t)? ?(?:(?P<zone>[-+]\d\d):?(?P<zone_minute>\d\d)?)?"
)
_PART = r"(\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?"
# A date has a month's name, or one mark between its numbers; and only a full year leads on to the time with a colon.
# Otherwise the hour of "21-03 14:05:10" would pass for a year, and three columns of numbers for a date.
_WHOLE_DATE = r"(?=\d+(?P<between>[-/.]) ?\d+(?P=between)|(?:\w+\W+)?[a-z]{3})"
_MOMENT = re.compile(
    rf"(?:(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?{_WHOLE_DATE}"
    rf"{_PART}[-/., ]+{_PART}[-/., ]+(\d{{1,4}})(?:$|,? at |[t_]|(?<=\d{{4}}):|,? +))?(?:{_CLOCK})?"
)
_ISO = re.compile(r"(?:\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d(?:\.\d{1,6})?(?:Z|[-+]\d\d:\d\d)?\n)*")
_COMPACT = re.compile(r"((?:19|20)\d\d)([01]\d)([0-3]\d)(?:[t_ -]?([0-2]\d)([0-5]\d)([0-5]\d)(z?))?")


Moment = tuple[int, float]  # The day's number, and the seconds into it in UTC.


class Times(NamedTuple):
    seconds: "array[float]"  # From the first row's.
    how: str
    doubt: str = ""


def is_moment(cell: str) -> bool:
    return bool(cell) and _MOMENT.fullmatch(_plain(cell)) is not None


def read_times(cells: Cells, name: str, request: Request, separator: str) -> Times:
    """`name` is the column's, which may state a unit."""
    if request.time_format:
        moments = (_formatted(row, cell, request.time_format) for row, cell in enumerate(cells))
        return Times(
            _from_first(moments, has_dates=bool(re.search("%[dejcxs]", request.time_format))), request.time_format
        )
    first = cells.at(0)
    compact = request.time_unit is None and all(_COMPACT.fullmatch(cell.lower()) for cell in cells)
    if compact or not is_numeric(first) or re.match(r"\d{1,4}\.\d\d?\.\d", first):
        return Times(_iso(cells) or _moments(cells, request.dates), "dates and times")
    numbers = read_numbers(cells, request.decimal, separator)[0]
    for row, number in enumerate(numbers):
        if number != number:
            raise BadCell(row, "the time is missing")
    unit, doubt = (request.time_unit, "") if request.time_unit else _unit(numbers, name)
    start, scale = numbers[0], UNITS[unit]
    return Times(array("d", ((number - start) * scale for number in numbers)), f"numbers in {unit}", doubt)


def _unit(numbers: "array[float]", name: str) -> tuple[str, str]:
    """And the doubt about it, if any."""
    words = re.findall(r"[^\W\d_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower())
    stated = next((_SPELLINGS[word] for word in reversed(words) if word in _SPELLINGS), None)
    # Times since 1970 show their unit by their size. Against a stated unit, only a date since 2000 counts.
    for unit in ("s", "ms", "us", "ns"):
        if (_YEAR_2000_S if stated else 3e8) < numbers[0] * UNITS[unit] < 5e9:
            doubt = f"{name!r} says {stated}, but was read as {unit} since 1970; set `time_unit` to say which"
            return unit, doubt if stated not in (None, unit) else ""
    if not stated and 25_000 < numbers[0] <= numbers[-1] < 60_000 and any(number % 1 for number in numbers):
        raise BadCell(0, f"{numbers[0]:g} may be seconds or a spreadsheet's date; set `time_unit` to s or d")
    return stated or "s", ""


def _iso(cells: Cells) -> "array[float] | None":
    """The quick way, for the commonest spelling."""
    seconds, first = array("d"), None
    try:
        for chunk in cells.chunks():
            if not _ISO.fullmatch("\n".join([*chunk, ""])):
                return None
            first = first or datetime.fromisoformat(chunk[0])
            seconds.extend([(moment - first).total_seconds() for moment in map(datetime.fromisoformat, chunk)])
    except (ValueError, TypeError):
        return None
    return seconds


def _formatted(row: int, cell: str, time_format: str) -> Moment:
    year = "" if re.search("%[Yycx]", time_format) else "2000"  # A leap year, so that every day exists.
    try:
        moment = datetime.strptime(f"{year} {cell}", f"{year and '%Y'} {time_format}")
    except (ValueError, re.error):
        raise BadCell(row, f"{cell!r:.60} does not fit the `time_format` {time_format!r}") from None
    moment = moment.astimezone(UTC) if moment.tzinfo else moment
    return moment.toordinal(), 3600 * moment.hour + 60 * moment.minute + moment.second + moment.microsecond / 1e6


def _from_first(moments: Iterable[Moment], *, has_dates: bool) -> "array[float]":
    """Times of day that fall back by half a day or more have passed midnight."""
    seconds, first, days = array("d"), None, 0
    for day, second in moments:
        first = first or (day, second)
        elapsed = (day + days - first[0]) * 86400 + (second - first[1])
        if not has_dates and seconds and elapsed < seconds[-1] - 43200:
            days, elapsed = days + 1, elapsed + 86400
        seconds.append(elapsed)
    return seconds


def _plain(cell: str) -> str:
    text = " ".join(cell.lower().strip("'[]").split())
    if compact := _COMPACT.fullmatch(text):
        return "{}-{}-{} {}:{}:{}".format(*compact.groups("00"))
    return text


def _moments(cells: Cells, dates: str | None) -> "array[float]":
    first = _match(0, cells.at(0))

    def moments(order: str) -> Iterable[Moment]:
        for row, cell in enumerate(cells):
            match = _match(row, cell)
            if bool(match[2]) != bool(first[2]):
                raise BadCell(row, f"some times have a date and some have none: {cell!r:.60}")
            if match["name"] != first["name"] and not {match["name"] or "z", first["name"] or "z"} <= _ZONES.keys():
                raise BadCell(row, f"the time zone changes to one that is not known: {cell!r:.60}; use offsets")
            yield _moment(row, match, order)

    is_plain = not first[2] or len(first[2]) == 4 or not (first[2] + first[3]).isdigit()
    may_lead_with_year = first["between"] == "-" and len(first[4] or "") <= 2
    orders = [dates] if dates else ["dmy"] if is_plain else ["dmy", "mdy", *["ymd"] * may_lead_with_year]
    readings, errors = [], []
    for order in orders:
        try:
            readings.append(_from_first(moments(order), has_dates=bool(first[2])))
        except BadCell as error:
            errors.append(error)
    if not readings:
        raise max(errors, key=lambda error: error.row)
    for row, each in enumerate(zip(*readings, strict=True)) if len(readings) > 1 else ():
        if min(each) != max(each):
            choices = "dmy, mdy or ymd" if may_lead_with_year else "dmy or mdy"
            raise BadCell(row, f"{cells.at(row):.40} may have the day or the month first; set `dates` to {choices}")
    return readings[0]


def _match(row: int, cell: str) -> re.Match[str]:
    if is_missing(cell):
        raise BadCell(row, "the time is missing")
    if match := _MOMENT.fullmatch(_plain(cell)):
        return match
    expected = "expected a time, such as 2024-05-31 14:30:00 or a number"
    raise BadCell(row, f"{expected}, got {cell!r:.60}; set `time_format`, such as '%d-%m %H:%M:%S'")


def _moment(row: int, match: re.Match[str], order: str) -> Moment:
    try:
        day = _day(match[2], match[3], match[4], order) if match[2] else 0
        hour, minute = int(match["hour"] or 0), int(match["minute"] or 0)
        second = float((match["second"] or "0").replace(",", "."))
        if hour > (12 if match["half"] else 24) or minute > 59 or second >= 61:
            raise ValueError
    except ValueError:
        raise BadCell(row, f"there is no such date or time: {match[0]!r:.60}") from None
    if match["half"]:
        hour = hour % 12 + 12 * match["half"].startswith("p")
    if zone := match["zone"]:
        hour, minute = hour - int(zone), minute - int(zone[0] + (match["zone_minute"] or "0"))
    else:
        hour -= _ZONES.get(match["name"], 0)
    return day, 3600 * hour + 60 * minute + second


@lru_cache(maxsize=1024)
def _day(first: str, second: str, third: str, order: str) -> int:
    if first.isdigit() and (len(first) == 4 or order == "ymd"):
        year, month, day = first, second, third
    elif first.isalpha() or (order == "mdy" and second.isdigit()):
        month, day, year = first, second, third
    else:
        day, month, year = first, second, third
    number = int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1
    return date(int(year) + 2000 * (len(year) <= 2), number, int(day)).toordinal()
