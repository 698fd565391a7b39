"""A column's cells as seconds from its first."""

import re
from array import array
from collections.abc import Iterable
from datetime import UTC, date, datetime
from functools import lru_cache
from typing import NamedTuple

from toof_shared.files.traces.cells import BadCell, is_missing, is_numeric, read_numbers
from toof_shared.files.traces.columns import Column, Instants
from toof_shared.files.traces.request import Request

UNITS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}

SINCE_1970_UNITS = ("s", "ms", "us", "ns")
SINCE_1970_FROM_S = 3e8  # A time beyond it is taken to count from 1970.

_EPOCH = datetime(1970, 1, 1)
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
# Hours from UTC, for the zone names that may change within a file at daylight saving time.
_ZONES = {"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7, "z": 0, "utc": 0}
_ZONES |= {"gmt": 0, "bst": 1, "wet": 0, "west": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "aest": 10, "aedt": 11}
_YEAR_2000_S = 946_684_800
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_CLOCK = (
    r"(?P<hour>\d\d?)(?P<mark>[:.-])(?P<minute>\d\d)(?:(?P=mark)(?P<second>\d\d(?:[.,]\d+)?))?"
    r" ?(?P<half>[ap]\.?m\.?)? ?(?P<name>z|utc|[a-z]{2,3}t)? ?(?:(?P<zone>[-+]\d\d):?(?P<zone_minute>\d\d)?)?"
)
_PART = r"(\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?"
# A date has a month's name, or the same mark between its numbers. A colon may join it to the time only after a full
# year. Otherwise the hour of "21-03 14:05:10" would be read as a year, and three columns of numbers as a date.
_WHOLE_DATE = r"(?=\d+(?P<between>[-/.]) ?\d+(?P=between)|(?:\w+\W+)?[a-z]{3})"
_MOMENT = re.compile(
    rf"(?:(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?{_WHOLE_DATE}"
    rf"{_PART}[-/., ]+{_PART}[-/., ]+(\d{{1,4}})(?:$|,? at |[t_]|(?<=\d{{4}}):|,? +))?(?:{_CLOCK})?"
)
_ISO = re.compile(r"(?:\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d(?:\.\d{1,6})?(?:Z|[-+]\d\d:\d\d)?\n)*")
_DAYS, _WITHIN_A_DAY = r"(-?\d{1,9}) days?,? \+?", r"(\d\d?):(\d\d):(\d\d(?:\.\d+)?)"
_WITH_DAYS, _DURATION = re.compile(_DAYS + _WITHIN_A_DAY), re.compile(f"(?:{_DAYS})?{_WITHIN_A_DAY}")
_COMPACT = re.compile(r"((?:19|20)\d\d)([01]\d)([0-3]\d)(?:[t_ -]?([0-2]\d)([0-5]\d)([0-5]\d)(z?))?")


Moment = tuple[int, float]  # The day's number, and the seconds into it in UTC.


class Times(NamedTuple):
    seconds: "array[float]"  # From the first row's.
    first_s: float  # The first row's own: since 1970 for a date, and since midnight for a time of day.
    how: str
    warning: str = ""  # About its unit.
    are_of_day: bool = False  # Times with no date, in which midnight can only be inferred.


def is_moment(cell: str) -> bool:
    return bool(cell) and bool(_MOMENT.fullmatch(_plain(cell)) or _WITH_DAYS.fullmatch(cell))


def stated_unit(name: str) -> str | None:
    """The time unit among the words of a column's name."""
    words = re.findall(r"[^\W\d_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower())
    return next((_SPELLINGS[word] for word in reversed(words) if word in _SPELLINGS), None)


def read_times(cells: Column, name: str, request: Request, separator: str) -> Times:
    """`name` is the column's, which may state a unit."""
    if isinstance(cells, Instants):
        is_date = isinstance(cells.zero, datetime)
        zero = cells.zero - _EPOCH if isinstance(cells.zero, datetime) else cells.zero
        times = _from_numbers(cells.seconds, 1.0, "dates and times" if is_date else "durations")
        return times._replace(first_s=zero.total_seconds() + times.first_s)
    if time_format := request.time_format:
        moments = (_formatted(row, cell, time_format) for row, cell in enumerate(cells))
        return _from_first(moments, has_dates=bool(re.search("%[dejcxs]", time_format)))._replace(how=time_format)
    first = cells.at(0)
    compact = request.time_unit is None and all(_COMPACT.fullmatch(cell.lower()) for cell in cells)
    is_joined = isinstance(request.time_column, tuple)  # Two numbers side by side could pass for one.
    if compact or is_joined or not is_numeric(first) or re.match(r"\d{1,4}\.\d\d?\.\d", first):
        return _iso(cells) or _durations(cells) or _moments(cells, request.dates)
    numbers = read_numbers(cells, request.decimal, separator)[0]
    if request.time_unit:
        unit, warning = request.time_unit, ""
    else:
        unit, warning = _unit(numbers, name)
    return _from_numbers(numbers, UNITS[unit], f"numbers in {unit}")._replace(warning=warning)


def _from_numbers(numbers: "array[float]", scale: float, how: str) -> Times:
    for row, number in enumerate(numbers):
        if number != number:
            raise BadCell(row, "the time is missing")
    start = numbers[0]
    return Times(array("d", ((number - start) * scale for number in numbers)), start * scale, how)


def _unit(numbers: "array[float]", name: str) -> tuple[str, str]:
    """The unit of these times, and a warning about it or an empty string."""
    stated = stated_unit(name)
    # Times since 1970 show their unit by their size. Against a stated unit, only a date since 2000 counts.
    for unit in SINCE_1970_UNITS:
        if (_YEAR_2000_S if stated else SINCE_1970_FROM_S) < numbers[0] * UNITS[unit] < 5e9:
            warning = f"{name!r} says {stated}, but was read as {unit} since 1970; set `time_unit` to say which"
            return unit, warning if stated not in (None, unit) else ""
    if not stated and 25_000 < numbers[0] <= numbers[-1] < 60_000 and any(number % 1 for number in numbers):
        raise BadCell(0, f"{numbers[0]:g} may be seconds or a spreadsheet's date; set `time_unit` to s or d")
    return stated or "s", ""


def _iso(cells: Column) -> Times | None:
    """The fast path, for ISO 8601."""
    seconds = array("d")
    try:
        first = datetime.fromisoformat(cells.at(0))
        for chunk in cells.chunks():
            if not _ISO.fullmatch("\n".join([*chunk, ""])):
                return None
            seconds.extend([(moment - first).total_seconds() for moment in map(datetime.fromisoformat, chunk)])
    except (ValueError, TypeError):
        return None
    return Times(seconds, first.replace(tzinfo=first.tzinfo or UTC).timestamp(), "dates and times")


def _durations(cells: Column) -> Times | None:
    """Durations as pandas and Python write them. None if no cell has the word "day": those are times of day."""
    if not (_DURATION.fullmatch(cells.at(0)) and any(map(_WITH_DAYS.fullmatch, cells))):
        return None
    numbers = array("d")
    for row, cell in enumerate(cells):
        if not (match := _DURATION.fullmatch(cell)):
            raise BadCell(row, f"expected a duration, such as 0 days 00:01:30, got {cell!r:.60}")
        days, hours, minutes, seconds = map(float, match.groups("0"))
        numbers.append(86400 * days + 3600 * hours + 60 * minutes + seconds)
    return _from_numbers(numbers, 1.0, "durations")


def _formatted(row: int, cell: str, time_format: str) -> Moment:
    year = "" if re.search("%[Yycx]", time_format) else "2000"  # A leap year, so that every day exists.
    try:
        moment = datetime.strptime(f"{year} {cell}", f"{year and '%Y'} {time_format}")
    except (ValueError, re.error):
        raise BadCell(row, f"{cell!r:.60} does not fit the `time_format` {time_format!r}") from None
    moment = moment.astimezone(UTC) if moment.tzinfo else moment
    return moment.toordinal(), 3600 * moment.hour + 60 * moment.minute + moment.second + moment.microsecond / 1e6


def _from_first(moments: Iterable[Moment], *, has_dates: bool) -> Times:
    """Times of day that fall back by half a day or more have passed midnight."""
    seconds, first, days = array("d"), None, 0
    for day, second in moments:
        first = first or (day, second)
        elapsed = (day + days - first[0]) * 86400 + (second - first[1])
        if not has_dates and seconds and elapsed < seconds[-1] - 43200:
            days, elapsed = days + 1, elapsed + 86400
        seconds.append(elapsed)
    assert first
    first_s = first[1] + 86400 * (first[0] - _EPOCH.toordinal()) * has_dates
    return Times(seconds, first_s, "dates and times", are_of_day=not has_dates)


def _plain(cell: str) -> str:
    text = " ".join(cell.lower().strip("'[]").split())
    if compact := _COMPACT.fullmatch(text):
        return "{}-{}-{} {}:{}:{}".format(*compact.groups("00"))
    return text


def _moments(cells: Column, dates: str | None) -> Times:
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
    orders = ["dmy", "mdy", "ymd"] if may_lead_with_year else ["dmy", "mdy"]
    if dates or is_plain:
        orders = [dates or "dmy"]
    readings, errors = [], []
    for order in orders:
        try:
            readings.append(_from_first(moments(order), has_dates=bool(first[2])))
        except BadCell as error:
            errors.append(error)
    if not readings:
        raise max(errors, key=lambda error: error.row)
    if len(readings) == 1:
        return readings[0]
    for row, each in enumerate(zip(*(times.seconds for times in readings), strict=True)):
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
