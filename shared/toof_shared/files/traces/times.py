"""A column's cells as seconds from its first."""

import re
from collections.abc import Sequence
from datetime import date

from toof_shared.files.traces.cells import BadCell, is_missing, is_numeric, read_numbers

UNITS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}

_SPELLINGS = {"µs": "us", "μs": "us", "msec": "ms", "millis": "ms", "milliseconds": "ms", "microseconds": "us"}
_SPELLINGS |= {
    "nanoseconds": "ns",
    "minute": "min",
    "minutes": "min",
    "hour": "h",
    "hours": "h",
    "day": "d",
    "days": "d",
}
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_CLOCK = (
    r"(?P<hour>\d\d?)(?P<mark>[:.-])(?P<minute>\d\d)(?:(?P=mark)(?P<second>\d\d(?:[.,]\d+)?))?"
    r" ?(?P<half>[ap]\.?m\.?)? ?(?:z|utc|gmt)? ?(?:(?P<zone>[-+]\d\d):?(?P<zone_minute>\d\d)?)?"
)
_PART = r"(\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?"
_MOMENT = re.compile(
    rf"(?:(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    rf"{_PART}[-/., ]+{_PART}[-/., ]+(\d{{1,4}})(?:$|,? at |[t_:]|,? +))?(?:{_CLOCK})?"
)
_COMPACT = re.compile(r"((?:19|20)\d\d)([01]\d)([0-3]\d)(?:[t_ -]?([0-2]\d)([0-5]\d)([0-5]\d)(z?))?")


def is_moment(cell: str) -> bool:
    return bool(cell) and _MOMENT.fullmatch(_plain(cell)) is not None


def read_times(
    cells: Sequence[str], name: str, *, unit: str | None, dates: str | None, decimal: str | None, separator: str
) -> tuple[list[float], str]:
    """The seconds, and in words how they were read."""
    for row, cell in enumerate(cells):
        if is_missing(cell):
            raise BadCell(row, "the time is missing")
    compact = unit is None and all(_COMPACT.fullmatch(cell.lower()) for cell in cells)
    if not compact and is_numeric(cells[0]) and not re.match(r"\d{1,4}\.\d\d?\.\d", cells[0]):
        numbers = [number or 0.0 for number in read_numbers(cells, decimal, separator)[0]]
        unit = unit or _unit(numbers, name)
        seconds, how = [(number - numbers[0]) * UNITS[unit] for number in numbers], f"numbers in {unit}"
    else:
        seconds, how = _moments(cells, dates), "dates and times"
    for row in range(1, len(seconds)):
        if seconds[row] < seconds[row - 1]:
            raise BadCell(row, f"the time goes back, from {cells[row - 1]:.40} to {cells[row]:.40}; sort the file")
    return seconds, how


def _unit(numbers: list[float], name: str) -> str:
    # Times since 1970 show their unit by their size, which is surer than a header.
    for unit in ("s", "ms", "us", "ns"):
        if 3e8 < numbers[0] * UNITS[unit] < 5e9:
            return unit
    words = [
        _SPELLINGS.get(word, word)
        for word in re.findall(r"[^\W\d_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower())
    ]
    if named := [word for word in words if word in UNITS]:
        return named[-1]
    if 25_000 < numbers[0] <= numbers[-1] < 60_000 and any(number % 1 for number in numbers):
        raise BadCell(0, f"{numbers[0]:g} may be seconds or a spreadsheet's date; set `time_unit` to s or d")
    return "s"


def _plain(cell: str) -> str:
    text = " ".join(cell.lower().strip("'[]").split())
    if compact := _COMPACT.fullmatch(text):
        return "{}-{}-{} {}:{}:{}".format(*compact.groups("00"))
    return text


def _moments(cells: Sequence[str], dates: str | None) -> list[float]:
    found: list[re.Match[str]] = []
    for row, cell in enumerate(cells):
        if not (match := _MOMENT.fullmatch(_plain(cell))):
            raise BadCell(row, f"expected a time, such as 2024-05-31 14:30:00 or a number, got {cell!r:.60}")
        if found and bool(match[1]) != bool(found[0][1]):
            raise BadCell(row, f"some times have a date and some have none: {cell!r:.60}")
        found.append(match)
    readings, errors = [], []
    for order in [dates] if dates else ["dmy", "mdy"]:
        try:
            moments = [_moment(row, match, order) for row, match in enumerate(found)]
        except BadCell as error:
            errors.append(error)
        else:
            readings.append([(day - moments[0][0]) * 86400 + (second - moments[0][1]) for day, second in moments])
    if not readings:
        raise max(errors, key=lambda error: error.row)
    for row, (one, other) in enumerate(zip(readings[0], readings[-1], strict=True)):
        if one != other:
            raise BadCell(row, f"{cells[row]:.40} may have the day or the month first; set `dates` to dmy or mdy")
    return readings[0]


def _moment(row: int, match: re.Match[str], order: str) -> tuple[int, float]:
    """The day's number, and the seconds into it in UTC."""
    try:
        day = _day(match[1], match[2], match[3], order) if match[1] else 0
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
    return day, 3600 * hour + 60 * minute + second


def _day(first: str, second: str, third: str, order: str) -> int:
    if first.isdigit() and len(first) == 4:
        year, month, day = first, second, third
    elif first.isalpha() or (order == "mdy" and second.isdigit()):
        month, day, year = first, second, third
    else:
        day, month, year = first, second, third
    number = int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1
    return date(int(year) + 2000 * (len(year) <= 2), number, int(day)).toordinal()
