"""SUMO's floating car data and GPX as tables, with a row for each point. The file is parsed as it streams past."""

import math
import re
import statistics
from array import array
from collections.abc import Iterable
from contextlib import suppress
from itertools import combinations
from pathlib import Path
from xml.parsers import expat

from toof_shared.errors import InputError
from toof_shared.files.traces.columns import CHUNK, Texts
from toof_shared.files.traces.table import Body, Table, sample_of

_START = re.compile(rb"\s*<(\?xml|!--|!DOCTYPE|fcd-export[\s>/]|gpx[\s>/])")
_BYTE_ORDER_MARKS = b"\xef\xbb\xbf\xff\xfe"
_TRUE = "true|yes|on|1|x|t"  # As SUMO reads an option.
_SAYS_GEO = re.compile(rf'<fcd-output\.geo value="({_TRUE})"', re.IGNORECASE)  # In the comment at the top.
_SUMO_DAYS = re.compile(r"^(\d+):(?=\d+:\d+:\d)")  # With --human-readable-time, as in 1:00:00:01.
_FASTEST_DEGREES_A_SECOND = 0.02  # About 2 km/s. As metres, it would be slower than anything that walks.
_ROWS_FOR_SPEED = 20_000
_MAX_COLUMNS = 200
_DEEPEST = 100
_LONGEST_TAG = 4 << 20


def is_xml(start: bytes) -> bool:
    """By a file's first bytes, which may be UTF-16."""
    return _START.match(start[:1000].replace(b"\0", b"").lstrip(_BYTE_ORDER_MARKS)) is not None


def xml_table(path: Path, blocks: Iterable[bytes]) -> Table:
    document = _Document(path)
    try:
        document.parse(blocks)
    except InputError:
        raise
    except expat.ExpatError as error:
        cause = expat.ErrorString(error.code)
        raise InputError(f"{path}: line {error.lineno}: XML that is damaged or cut short: {cause}") from None
    except (ValueError, LookupError) as error:  # An encoding that expat does not know.
        raise InputError(f"{path}: XML that cannot be read: {error}; save it as UTF-8") from None
    assert document.dialect
    return document.dialect.table()


class _Points:
    """Collects rows that may each have different columns."""

    def __init__(self, path: Path, *first_names: str) -> None:
        self.lines = array("I")
        self._path = path
        self._columns = {name: Texts() for name in first_names}
        self._latest: list[dict[str, str]] = []

    def add(self, line: int, row: dict[str, str]) -> None:
        self.lines.append(line)
        self._latest.append(row)
        if len(self._latest) == CHUNK:
            self._store()

    def table(self, description: str, position_keys: dict[str, str]) -> Table:
        self._store()
        columns = list(self._columns.values())
        body = Body(self.lines, columns.__getitem__, sample_of(columns))
        return Table(self._path, description, list(self._columns), lambda: body, position_keys=position_keys)

    def _store(self) -> None:
        if not self._latest:
            return
        rows, self._latest = self._latest, []
        for name in dict.fromkeys(name for names in dict.fromkeys(map(tuple, rows)) for name in names):
            if len(self._columns) > _MAX_COLUMNS:
                raise InputError(f"{self._path}: its points have more than {_MAX_COLUMNS} different attributes")
            if name not in self._columns:
                self._columns[name] = Texts([""] * (len(self.lines) - len(rows)))
        for name, column in self._columns.items():
            column.extend([row.get(name, "") for row in rows])


class _Fcd:
    """Its columns are the step's `time`, each attribute, and `kind`, which is vehicle, person or container."""

    def __init__(self, path: Path, *, says_geo: bool) -> None:
        self._path, self._says_geo = path, says_geo
        self._points = _Points(path, "time", "id")
        self._ids: dict[str, set[str]] = {"vehicle": set(), "person": set(), "container": set()}  # By kind.
        self._time = ""
        self._first_time: str | None = None
        self._first_rows: list[dict[str, str]] = []

    def start(self, tag: str, attributes: dict[str, str], line: int) -> None:
        if tag in self._ids:
            attributes["time"], attributes["kind"] = self._time, tag
            self._points.add(line, attributes)
            self._ids[tag].add(attributes.get("id", ""))
            if len(self._first_rows) < _ROWS_FOR_SPEED:
                self._first_rows.append(attributes)
        elif tag == "timestep":
            self._time = _SUMO_DAYS.sub(r"\1 days ", attributes.get("time", ""))
            self._first_time = self._first_time or self._time
        elif tag == "fcd-output.geo":  # With --write-metadata, the options are elements.
            self._says_geo = re.fullmatch(_TRUE, attributes.get("value", ""), re.IGNORECASE) is not None

    def end(self, tag: str, text: str) -> None:
        """All that counts is in the attributes."""

    def table(self) -> Table:
        if not self._points.lines:
            raise InputError(f"{self._path}: SUMO's floating car data, with no vehicle or person in any step")
        # On a network with no projection, SUMO takes the option and still writes metres.
        is_geo = self._says_geo and _usual_speed(self._first_rows) < _FASTEST_DEGREES_A_SECOND
        east, north = ("lon", "lat") if is_geo else ("x", "y")
        description = "SUMO's floating car data, in " + ("degrees" if is_geo else "metres")
        table = self._points.table(description, {"time_column": "time", east: "x", north: "y"})
        table.first_time, table.time_unit, table.id_column = self._first_time, "s", "id"
        table.shared_ids = frozenset().union(*(one & other for one, other in combinations(self._ids.values(), 2)))
        return table


def _usual_speed(rows: Iterable[dict[str, str]]) -> float:
    """The median over all moves from step to step, in the file's units a second. 0 if nothing moves."""
    latest: dict[tuple[str, str], tuple[float, tuple[float, float]]] = {}
    speeds = []
    for row in rows:
        with suppress(KeyError, ValueError):  # A bad cell is reported when its column is read.
            who, place = (row["kind"], row["id"]), (float(row["x"]), float(row["y"]))
            parts = reversed(re.split(":| days ", row["time"]))
            time_s = sum(float(part) * unit_s for part, unit_s in zip(parts, (1, 60, 3600, 86400), strict=False))
            before_s, before = latest.get(who, (time_s, place))
            if time_s > before_s and place != before:
                speeds.append(math.dist(place, before) / (time_s - before_s))
            latest[who] = time_s, place
    return statistics.median_low(speeds or [0.0])


class _Gpx:
    """The rows are the points of the tracks, or else the points of the routes, or else the waypoints.

    Only a track's times are a clock. Those of routes and waypoints say when each point was marked.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._points = {tag: _Points(path, "lat", "lon") for tag in ("trkpt", "rtept", "wpt")}
        self._timed = _Points(path, "lat", "lon")  # The points of tracks that have a time.
        self._timed_tracks: set[str] = set()
        self._untimed_tracks: set[str] = set()
        self._numbers = {"trk": 0, "rte": 0}
        self._track: dict[str, str] | None = None  # What all the points of this track or route have.
        self._point: dict[str, str] | None = None
        self._line = 0

    def start(self, tag: str, attributes: dict[str, str], line: int) -> None:
        if tag in self._numbers:
            self._numbers[tag] += 1
            self._track = {"track": str(self._numbers[tag])}
        elif tag in self._points:
            self._point, self._line = attributes | (self._track or {}), line

    def end(self, tag: str, text: str) -> None:
        if self._point is not None and tag in self._points:
            self._add(tag, self._point)
            self._point = None
        elif self._point is not None and text:
            self._point.setdefault(tag, text)
        elif self._track and tag == "name":
            self._track.setdefault(tag, text)
        elif tag in self._numbers:
            self._track = None

    def table(self) -> Table:
        keys = {"lat": "lat", "lon": "lon"}
        if self._timed.lines:
            table = self._timed.table("GPX, the points of its tracks", keys | {"time_column": "time"})
            if left_out := self._untimed_tracks - self._timed_tracks:
                table.warnings["each"] = f"{len(left_out)} of its tracks have no times, and are left out"
            return table
        for tag, what in (("trkpt", "tracks"), ("rtept", "routes"), ("wpt", "waypoints")):
            if self._points[tag].lines:
                return self._points[tag].table(f"GPX, the points of its {what}", keys)
        raise InputError(f"{self._path}: a GPX file with no points")

    def _add(self, tag: str, point: dict[str, str]) -> None:
        is_timed = tag == "trkpt" and "time" in point
        (self._timed if is_timed else self._points[tag]).add(self._line, point)
        if tag == "trkpt":
            (self._timed_tracks if is_timed else self._untimed_tracks).add(point.get("track", ""))


class _Document:
    """Hands each element to the dialect that the root names. No entity can be declared, so none is ever expanded."""

    def __init__(self, path: Path) -> None:
        self.dialect: _Fcd | _Gpx | None = None
        self._path = path
        self._says_geo = False
        self._depth = 0
        self._text: list[str] = []
        self._parser = parser = expat.ParserCreate()
        parser.buffer_text = True
        parser.StartDoctypeDeclHandler = self._refuse_declarations
        parser.CommentHandler = self._read_comment
        parser.StartElementHandler = self._start
        parser.EndElementHandler = self._end

    def parse(self, blocks: Iterable[bytes]) -> None:
        fed = 0
        for block in blocks:
            self._parser.Parse(block if fed else block.lstrip(b" \t\r\n"))
            fed += len(block)
            if fed - self._parser.CurrentByteIndex > _LONGEST_TAG:  # It would be scanned anew with each block.
                raise self._error(f"a tag or comment of more than {_LONGEST_TAG >> 20} MiB")
        self._parser.Parse(b"", True)

    def _refuse_declarations(self, _name: str, _system: str | None, _public: str | None, has_own: bool) -> None:
        if has_own:
            raise self._error("a DOCTYPE that may declare entities, which can expand without end; remove it")

    def _read_comment(self, text: str) -> None:
        self._says_geo = self._says_geo or _SAYS_GEO.search(text) is not None

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        self._depth += 1
        if self._depth > _DEEPEST:
            raise self._error(f"XML that is nested more than {_DEEPEST} deep")
        self._text.clear()
        tag = tag.rpartition(":")[2]
        if self.dialect:
            self.dialect.start(tag, attributes, self._parser.CurrentLineNumber)
        elif tag == "fcd-export":
            self.dialect = _Fcd(self._path, says_geo=self._says_geo)
        elif tag == "gpx":
            self.dialect, self._parser.CharacterDataHandler = _Gpx(self._path), self._text.append
        else:
            raise self._error(f"this is XML of <{tag:.40}>; only GPX and the file of SUMO's --fcd-output are read")

    def _end(self, tag: str) -> None:
        assert self.dialect
        self._depth -= 1
        self.dialect.end(tag.rpartition(":")[2], "".join(self._text).strip())
        self._text.clear()

    def _error(self, cause: str) -> InputError:
        return InputError(f"{self._path}: line {self._parser.CurrentLineNumber}: {cause}")
