"""Kinds of file that were once misread or refused, and the keys that say how to read them."""

import gzip
import json
import random
import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import toof
from rig import exported
from rig import toof as cli
from rig.files import trace
from toof import scenarios
from toof.cli.comparing import _read_sweep
from toof.cli.trace_facts import examine
from toof_shared.scenario.trace_specs import Trace, unchecked_files
from toof_shared.warnings.scenario import scenario_warnings

LONG = "t,box,cpu\n0,cam,0.7\n0,log,0.1\n5,cam,0.6\n5,log,0.2\n9,cam,0.5\n9,log,0.3\n"
VMSTAT = "procs --cpu--\n r us sy\n 1 5 2\n 1 9 2\n"
SAR = "Linux 5.4 (box) \t06/01/22 \t(4 CPU)\n\n23:58:00 CPU %user\n23:59:00 all 1.5\n"
SAR += "\n23:59:00 CPU %user\n00:00:00 all 2\nAverage: all 9\n"
IPERF = json.dumps({"start": {}, "intervals": [{"sum": {"end": n, "bps": 4 + n}} for n in (1, 2, 3)]}, indent=1)
DAYS = "day,t,v\n2020-05-01,08:00:00,1\n2020-05-01,08:00:05,2\n2020-05-02,09:00:00,3\n"
EPOCH = "t,v\n1600000000,1\n1600000010,2\n1600000020,3\n"
VMSTAT_T = "procs --cpu-- --timestamp--\n r us UTC\n 1 10 2020-05-01 08:00:00\n 0 30 2020-05-01 08:00:05\n"
TV, NUMBERED = {"time_column": "t", "column": "v"}, {"time_column": 1, "column": 2}

READ = {
    "a stated unit": ("t_us,v\n600000000,1\n602000000,2\n", NUMBERED, [0, 2], [1, 2]),
    "a unit in a comment": ("# time (ms) rate\n500 1\n2500 2\n", NUMBERED, [0, 2], [1, 2]),
    "no year": ("t,v\n29-02 14:05:10,1\n29-02 14:05:12,2\n", TV | {"time_format": "%d-%m %H:%M:%S"}, [0, 2], [1, 2]),
    "year first": ("t,v\n22-06-01,1\n22-06-02,2\n", TV | {"dates": "ymd"}, [0, 86400], [1, 2]),
    "clocks change": ("t,v\n2022-11-06 01:59:00 CDT,1\n2022-11-06 01:00:00 CST,2\n", TV, [0, 60], [1, 2]),
    "numeric names": ("Time;512\n2022-06-01T10:00:00Z;7.5\n2022-06-01T10:00:09Z;8\n", NUMBERED, [0, 9], [7.5, 8]),
    "a header by its line": ("note\n10,20\n0,1\n2,3\n", NUMBERED | {"header": 2}, [0, 2], [1, 3]),
    "two columns": ("0 41.0\n1 37.5\n", NUMBERED, [0, 1], [41, 37.5]),
    "two that look like one": ("1 200\n2 400\n", NUMBERED, [0, 1], [200, 400]),
    "one that looks like two": ("1 200\n2 400\n", {"separator": "none"}, [], [1200, 2400]),
    "another separator": ("t:v\n0:1\n3:2\n", TV | {"separator": ":"}, [0, 3], [1, 2]),
    "rows chosen": (LONG, {"time_column": "t", "column": "cpu", "where": {"box": "log"}}, [0, 5, 9], [0.1, 0.2, 0.3]),
    "semicolon comments": (
        "; Version: 2.2\n;\n 1 0 -1\n 2 95 4\n",
        {"time_column": 2, "column": 3, "missing": [-1]},
        [0, 95],
        [4, 4],
    ),
    "vmstat": (VMSTAT * 2, {"column": "us"}, [], [5, 9, 5, 9]),
    "sar": (SAR, {"time_column": 1, "column": "%user"}, [0, 60], [1.5, 2]),
    "undefined": ("t;v\n0;7.5\n1;undefined\n", TV, [0, 1], [7.5, 7.5]),
    "sorted": ("t,v\n1,1\n3,2\n0,3\n", TV | {"sort": True}, [0, 1, 3], [3, 1, 2]),
    "a window": ("t,v\n100,1\n160,2\n220,3\n280,4\n", TV | {"from": "1m", "to": 120}, [0, 60], [2, 3]),
    "a window by date": (
        "t,v\n2022-06-01,1\n2022-06-02,2\n2022-06-03,3\n",
        TV | {"from": "2022-06-02"},
        [0, 86400],
        [2, 3],
    ),
    "a trailing comma": ('"t","v"\n0,1,\n1,2,\n', NUMBERED, [0, 1], [1, 2]),
    "nested JSON": (IPERF, {"time_column": "sum.end", "column": "sum.bps"}, [0, 1, 2], [5, 6, 7]),
    "JSON pairs": ('{"data": [{"values": [[0, "1"], [4, "2"]]}]}', NUMBERED, [0, 4], [1, 2]),
    "lines skipped": ("Log\n0,2,255,Path\n0\n0,1\n5,2\n", NUMBERED | {"skip": 3}, [0, 5], [1, 2]),
    "a header after those": ("1,2,3\nt,v\n0,1\n5,2\n", TV | {"skip": 1, "header": 2}, [0, 5], [1, 2]),
    "a date and a time": (DAYS, {"time_column": ["day", "t"], "column": "v"}, [0, 5, 90000], [1, 2, 3]),
    "ids that look alike": ("id,v\n1.1,10\n1.10,500\n", {"column": "v", "where": {"id": "1.1"}}, [], [10]),
    "a number however written": ("id,v\n7.0,10\n8,5\n7.00,11\n", {"column": "v", "where": {"id": 7}}, [], [10, 11]),
    "long names in a comment": ("#since (us),share of the CPU in use\n0,1\n4000000,2\n", NUMBERED, [0, 4], [1, 2]),
    "a window since 1970": (EPOCH, TV | {"from": 1600000010}, [0, 10], [2, 3]),
    "its end": (EPOCH, TV | {"to": 1600000010}, [0, 10], [1, 2]),
    "its end in ms": (EPOCH.replace("0,", "0100,"), TV | {"to": 1600000010100}, [0, 10], [1, 2]),
    "no end": (EPOCH, TV | {"to": 1e9}, [0, 10, 20], [1, 2, 3]),
    "vmstat -t": (
        VMSTAT_T + VMSTAT_T.replace("08:00", "08:01"),
        {"column": "us", "time_column": "UTC"},
        [0, 5, 60, 65],
        [10, 30] * 2,
    ),
    "a title is not its header": ("My log\n2020-05-01 08:00:00 7\n2020-05-01 08:00:05 8\n", {"column": 3}, [], [7, 8]),
    "pandas' durations": ("t,v\n0 days 00:00:00,1\n2 days 00:00:01.500000,2\n", TV, [0, 172801.5], [1, 2]),
    "Python's durations": ('t,v\n23:59:59,1\n"2 days, 0:00:01",2\n', TV, [0, 86402], [1, 2]),
}
REFUSED = {
    "no year": ("t,v\n21-03 14:05:10,1\n21-03 14:05:12,2\n", TV, "`time_format`"),
    "syslog": ("t,v\nMar 21 14:05:10,1\nMar 21 14:05:12,2\n", TV, "`time_format`"),
    "year first or last": ("t,v\n22-06-01,1\n22-06-02,2\n", TV, "`dates` to dmy, mdy or ymd"),
    "one number or two": ("1 200\n2 400\n", {}, "`separator`"),
    "blocks": ("s,t,v\na,0,1\na,9,1\nb,1,2\n", TV, "`where: {s: a}`"),
    "a second host": ("t,h,v\n0,1,1\n20,1,1\n30,1,1\n15,2,9\n", TV, "`where: {h: 1}`"),
    "lines above the table": ("Log\n0,2,255,Path\n0\n" + "0,1.5,08:00:00\n" * 7, NUMBERED, "set `skip`"),
    "all skipped": ("t,v\n0,1\n", TV | {"skip": 9}, "no rows after the 9 of `skip`"),
    "two numbers as a time": ("a,b,v\n1,200,1\n2,200,1\n", {"time_column": ["a", "b"], "column": "v"}, "`time_format`"),
    "ns-2": (
        '# made by setdest\n$node_(0) set X_ 5.0\n$ns_ at 1.0 "$node_(0) setdest 1 2 3"\n',
        {},
        "an ns-2 movement",
    ),
    "BonnMotion": ("0.0 1.0 2.0 5.0 3.0 2.0\n0.0 5.0 6.0\n", {"column": 2}, "BonnMotion's list of movements"),
    "a step back": ("t,v\n0,1\n9,1\n8,2\n", TV, "`sort: true`"),
    "no such rows": (LONG, {"column": "cpu", "where": {"box": "came"}}, "did you mean 'cam'"),
    "an empty window": ("t,v\n0,1\n9,1\n", TV | {"from": 10}, "spans 9 s"),
    "iperf's text": ("Connecting\n[ ID] Interval  Transfer\n[  5] 0.00-1.00 sec 5 MBytes\n", {}, "iperf3 --json"),
    "MATLAB": (b"MATLAB 5.0 MAT-file\0\0", {}, "a MATLAB file; write"),
    "a cut Parquet file": (b"PAR1\0\0", {}, "a Parquet file that cannot be read"),
}


@pytest.mark.parametrize("kind", READ)
def test_it_is_read(kind):
    content, keys, times_s, values = READ[kind]
    spec = trace(content, **keys)
    reading = spec.read()
    assert (list(reading.times_s), list(reading.values), reading.warnings) == (times_s, values, {})
    assert Trace.model_validate(spec.model_dump(mode="json")) == spec


@pytest.mark.parametrize("kind", REFUSED)
def test_it_is_refused_with_the_way_out(kind):
    content, keys, message = REFUSED[kind]
    with pytest.raises(toof.InputError) as raised:
        trace(content, **keys).read()
    assert message in str(raised.value)


@pytest.mark.parametrize(
    ("content", "key"),
    [
        (LONG.replace("cpu", "v"), "`where: {box: cam}`"),
        ("t,id,v\n0,1,1\n0,2,0\n5,1,1\n5,2,0\n", "`where`"),
        ("t [ms],v\n1376314846,1\n1376314936,0\n", "`time_unit`"),
    ],
)
def test_a_run_gives_the_warnings_of_its_trace(content, key):
    load = trace(content, time_column=1, column="v").model_dump()
    with pytest.warns(toof.ToofWarning) as given:
        toof.simulate({"defaults": {"load": load}}, tasks=3)
    assert [key in str(warning.message) for warning in given] == [True]


@pytest.mark.parametrize(
    ("content", "keys", "warning"),
    [
        (DAYS, TV, "`time_column: [day, t]`"),
        ("id,v\n7,1\n7.0,2\n", {"column": "v", "where": {"id": 7}}, "both 7 and 7.0"),
        ("# sampled every five minutes, on a host\n0,1\n4,2\n", NUMBERED, "line 1 is read as a comment"),
    ],
)
def test_what_may_be_misread_gets_a_warning(content, keys, warning):
    assert [warning in text for text in trace(content, **keys).read().warnings.values()] == [True]


def test_an_id_keeps_its_spelling_in_a_scenario_and_in_a_sweep():
    Path("ids.csv").write_text("id,v\n1.1,3\n1.10,9\n007,12\n7,1\n")
    Path("s.yaml").write_text("defaults: {cqi: {trace: ids.csv, column: v, where: {id: [1.10, 007]}}}")
    assert list(scenarios.load("s.yaml").defaults.cqi.read().values) == [9, 12]
    assert _read_sweep(["defaults.cqi.where.id=1.1,1.10", "rate=1.10"]) == {
        "defaults.cqi.where.id": ["1.1", "1.10"],
        "rate": [1.1],
    }


def test_a_listing_has_both_columns_of_one_name():
    trace("cpu,cpu\n1,50\n")
    assert list(examine({"trace": "t.csv"})["columns"]) == ["cpu (column 1)", "cpu (column 2)"]


def test_one_file_drives_every_helper_by_its_name():
    Path("all.csv").write_text("box,cqi\na,3\nb,9\nlocal,15\n")
    Path("s.yaml").write_text("nodes: {a: , b: }\ndefaults: {cqi: {trace: all.csv, column: cqi, where: {box: {node}}}}")
    toof.simulate("s.yaml", tasks=3, policy="round-robin", out="run")
    assert [row["cqi"] for row in exported("run")] == ["3", "9", "15"]
    with pytest.raises(toof.InputError, match=r"nodes.helper-1: .*no row has 'helper-1'"):
        scenarios.load("run/resolved.yaml", {"helpers": 1})


def test_counts_are_spread_over_their_intervals():
    Path("n.csv").write_text("t [ms],n\n60000,0\n120000,3\n180000,0\n240000,2\n")
    arrivals = {"trace": "n.csv", "time_column": 1, "counts": "n"}
    toof.simulate({"helpers": 0, "defaults": {"load": 0}, "workload": {"arrivals": arrivals}}, tasks=6, out="run")
    assert [float(row["time_s"]) for row in exported("run")] == [60, 80, 100, 180, 210, 300]


def test_a_service_reads_only_the_traces_of_its_own_nodes():
    with unchecked_files():
        scenario = scenarios.load({"nodes": {"a": {"load": {"trace": "elsewhere.csv"}}, "b": {}}})
    assert scenario_warnings(scenario, ["b"]) == {}
    with pytest.raises(toof.InputError, match="cannot read it"):
        scenario_warnings(scenario, ["a"])


def test_a_bare_array_goes_by_any_name_and_a_listing_finds_the_times():
    np.save("load.npy", [0.2, 0.4])
    assert list(Trace(trace="load.npy", column="load").read().values) == [0.2, 0.4]
    trace('"time","usr"\n2022-06-01 10:00:00,12.5,\n2022-06-01 10:00:03,8,\n')
    assert examine({"trace": "t.csv"})["columns"] == {
        "time": "times, over 3 s",
        "usr": "8 to 12.5, mean 10.25, 0 missing",
    }


def test_a_missing_extra_is_explained(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(toof.InputError, match="extra `tables`: pip install pyarrow"):
        trace(b"PAR1").read()


def test_the_command_shows_what_a_run_uses_and_its_lines_can_be_pasted():
    trace(LONG + "9,log,0.9\n")
    shown = cli("trace", "t.csv", "--column", "cpu", "--time-column", "t", "--where", "box=log", "--from", "5s").stdout
    assert "2 values from 0.2 to 0.9" in shown and "▁" * 30 + "█" * 30 in shown
    Path("s.yaml").write_text(shown.partition("In a scenario:")[2])
    assert list(scenarios.load("s.yaml").defaults.load.read().values) == [0.2, 0.3, 0.9]


CLOCKS = [
    lambda at: f"{at:%Y-%m-%d %H:%M:%S}",
    lambda at: at.isoformat(),
    lambda at: f"{at:%Y.%m.%d_%H.%M.%S}",
    lambda at: f"{at:%d %b %Y %H:%M:%S} CET",
    lambda at: f"{at:%Y%m%d%H%M%S}",
    lambda at: f"{at.timestamp():.0f}",
    lambda at: f"{1000 * at.timestamp():.0f}",
]


def write_text(rng, table):
    separator = rng.choice([",", ";", "\t", "|"])
    mark = rng.choice(".,") if separator != "," else "."
    gap = rng.choice(["", "NA", "-", "null"])
    lines = table.to_csv(index=False, sep=separator, decimal=mark, na_rep=gap, float_format="%.2f").splitlines()
    lines.insert(rng.randrange(1, len(lines)), rng.choice(["", "# a note", lines[0]]))
    lines[0] = rng.choice(["", "# ", "My measurements\n\n"]) * (lines[0] not in lines[1:]) + lines[0]
    data = rng.choice(["\n", "\r\n"]).join(lines).encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    Path("t").write_bytes(rng.choice([bytes, gzip.compress])(data))


WRITERS = {
    "text": write_text,
    "JSON Lines": lambda _, table: table.to_json("t", orient="records", lines=True),
    "JSON": lambda _, table: table.to_json("t", orient="records", indent=1),
    "JSON columns": lambda _, table: Path("t").write_text(json.dumps(table.to_dict("list"))),
    "Parquet": lambda _, table: table.to_parquet("t"),
    "Excel": lambda _, table: table.to_excel("t.xlsx", index=False) or Path("t.xlsx").rename("t"),
    "npy": lambda _, table: (
        np.save("t", table.to_records(index=False).astype([("t", "U40"), ("box", "U9"), ("v", "f8")]))
        or Path("t.npy").rename("t")
    ),
}


@pytest.mark.parametrize("form", WRITERS)
def test_a_known_table_reads_back_in_every_spelling(form):
    for seed in range(300 if form == "text" else 8):
        rng, rows = random.Random(seed), 12
        times_s = np.cumsum([0, *(rng.randrange(1, 200_000) for _ in range(rows - 1))]).tolist()
        values = [rng.randrange(-(10**6), 10**6) / 100 for _ in range(rows)]
        clock, start, gap = rng.choice(CLOCKS), datetime(2023, 12, 30, tzinfo=UTC), rng.randrange(1, rows)
        table = pd.DataFrame({"t": [clock(start + timedelta(seconds=s)) for s in times_s], "box": "Köln", "v": values})
        table.loc[gap, "v"], values[gap] = np.nan, values[gap - 1]
        WRITERS[form](rng, table)
        reading = Trace(trace=str(Path("t").rename(f"t{seed}").resolve()), **TV, where={"box": "Köln"}).read()
        assert (list(reading.times_s), list(reading.values)) == (times_s, values), seed
