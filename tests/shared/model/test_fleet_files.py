"""Fleets in the shapes in which people save them: a file for each vehicle, SUMO's options, GPX, and large tables."""

import gzip
import json
import zipfile
from pathlib import Path

import openpyxl
import pandas as pd
import pytest
import yaml

import toof
from rig import toof as cli
from rig.simulations import IDLE
from toof import scenarios
from toof.deploy.swarm import stack_file
from toof.experiments.fingerprints import inputs_digest
from toof_shared.files.traces import binary, patterns, xml_table
from toof_shared.model.devices import limited_stays

TRIPS = {"trace": "trip-*.txt", "each": "file", "time_column": 1, "x": 2, "y": 3}
CARS = {"trace": "cars.csv", "each": "id", "time_column": "t", "x": "x", "y": "y"}
SITES = {"trace": "sites.csv", "each": "site", "x": "x", "y": "y"}

pytestmark = pytest.mark.filterwarnings("ignore::toof.ToofWarning")


@pytest.fixture(autouse=True)
def trips(in_scratch_folder):
    Path("trip-1.txt").write_text("0 0 0\n10 100 0\n")
    Path("trip-2.txt").write_text("60 0 0\n70 100 0\n")


def cars(position, **keys):
    return {"rate": 2, "helpers": 1, "defaults": IDLE, "devices": {"car": {"local": {"position": position}}}} | keys


def stays(position):
    return limited_stays(scenarios.load(cars(position)))


def fleet(position):
    return scenarios.load(cars(position)).fleets()["car"]


def tasks(world, *columns):
    toof.simulate(world, out="run")
    rows = toof.read_tasks("run")
    return list(zip(*(rows[column] for column in columns), strict=True))


def test_a_file_for_each_vehicle_is_a_fleet_on_one_clock():
    Path("trip-0.txt").touch()  # Taxi logs have empty files.
    Path("trip-3.txt").write_bytes(gzip.compress(b"5 0 0\n6 1 0\n"))
    assert stays(TRIPS) == {"car-1": (0, 10), "car-2": (60, 70), "car-3": (5, 6)}
    times_s = [at for device, at in tasks(cars(TRIPS), "device", "time_s") if device == "car-2"]
    assert len(times_s) == 20 and 60 <= min(times_s) < max(times_s) <= 70


def test_a_pattern_may_reach_into_folders_and_its_files_may_have_dates():
    for user, day in (("000", "2008-10-24"), ("001", "2008-10-23")):
        Path(f"[data]/{user}").mkdir(parents=True)
        rows = "".join(f"39.9{n},116.3,0,492,39744.1,{day},02:53:0{n}\n" for n in (0, 5))
        Path(f"[data]/{user}/a.plt").write_text("title\n" * 6 + rows)
    position = {"trace": "[data]/*/*.plt", "each": "file", "skip": 6, "lat": 1, "lon": 2, "time_column": [6, 7]}
    assert stays(position) == {"car-1": (86400, 86405), "car-2": (0, 5)}


@pytest.mark.parametrize(
    ("text", "keys", "words"),
    [
        ("5 0 0\n6 x 0\n", {}, r"trip-3.txt: line 2, column '2'"),
        ("5 0 0\n4 1 0\n", {}, r"trip-3.txt: line 2: the time goes back"),
        ("5 0 0\n6 1e9 0\n", {}, r"trip-3.txt: line 2: expected metres"),
        ("5 0 0 0\n6 1 0 0\n", {}, r"trip-3.txt: its columns are 1, 2, 3, 4, but those of trip-1.txt are 1, 2, 3"),
        ("", {"trace": "ride-*.txt"}, "it matches no file"),
        ("", {"trace": "trip-1.txt"}, "`each: file` needs a pattern of files"),
        ("", {"each": 1}, "a pattern of files is read only as a position with `each: file`"),
    ],
)
def test_a_fault_in_a_pattern_names_its_file(text, keys, words):
    Path("trip-3.txt").write_text(text)
    with pytest.raises(toof.InputError, match=words):
        stays(TRIPS | keys)


def test_a_pattern_is_bounded_in_number_and_size(monkeypatch):
    monkeypatch.setattr(binary, "MAX_TRACE_BYTES", 25)
    with pytest.raises(toof.InputError, match="together, its files are larger than the limit"):
        stays(TRIPS)
    monkeypatch.setattr(patterns, "MAX_TRACE_FILES", 1)
    with pytest.raises(toof.InputError, match="it matches more than 1 files"):
        stays(TRIPS)


def test_a_column_named_file_is_still_a_column():
    Path("cars.csv").write_text("t,file,x,y\n0,a,0,0\n1,a,0,0\n2,b,0,0\n3,b,0,0\n")
    assert stays(CARS | {"each": "file"}) == {"car-1": (0, 1), "car-2": (2, 3)}


def test_a_change_to_any_file_of_a_pattern_is_noticed():
    before = inputs_digest(scenarios.load(cars(TRIPS)), "")
    Path("trip-2.txt").write_text("60 0 0\n170 100 0\n")
    assert inputs_digest(scenarios.load(cars(TRIPS)), "") != before and stays(TRIPS)["car-2"] == (60, 170)


def test_a_swarm_carries_the_files_of_a_pattern_and_says_what_its_image_needs():
    pd.DataFrame({"load": [0.1, 0.2]}).to_parquet("load.parquet")
    Path("world.yaml").write_text(json.dumps(cars(TRIPS, defaults={"load": {"trace": "load.parquet"}})))
    with pytest.warns(toof.ToofWarning, match='--build-arg PACKAGES="pyarrow"'):
        stack = yaml.safe_load(stack_file("world.yaml", Path("private"), 0, "toof"))
    for config in stack["services"]["task-node"]["configs"]:
        target = Path(f"container{config['target']}")
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_bytes(Path(stack["configs"][config["source"]]["file"]).read_bytes())
    inside = json.loads(Path("container/work/scenario.yaml").read_text().replace('"/work/', '"container/work/'))
    assert limited_stays(scenarios.load(inside)) == {"car-1": (0, 10), "car-2": (60, 70)}


@pytest.mark.parametrize(
    ("zero", "calls", "times_s"),
    [(0, [50, 60], [50, 60]), (1e9, [1e9 + 50, 1e9 + 60], [50, 60]), (1e9, [50, 60], [0, 10]), (55, [50, 60], [5, 15])],
    ids=["seconds", "since 1970", "another clock", "before the fleet"],
)
def test_arrivals_that_overlap_a_fleet_keep_its_clock(zero, calls, times_s):
    Path("cars.csv").write_text("t,id,x,y\n" + "".join(f"{zero + at},1,0,0\n" for at in (0, 100)))
    Path("calls.csv").write_text("t,who\n" + "".join(f"{at},car-1\n" for at in calls))
    arrivals = {"trace": "calls.csv", "time_column": "t", "where": {"who": "{node}"}}
    assert [at for (at,) in tasks(cars(CARS, tasks=2, workload={"arrivals": arrivals}), "time_s")] == times_s


@pytest.mark.parametrize("position", [CARS, TRIPS], ids=["one file", "a pattern"])
@pytest.mark.parametrize("link", [{}, {"link_mbps": 10}], ids=["by distance", "any distance"])
def test_a_vehicle_is_never_on_offer_to_itself(position, link):
    Path("cars.csv").write_text("t,id,x,y\n0,a,0,0\n0,b,50,0\n10,a,0,0\n10,b,50,0\n")
    Path("trip-2.txt").write_text("0 0 0\n10 100 0\n")
    world = cars(position, helpers=0, policy="all-remote", nodes={"peer": {"position": position, **link}})
    pairs = {pair for pair in tasks(world, "device", "node") if pair[1]}
    assert pairs == {("car-1", "peer-2"), ("car-2", "peer-1")}


def fcd(*steps, top="", inside=""):
    rows = "".join(f'<timestep time="{at}"><{kind} id="0" x="{x}" y="52.5"/></timestep>' for at, kind, x in steps)
    Path("fcd.xml").write_text(f"{top}<fcd-export>{inside}{rows}</fcd-export>")
    return {"trace": "fcd.xml", "each": "id"}


@pytest.mark.parametrize(("value", "is_geo"), [("true", True), ("True", True), ("1", True), ("false", False)])
@pytest.mark.parametrize("place", ["top", "inside"])
def test_sumos_option_for_degrees_is_read_wherever_it_stands(place, value, is_geo):
    option = f'<fcd-output.geo value="{value}"/>'
    text = {"top": f"<!-- {option} -->", "inside": f"<metadata><output>{option}</output></metadata>"}[place]
    assert fleet(fcd((0, "vehicle", 13.4), (50, "vehicle", 13.41), **{place: text})).is_in_degrees == is_geo


@pytest.mark.parametrize("step_m", [14.3, 0.5])
def test_a_network_with_no_projection_is_in_metres_despite_the_option(step_m):
    steps = [(at, "vehicle", 5 + at * step_m) for at in range(3)]
    assert not fleet(fcd(*steps, top='<!-- <fcd-output.geo value="true"/> -->')).is_in_degrees


def test_a_car_and_a_person_with_one_id_are_two_nodes():
    position = fcd((0, "vehicle", 0), (10, "vehicle", 9), (200, "person", 0), (210, "person", 9))
    assert stays(position) == {"car-1": (0, 10), "car-2": (200, 210)}
    assert stays(position | {"where": {"id": 0, "kind": "person"}}) == {"car-1": (200, 210)}


@pytest.mark.parametrize(
    ("times", "times_s"),
    [
        (["28803.00", "28803.50", "28804.00"], [0, 0.5, 1]),
        (["23:59:59", "24:00:00", "1:00:00:01"], [0, 1, 2]),
        (["1:23:59:59.50", "2:00:00:00.00", "2:00:00:01.00"], [0, 0.5, 1.5]),
    ],
)
def test_sumos_times_are_seconds_or_days_and_hours(times, times_s):
    assert list(fleet(fcd(*((at, "vehicle", 0) for at in times))).member.times_s) == times_s


def gpx(kind, *tracks):
    outer = {"trkpt": "trk", "rtept": "rte"}[kind]
    points = [
        "".join(f'<{kind} lat="52" lon="13">{f"<time>{at}</time>" if at else ""}</{kind}>' for at in track)
        for track in tracks
    ]
    Path("a.gpx").write_text("<gpx>" + "".join(f"<{outer}>{each}</{outer}>" for each in points) + "</gpx>")
    return {"trace": "a.gpx", "each": "track"}


def test_a_gpx_point_with_no_time_is_left_out_and_a_routes_times_are_no_clock():
    timed = ["2024-05-01T10:00:00Z", None, "2024-05-01T10:00:10Z"]
    assert stays(gpx("trkpt", timed)) == {"car-1": (0, 10)} and not fleet(gpx("trkpt", timed)).reading.warnings
    assert "1 of its tracks have no times" in fleet(gpx("trkpt", timed, [None, None])).reading.warnings["each"]
    assert fleet(gpx("rtept", ["2024-05-01T10:00:00Z", "2019-05-01T10:00:00Z"])).time_column is None
    assert stays(gpx("trkpt", timed) | {"trace": "*.gpx", "each": "file"}) == {"car-1": (0, 10)}


def sites(**keys):
    Path("sites.csv").write_text("site,x,y\n" + "".join(f"{n},{n % 50 * 100},{n // 50 * 100}\n" for n in range(2500)))
    return {"nodes": {"site": {"position": SITES | keys.pop("position", {})} | keys}}


def test_a_large_table_of_sites_is_cut_by_count_or_by_a_range():
    with pytest.raises(toof.InputError, match=r"2,500 ids.*choose fewer with `count`.*\{x: \{min: 0, max: 900\}\}"):
        scenarios.load(sites())
    assert scenarios.load(sites(count=3)).helper_names() == ["site-1", "site-2", "site-3"]
    assert len(scenarios.load(sites(count=3), {"nodes.site.count": 7}).helper_names()) == 7
    where = {"x": {"min": 0, "max": 900}, "y": {"min": "4.8e3"}, "site": [0, 2400, 2409, 2410, 2459]}
    scenario = scenarios.load(sites(position={"where": where}))
    for each in (scenario, scenarios.load(json.loads(json.dumps(scenario.resolved())))):
        assert [member.id for member in each.fleets()["site"].reading.members] == ["2400", "2409", "2459"]
    shown = cli("trace", "sites.csv", "--each", "site", "--where", "x=-5..0", "--json")
    assert json.loads(shown.stdout)["ids"] == 50


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"count": 2501}, "nodes.site.count: it asks for the first 2,501, but"),
        ({"position": {"where": {"x": {"min": 9, "max": 1}}}}, "a range of numbers such as"),
        ({"position": {"where": {"x": {"from": 9}}}}, "a range of numbers such as"),
        ({"position": {"where": {"x": {"min": True}}}}, "a range of numbers such as"),
        ({"position": {"where": {"x": {"max": -1}}}}, "no row has a number in that range in column 'x'"),
    ],
)
def test_a_count_or_a_range_that_does_not_fit_is_refused(keys, words):
    with pytest.raises(toof.InputError, match=words):
        scenarios.load(sites(**keys))


@pytest.mark.parametrize("world", [{"nodes": {"a": {"count": 2}}}, {"devices": {"a": {"local": {"count": 2}}}}])
def test_a_count_is_only_for_a_fleet(world):
    with pytest.raises(toof.InputError, match="count"):
        scenarios.load(world)


def test_the_warning_for_a_site_with_no_position_says_that_numbers_shift():
    Path("sites.csv").write_text("site,x,y\n1,0,0\n2,,0\n3,9,9\n")
    reading = scenarios.load({"nodes": {"site": {"position": SITES}}}).fleets()["site"].reading
    assert "from line 3 on" in reading.warnings["each"] and "lower numbers" in reading.warnings["each"]


def test_a_workbook_with_a_huge_number_of_styles_is_refused_before_they_are_loaded(monkeypatch):
    openpyxl.Workbook().save("plain.xlsx")
    with zipfile.ZipFile("plain.xlsx") as plain, zipfile.ZipFile("a.xlsx", "w", zipfile.ZIP_DEFLATED) as styled:
        for name in plain.namelist():
            styled.writestr(name, plain.read(name).replace(b"</cellXfs>", b"<xf/>" * 500_000 + b"</cellXfs>"))
    monkeypatch.delattr(openpyxl, "load_workbook")
    with pytest.raises(toof.InputError, match="too many styles"):
        scenarios.load({"defaults": {"load": {"trace": "a.xlsx"}}})


def test_xml_past_the_limit_is_refused_before_it_is_parsed(monkeypatch):
    Path("fcd.xml.gz").write_bytes(gzip.compress(b"<fcd-export>" + b"<timestep/>" * 300_000))
    monkeypatch.setattr(binary, "MAX_TRACE_BYTES", 2 << 20)
    monkeypatch.delattr(xml_table, "_Document")
    with pytest.raises(toof.InputError, match="unpacked, it is larger than the limit"):
        stays({"trace": "fcd.xml.gz", "each": "id"})
