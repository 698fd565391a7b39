"""Typed files and XML: Excel, Parquet, SUMO's floating car data and GPX. And what any file may cost."""

import gzip
import re
import resource
import subprocess
import sys
import zipfile
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from pathlib import Path

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from openpyxl.styles import Font

import toof
from rig.files import trace
from toof import scenarios
from toof.cli.trace_facts import examine
from toof_shared.files.traces import delimited
from toof_shared.scenario.trace_specs import Trace

ROWS = [("t", "v"), (0, 0.1), (1, 0.2), (2, 0.3)]
TV = {"time_column": "t", "column": "v"}
FCD = """<?xml version="1.0"?>
<fcd-export>
  <timestep time="0.00"/>
  <timestep time="1.00"><vehicle id="a" x="10.0" y="2.0" type="bus"/></timestep>
  <timestep time="2.00"><vehicle id="a" x="25.0" y="2.0" type="bus"/><person id="p" x="7.0" y="0" edge="e"/></timestep>
</fcd-export>
"""
GPX = """<?xml version="1.0" encoding="UTF-8"?>
<gpx xmlns="http://www.topografix.com/GPX/1/1" xmlns:g="urn:g"><metadata><time>2001-01-01T00:00:00Z</time></metadata>
<wpt lat="1" lon="1"><name>home</name></wpt>
<trk><name>Lauf &amp; Rad</name><trkseg>
<trkpt lat="48.000" lon="11.0"><ele>500</ele><time>2024-05-01T08:00:00Z</time></trkpt>
<trkpt lat="48.001" lon="11.0"><time>2024-05-01T08:00:04.5Z</time><extensions><g:hr>99</g:hr></extensions></trkpt>
</trkseg></trk></gpx>
"""


def read(name, **keys):
    reading = Trace(trace=str(Path(name).resolve()), **keys).read()
    return list(reading.times_s), list(reading.values)


def workbook(rows, *, edit=None, **other_sheets):
    """Writes t.xlsx. `edit` rewrites the first sheet's XML."""
    book = openpyxl.Workbook()
    for sheet, own in [(book.active, rows), *((book.create_sheet(name), each) for name, each in other_sheets.items())]:
        for row in own:
            sheet.append(row)
    book.save("plain.xlsx")
    with zipfile.ZipFile("plain.xlsx") as plain, zipfile.ZipFile("t.xlsx", "w", zipfile.ZIP_DEFLATED) as edited:
        for name in plain.namelist():
            data = plain.read(name)
            edited.writestr(name, edit(data) if edit and name.endswith("sheet1.xml") else data)
    return "t.xlsx"


def parquet(**columns):
    pq.write_table(pa.table(columns), "t.parquet")
    return "t.parquet"


def test_a_sheet_is_read_past_its_stored_size():
    assert read(workbook(ROWS, edit=lambda xml: xml.replace(b"A1:B4", b"A1:B2")), **TV) == ([0, 1, 2], [0.1, 0.2, 0.3])


def test_a_formatted_cell_far_away_is_not_walked_to():
    book = openpyxl.load_workbook(workbook(ROWS))
    book.active["XFD1048576"].font = Font(bold=True)
    book.save("t.xlsx")
    assert read("t.xlsx", column="v")[1] == [0.1, 0.2, 0.3]


@pytest.mark.parametrize(
    ("stored", "values"), [(b"<v>0.7</v>", [0.1, 0.7]), (b"<v></v>", None), (b"<v>0</v>", None), (b"", None)]
)
def test_a_formula_counts_only_with_its_result(stored, values):
    name = workbook([("t", "v"), (0, 0.1), (1, "=B2*7")], edit=lambda xml: re.sub(rb"<v ?/>|<v></v>", stored, xml))
    assert read(name, column="t")[1] == [0, 1]
    if values:
        assert read(name, column="v")[1] == values
    else:
        with pytest.raises(toof.InputError, match="line 3, column 'v': a formula with no stored result"):
            read(name, column="v")


def test_a_last_row_of_formulas_alone_is_not_taken_for_an_empty_one():
    with pytest.raises(toof.InputError, match="line 5, column 'v': a formula"):
        read(workbook([*ROWS, ("=A4+1", "=B4*2")]), column="v")


def test_a_sheets_numbers_do_not_depend_on_how_its_text_is_written():
    name = workbook([("My log",), (), ("t", "v"), (0, 1.234), ("# a note",), (1, "2,5"), (2, "n/a"), (3, 0)])
    assert read(name, **TV, decimal=",") == ([0, 1, 2, 3], [1.234, 2.5, 2.5, 0])


def test_a_sheets_dates_times_and_durations():
    rows = [
        (datetime(2024, 5, 1, 23, 59, 58), date(2024, 5, 1), time(23, 59, 58), timedelta(hours=23), 1),
        (datetime(2024, 5, 3, 0, 0, 1), date(2024, 5, 3), time(0, 0, 1), timedelta(hours=47, seconds=3), 2),
    ]
    name = workbook([("at", "day", "clock", "since", "v"), *rows])
    for time_column in ("at", ["day", "clock"], "since"):
        assert read(name, column="v", time_column=time_column)[0] == [0, 86403], time_column
    assert "[day, clock]" in Trace(trace=name, column="v", time_column="clock").read().warnings["time_column"]


def test_another_sheet_is_chosen_by_name_or_number():
    name = workbook(ROWS, Night=[("junk", 7), ("v",), (9,)])
    assert read(name, column="v", sheet="night", skip=1) == read(name, column="v", sheet=2, skip=1) == ([], [9])
    assert "`sheet`" in Trace(trace=name, column="v").read().warnings["sheet"]
    assert Trace(trace=name, column="v", sheet=1).read().warnings == {}
    with pytest.raises(toof.InputError, match="no sheet 'nigt'; did you mean 'Night'"):
        read(name, column="v", sheet="nigt")
    with pytest.raises(toof.InputError, match="`sheet` is for an Excel workbook"):
        trace("v\n1\n", sheet=1).read()


@pytest.mark.parametrize(
    ("times", "times_s"),
    [
        (pa.array([1_700_000_000_000_000_001, 1_700_000_001_500_000_003], pa.timestamp("ns", "CET")), 1.500000002),
        (pa.array([5, 90_000_005], pa.duration("ms")), 90_000),
        (pa.array([date(2024, 2, 28), date(2024, 3, 1)]), 2 * 86400),
        (pa.array([86_399_000_000_000, 1_250_000_000], pa.time64("ns")), 2.25),
        (pa.array([1_700_000_000_000_000_000, 1_700_000_002_000_000_000]), 2),
    ],
)
def test_parquets_times(times, times_s):
    assert read(parquet(t=times, v=[1, 2]), **TV)[0] == [0, pytest.approx(times_s, abs=1e-12)]


def test_parquets_values_are_not_guessed_at():
    ids = [2**60, 2**60 + 1, 2**60]
    name = parquet(v=[1.234, None, 5.0], cash=[Decimal("0.07")] * 3, id=ids, tags=[[1], [2], []], e=[1.0, np.inf, 3.0])
    assert read(name, column="v", decimal=",")[1] == [1.234, 1.234, 5]
    assert read(name, column="cash")[1] == [0.07] * 3
    assert read(name, column="v", where={"id": 2**60})[1] == [1.234, 5]
    assert read(name, column="e", missing=["inf"])[1] == [1, 1, 3]
    with pytest.raises(toof.InputError, match="line 2, column 'e': expected a number, got 'inf'"):
        read(name, column="e")
    with pytest.raises(toof.InputError, match="'tags' holds lists"):
        read(name, column="tags")


def test_parquet_with_twin_names_and_text_in_deltas():
    table = pa.table([[1, 2], [50, 60], ["cam", "log"]], names=["v", "v", "box"])
    pq.write_table(table, "t.parquet", use_dictionary=False, column_encoding={"box": "DELTA_BYTE_ARRAY"})
    assert read("t.parquet", column=2, where={"box": "log"})[1] == [60]


def run_isolated(code):
    """In a process with 1 GB of memory and no pandas."""
    prelude = """
import sys
class NoPandas:
    def find_spec(self, name, *_):
        if name.partition(".")[0] == "pandas":
            raise ModuleNotFoundError(name, name=name)
sys.meta_path.insert(0, NoPandas())
from toof_shared.scenario.trace_specs import Trace
"""
    done = subprocess.run(
        [sys.executable, "-c", prelude + code],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, (1 << 30, 1 << 30)),
        capture_output=True,
        text=True,
    )
    return (done.stdout + done.stderr).strip().splitlines()[-1]


def test_nanoseconds_need_no_pandas():
    parquet(t=pa.array([1, 500_000_001], pa.timestamp("ns")), d=pa.array([1, 2], pa.duration("ns")), v=[1, 2])
    assert run_isolated("print(*Trace(trace='t.parquet', column='v', time_column='t').read().times_s)") == "0.0 0.5"


def many_rows():
    table = pa.table({"v": np.zeros(4_000_000)})
    with pq.ParquetWriter("t", table.schema, compression="zstd") as writer:
        for _ in range(40):
            writer.write_table(table)


def one_long_text_often():
    text = pa.DictionaryArray.from_arrays(np.zeros(4096, "i4"), ["7" * 1_000_000])
    pq.write_table(pa.table({"v": text, "small": np.ones(4096)}), "t", compression="zstd", store_schema=False)
    assert run_isolated("print(Trace(trace='t', column='small').read().mean)") == "1.0"


def a_long_sheet():
    book = zipfile.ZipFile(workbook(ROWS), "a", zipfile.ZIP_DEFLATED, compresslevel=1)
    with book, book.open("xl/worksheets/sheet2.xml", "w") as sheet:
        for _ in range(257):
            sheet.write(b" " * (1 << 20))
    Path("t.xlsx").rename("t")


@pytest.mark.parametrize("write", [many_rows, one_long_text_often, a_long_sheet])
def test_the_limit_holds_once_a_file_is_unpacked(write):
    write()
    assert "larger than the limit of 256 MiB" in run_isolated("Trace(trace='t', column='v').read()")


@pytest.mark.parametrize(
    "encode", [str.encode, lambda text: gzip.compress(text.encode()), lambda t: t.encode("utf-16")]
)
def test_floating_car_data_is_a_table(encode):
    reading = trace(encode(FCD), column="x", time_column="time", where={"id": "a"}).read()
    assert (list(reading.times_s), list(reading.values), list(reading.lines)) == ([0, 1], [10, 25], [4, 5])
    assert read("t.csv", column="x", where={"kind": "person", "edge": "e"})[1] == [7]


def test_gpx_is_the_table_of_its_tracks_or_else_its_waypoints():
    trace(GPX)
    assert list(examine({"trace": "t.csv"})["columns"]) == ["lat", "lon", "track", "name", "ele", "time", "hr"]
    assert read("t.csv", column="lat", time_column="time", where={"name": "Lauf & Rad"}) == ([0, 4.5], [48, 48.001])
    trace(re.sub("<trk>.*</trk>", "", GPX, flags=re.DOTALL))
    assert read("t.csv", column="lat", where={"name": "home"})[1] == [1]


LAUGHS = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(9))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (f'<!DOCTYPE gpx [<!ENTITY e0 "ha">{LAUGHS}]><gpx>&e9;</gpx>', "may declare entities"),
        ('<!DOCTYPE gpx [<!ENTITY e SYSTEM "other.txt">]><gpx>&e;</gpx>', "may declare entities"),
        (FCD[:-30], "line 5: XML that is damaged or cut short"),
        ('<?xml version="1.0"?><routes/>', "XML of <routes>; only GPX and the file of SUMO's --fcd-output"),
        ('<?xml version="1.0" encoding="shift_jis"?><gpx/>', "save it as UTF-8"),
        ("<gpx>" + "<a>" * 200, "nested more than 100 deep"),
        ('<gpx a="' + "x" * (6 << 20), "more than 4 MiB"),
        ("<fcd-export><timestep time='0'/></fcd-export>", "no vehicle or person"),
        ("<gpx/>", "no points"),
    ],
    ids=range(9),
)
def test_xml_that_is_not_read_says_why(content, message):
    with pytest.raises(toof.InputError, match=message):
        trace(content, column=1).read()


def test_a_file_is_parsed_once_however_many_nodes_and_columns_it_drives(monkeypatch):
    parses, text_body = [], delimited.text_body
    monkeypatch.setattr(delimited, "text_body", lambda *given: parses.append(1) or text_body(*given))
    names = [f"v{n}" for n in range(20)]
    rows = [f"{t},{name},{t},{n},0.5,{n % 15 + 1}\n" for t in range(5) for n, name in enumerate(names)]
    Path("all.csv").write_text("t,id,x,y,load,cqi\n" + "".join(rows))
    own = {"trace": "all.csv", "time_column": "t", "where": {"id": "{node}"}}
    nodes = {name: {"position": own | {"x": "x", "y": "y"}, "load": own | {"column": "load"}} for name in names}
    scenario = scenarios.load({"nodes": nodes, "defaults": {"cqi": {"trace": "all.csv", "column": 6}}})
    assert list(scenario.node("v7").position.columns()[1][0].read().values) == [7] * 5
    assert len(parses) == 1
