"""Trace files as people have them, and traces driving a run."""

import gzip
import json

import pytest

import toof
from rig import exported
from rig import toof as cli
from rig.files import trace
from toof import scenarios
from toof_shared.model.signals import make_signal

CLEAN = "time,site,value\n0,Köln,1.5\n10,Köln,1200\n10,Köln,-\n25,Köln,0.25\n"
VALUES, TIMES = [1.5, 1200, 1200, 0.25], [0, 10, 10, 25]


FORMS = {
    "clean": CLEAN,
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ",").replace("1200", "1.200,0"),
    "semicolon and tab": CLEAN.replace(",", ";\t"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "aligned with spaces": CLEAN.replace(",", "   "),
    "quoted thousands": CLEAN.replace("1200", '"1,200"'),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "code page": CLEAN.encode("cp1252"),
    "title": "Drive 7, March\nExported,2026-03-14\n\n" + CLEAN,
    "comments and empty rows": "# made up\n" + CLEAN.replace("\n25", "\n,,\n   \n# 9,9,9\n\n25"),
    "header in a comment": "# " + CLEAN,
    "repeated header": CLEAN.replace("\n25", "\ntime,site,value\n25"),
    "letter case": CLEAN.upper(),
    "NA": CLEAN.replace("-", "NA"),
    "empty cell": CLEAN.replace("-", ""),
    "json lines": '{"time":0,"value":1.5}\n{"time":10,"value":"1200"}\n\n{"time":10}\n{"value":0.25,"time":25}\n',
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_files_result(form):
    reading = trace(FORMS[form], column="value", time_column="time").read()
    assert (list(reading.values), list(reading.times_s), reading.missing) == (VALUES, TIMES, 1)


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        ("1.5\n2\n  \n-\n", {}),
        ("My cpu\nload\n1,5\n2\nNA\n", {}),
        ("1,5\n2,0\n-\n", {"decimal": ","}),
        ("a,b\n0,1.5\n0,2\n0,\n", {"column": "2"}),
        ("title\n7 1.5\n8 2\n9 -\n", {"column": 2}),
    ],
)
def test_columns_without_a_name(content, keys):
    assert list(trace(content, **keys).read().values) == [1.5, 2, 2]


@pytest.mark.parametrize(
    ("name", "first", "second"),
    [
        ("t", "2019.12.31_23.59.30", "2020.01.01_00.01.00"),
        ("t", "2023-11-16 18:17:03.9799600", "2023-11-16 18:18:33.9799600"),
        ("t", "2024-03-31T01:59:00+01:00", "2024-03-31T03:00:30+02:00"),
        ("t", "12/31/2023 11:59:00 PM", "1/1/2024 12:00:30 AM"),
        ("t", "31.12.23 23:59", "01.01.24 00:00:30"),
        ("t", "01/02/2024 10:00:00", "01/02/2024 10:01:30"),
        ("t", "Sun, 31 Dec 2023 23:59:00 GMT", "January 1, 2024 00:00:30"),
        ("t", "20231231235900", "20240101000030"),
        ("t", "09:59:00", "10:00:30"),
        ("t [ms]", "1376314846", "1376314936"),
        ("t", "1376314846000", "1376314936000"),
        ("t", "1376314846000000000", "1376314936000000000"),
        ("elapsed_ms", "500", "90500"),
    ],
)
def test_spellings_of_time(name, first, second):
    reading = trace(f"{name};v\n{first};1\n{second};2\n", column="v", time_column=name).read()
    assert list(reading.times_s) == pytest.approx([0, 90], abs=1e-5)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("t;v\n0;1,234\n1;5\n", "line 2, column 'v': 1,234 may have a decimal or a thousands mark"),
        ("t;v\n0;1,5\n1;2.5\n", "line 3, column 'v': 2.5 does not fit the column's decimal mark"),
        ("t,v\n0,1\n1,2,5\n", "line 3: it has 3 fields"),
        ("t,v\n0,1\n1,oops\n", "line 3, column 'v': expected a number, got 'oops'"),
        ("t,v\n0,1\n1,1e999\n", "line 3, column 'v': 1e999 is too large"),
        ("t,v\n5,1\n4,1\n", "line 3, column 't': the time goes back"),
        ("t,v\n01/02/2024,1\n02/02/2024,1\n", "line 3, column 't': 02/02/2024 may have the day or the month first"),
        ("t,v\n2024-02-28,1\n2024-02-30,1\n", "line 3, column 't': there is no such date"),
        ("t,v\n0,-\n1,-\n", "column 'v' has no value in any of its 2 rows"),
        ("t,v\ns,\n0,1\n", "line 2: this looks like a row of units"),
        ("t,v\n0,1\nTotal,1\n", "line 3: this looks like a row of totals"),
        ("t,v,v\n0,1,2\n", "columns 2 and 3 are both named 'v'"),
        ("t,w\n0,1\n", "there is no column 'v'"),
        ("t,v\n0,3\n1,16\n", "line 3: 16 gives a cqi of 16, but it must be from 1 to 15"),
        ('{"t": 0, "v": 1}\n{"t": 1, "v"\n', "line 2: not valid JSON"),
        ("t,v\n0,1\n1,\0" + "2" * 20, "line 3: a NUL character"),
        pytest.param(gzip.compress(CLEAN.encode(), mtime=0)[:30], "a damaged gzip file", id="cut gzip"),
    ],
)
def test_an_error_names_the_file_the_line_and_the_cause(content, message):
    spec = trace(content, column="v", time_column="t").model_dump(exclude_unset=True)
    with pytest.raises(toof.InputError) as raised:
        scenarios.load({"nodes": {"a": {"cqi": spec}}})
    assert f"nodes.a.cqi: {spec['trace']}: {message}" in str(raised.value)


@pytest.mark.parametrize(
    ("keys", "times", "expected"),
    [
        ({"time_column": "t", "speedup": 10}, [0, 0.99, 1, 2, 2.99, 3, 4], [2, 2, 6, 8, 8, 2, 6]),
        ({"step_s": "2s", "offset": 1}, [0, 2, 7.9, 8], [3, 5, 9, 3]),
        ({}, [0, 0.02, 0.04, 0.06, 0.08], [2, 4, 6, 8, 2]),
    ],
)
def test_a_trace_is_scaled_paced_and_looped(keys, times, expected):
    spec = trace("t,v\n0,1\n10,2\n10,3\n20,4\n", column="v", scale=2, **keys)
    signal = make_signal(spec, 0, "a", "load", 0.02, 0)
    assert [signal.at(now) for now in times] == expected


def test_traces_drive_a_run_and_lie_beside_the_scenario(tmp_path):
    (tmp_path / "there").mkdir()
    (tmp_path / "there/w.csv").write_text("at,kb,cqi\n100,2,3\n100,4,3\n103,6,9\n")
    (tmp_path / "there/s.yaml").write_text(
        "helpers: 0\ndefaults: {cqi: {trace: w.csv, column: cqi, time_column: at}}\n"
        "workload: {arrivals: {trace: w.csv, time_column: at}, size_kb: {trace: w.csv, column: kb}}\n"
    )
    toof.simulate("there/s.yaml", tasks=4, out="run")
    rows = [tuple(float(row[key]) for key in ("time_s", "size_kb", "cqi")) for row in exported("run")]
    assert rows == [(0, 2, 3), (0, 4, 3), (3, 6, 9), (4.5, 2, 9)]


def test_the_command_shows_how_a_file_was_understood():
    trace(FORMS["semicolons and decimal commas"])
    found = json.loads(cli("trace", "t.csv", "--column", "value", "--time-column", "time", "--json").stdout)
    assert (found["first values"], found["missing"], found["repeated times"]) == (VALUES, 1, 1)
    listing = cli("trace", "t.csv").stdout
    assert "separated by semicolons, with the header on line 1" in listing
    assert "0.25 to 1200" in listing
