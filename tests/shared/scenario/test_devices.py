"""Devices and groups in a simulation: what each has of its own, and what the scenario may say of them."""

import csv
import math
import re
from collections import Counter, defaultdict
from itertools import pairwise
from pathlib import Path

import gymnasium
import numpy as np
import pytest

import toof
from rig import toof as cli
from toof import scenarios
from toof_helper.protocol.core import HelperCore
from toof_shared.limits import MAX_DEVICES
from toof_shared.warnings.scenario import scenario_warnings

IDLE = {"load": 0, "capacity": 1000, "cpu_ghz": 2, "link_mbps": 100}
SMALL = {"helpers": 2, "defaults": IDLE, "rate": 5, "policy": "random"}
TOWN = SMALL | {
    "workload": {"deadline_s": 0.2},
    "devices": {
        "phone": {"count": 4, "local": {"cpu_ghz": 1}},
        "camera": {"rate": 20, "policy": "all-remote", "workload": {"size_kb": 15}},
    },
}

pytestmark = pytest.mark.filterwarnings("ignore:.*clipped", "ignore:.*devices shared")


class EdgeFirst:
    def choose(self, nodes, features):
        return nodes.index("edge" if "edge" in nodes else "local")


def tasks_of(world, **keys):
    folder = f"run-{len(list(Path().glob('run-*')))}"
    summary, rows = toof.simulate(world, out=folder, **keys), toof.read_tasks(folder)
    return summary, [dict(zip(rows, values, strict=True)) for values in zip(*rows.values(), strict=True)]


def by_device(tasks, *columns):
    found = defaultdict(list)
    for task in tasks:
        found[task["device"]].append(tuple(task[column] for column in columns) if columns[1:] else task[columns[0]])
    return found


def test_a_group_takes_what_it_leaves_out_from_the_top_level():
    summary, tasks = tasks_of(TOWN, tasks=400, policy="all-local")
    assert Counter(task["device"] for task in tasks) == {"camera": 200} | {f"phone-{n}": 50 for n in (1, 2, 3, 4)}
    camera, phones = ([task for task in tasks if (task["device"] == "camera") == it] for it in (True, False))
    assert {(task["size_kb"], task["deadline_s"], task["policy"]) for task in camera} == {(15, 0.2, "all-remote")}
    assert {(task["node"], task["cpu_ghz"], task["policy"]) for task in phones} == {("local", 1, "all-local")}
    for group, own in (("phone", phones), ("camera", camera)):
        figures = summary["devices"][group]
        assert figures["mean_latency_s"] == pytest.approx(np.mean([task["latency_s"] for task in own]))
        assert figures["on_time_rate"] == np.mean([task["on_time"] for task in own])
    last_s, upload_s = max(task["time_s"] for task in tasks), 15 * 8000 / 100e6
    busy = sum(min(upload_s, last_s - task["time_s"]) for task in camera) / last_s
    assert [group["radio_busy"] for group in summary["devices"].values()] == pytest.approx([0, busy])
    assert summary["radio_busy"] == pytest.approx(busy / 5)
    assert (summary["policy"], [group["policy"] for group in summary["devices"].values()]) == (
        "all-local",
        [None, "all-remote"],
    )


@pytest.mark.parametrize("name", ["demo", "cloud"])
def test_one_declared_device_is_the_scenario_with_none(name):
    world = {"extends": name, "uplink": "queued", "tasks": 600}
    (declared, tasks), (plain, same) = tasks_of(world | {"devices": 1}), tasks_of(world)
    # That share comes from statuses, so it may lack the last second, and a sleeping queue sends fewer.
    assert declared.pop("own_lost_rate") == pytest.approx(plain.pop("own_lost_rate"), rel=0.01)
    assert declared == plain
    assert [task["latency_s"] for task in tasks] == [task["latency_s"] for task in same]


def test_sleeping_changes_no_figure(monkeypatch):
    events = [{"at": 2, "node": "device-2", "offline": True, "for": 3}, {"at": 4, "node": "local", "burst": 3}]
    world = {"devices": 4, "helpers": 1, "rate": 9, "warmup_s": 1, "events": events, "tasks": 500}
    world["defaults"] = {"capacity": 3, "load": 0.6}
    asleep, tasks = tasks_of(world)
    monkeypatch.setattr(HelperCore, "can_sleep", False)
    awake, same = tasks_of(world)
    assert asleep["own_lost_rate"] == awake["own_lost_rate"] > 0
    assert all(task == pytest.approx(other) for task, other in zip(tasks, same, strict=True))


@pytest.mark.parametrize("arrivals", ["even", "poisson"])
def test_adding_a_device_changes_no_others_tasks_and_none_are_in_step(arrivals):
    world = SMALL | {"workload": {"arrivals": arrivals}}
    few, more = (tasks_of(world | {"devices": count}, tasks=60 * count)[1] for count in (3, 8))
    few_of, more_of = (by_device(tasks, "time_s", "size_kb", "complexity") for tasks in (few, more))
    assert all(few_of[device][:30] == more_of[device][:30] for device in few_of)
    assert len({task["time_s"] for task in more}) == len({task["size_kb"] for task in more}) == len(more)


def test_each_device_has_its_own_backlog_and_the_oldest_task_goes_first():
    groups = {"patient": {"count": 3}, "hasty": {"backlog": 0}}
    nodes = {"edge": IDLE | {"capacity": 1}, "local": {"capacity": 0}}
    world = {
        "devices": groups,
        "nodes": nodes,
        "uplink": "free",
        "rate": 10,
        "workload": {"size_kb": 10, "complexity": 1000},
    }
    _, tasks = tasks_of(world, tasks=80)
    assert {task["device"] for task in tasks if task["outcome"] == "rejected"} == {"hasty"}
    decided_s = [task["time_s"] + task["backlog_s"] for task in tasks if task["outcome"] == "done"]
    assert [b - a for a, b in pairwise(decided_s)][2:] == pytest.approx([0.04] * (len(decided_s) - 3))


def test_two_devices_send_to_the_last_place_and_one_is_refused():
    Path("t.csv").write_text("t,who\n0,device-1\n0.01,device-2\n100,device-1\n")
    workload = {
        "size_kb": 125,
        "complexity": 1000,
        "arrivals": {"trace": "t.csv", "time_column": "t", "where": {"who": "{node}"}},
    }
    nodes = {"edge": IDLE | {"capacity": 1, "link_mbps": 10}, "local": {"capacity": 0}}
    summary, tasks = tasks_of({"devices": 2, "workload": workload, "nodes": nodes}, tasks=2)
    # An upload takes 0.1 s and a task 0.5 s. The second is sent again once the first is done.
    assert summary["withdrawn"] == {"refused": 1}
    assert [(task["offers"], task["latency_s"]) for task in tasks] == [
        (1, pytest.approx(0.6)),
        (2, pytest.approx(1.19)),
    ]


def test_an_event_changes_the_queues_that_it_names():
    events = [
        {"at": 1, "node": "phone-2", "cpu_ghz": 3, "for": 1},
        {"at": 3, "node": "phone", "cpu_ghz": 1.5, "for": 1},
        {"at": 5, "node": "local", "cpu_ghz": 2.5},
    ]
    _, tasks = tasks_of(
        SMALL | {"devices": {"phone": {"count": 2}, "tv": {}}, "events": events}, policy="all-local", tasks=90
    )
    speeds = {device: [ghz for _, ghz in own[2::5]] for device, own in by_device(tasks, "time_s", "cpu_ghz").items()}
    assert speeds == {"phone-1": [2, 2, 2, 1.5, 2, 2.5], "phone-2": [2, 3, 2, 1.5, 2, 2.5], "tv": [2, 2, 2, 2, 2, 2.5]}


def test_a_rate_event_is_for_the_devices_it_names_or_else_for_those_with_the_top_levels_rate():
    events = [{"at": 2, "rate": 10, "for": 4}, {"at": 4, "rate": 40, "node": "phone-1", "for": 4}]
    _, tasks = tasks_of(TOWN | {"events": events}, tasks=700)
    counts = Counter((task["device"], int(task["time_s"] // 2)) for task in tasks)
    for device, rates in {"phone-1": [5, 10, 40, 40, 5], "phone-2": [5, 10, 10, 5, 5], "camera": [20] * 5}.items():
        assert [counts[device, span] for span in range(5)] == pytest.approx([2 * rate for rate in rates], abs=1)


def test_a_trace_gives_each_device_its_rows_on_the_files_own_clock():
    Path("t.csv").write_text("t,who,kb\n107,b,3\n109,b,4\n100,a,1\n104,a,2\n102,c,5\n110,other,6\n")
    own = {"trace": "t.csv", "where": {"who": "{node}"}}
    workload = {"arrivals": own | {"time_column": "t"}, "size_kb": own | {"column": "kb"}}
    world = SMALL | {"devices": {"a": {}, "b": {}, "c": {}}, "workload": workload, "defaults": IDLE | {"load": 0.1}}
    # The file starts again after its mean gap, at 12 s.
    assert by_device(tasks_of(world, tasks=8)[1], "time_s", "size_kb") == {
        "a": [(0, 1), (4, 2), (12, 1), (16, 2)],
        "b": [(7, 3), (9, 4)],
        "c": [(2, 5), (14, 5)],
    }
    with pytest.raises(toof.InputError, match=r"cc: .*no row has 'cc' in column 'who'; did you mean 'c'"):
        toof.simulate(world | {"devices": {"cc": {}}, "workload": {"arrivals": workload["arrivals"]}})


def test_counts_and_one_trace_for_all_put_no_devices_in_step():
    Path("t.csv").write_text("t,who,n\n0,a,4\n0,b,2\n10,a,0\n10,b,6\n")
    counted = {"trace": "t.csv", "time_column": "t", "counts": "n"}
    for arrivals, each in ((counted | {"where": {"who": "{node}"}}, {"a": 4, "b": 8}), (counted, {"a": 12, "b": 12})):
        _, tasks = tasks_of(SMALL | {"devices": {"a": {}, "b": {}}, "workload": {"arrivals": arrivals}}, tasks=1000)
        assert len({task["time_s"] for task in tasks}) == 1000
        counts = Counter(task["device"] for task in tasks if task["time_s"] < 400)
        assert counts == pytest.approx({device: 20 * count for device, count in each.items()}, abs=4)


def test_when_a_pair_parts_that_devices_tasks_go_elsewhere_and_the_helper_serves_the_others():
    Path("way.csv").write_text(
        "t,who,x,y\n0,leaves,100,0\n2,leaves,301,0\n99,leaves,301,0\n0,stays,0,300\n99,stays,0,300\n"
    )
    route = {"trace": "way.csv", "time_column": "t", "x": "x", "y": "y", "where": {"who": "{node}"}}
    world = {"devices": {"leaves": {}, "stays": {}}, "range_m": 300, "rate": 2}
    world |= {"nodes": {"edge": IDLE | {"position": [0, 0], "cores": 4}, "local": {"position": route, "load": 0}}}
    summary, tasks = tasks_of(world | {"workload": {"size_kb": 15, "complexity": 10_000}}, policy=EdgeFirst, tasks=16)
    nodes = by_device(tasks, "node")
    assert nodes["stays"] == ["edge"] * 8
    for task in tasks:  # Each takes 0.6 s.
        if task["device"] == "leaves":
            assert task["node"] == ("edge" if task["time_s"] + 0.6 < 2 else "local")
    assert summary["withdrawn"] == {"out of range": sum(task["offers"] - 1 for task in tasks)} != {"out of range": 0}


def test_a_helper_judges_by_the_senders_cqi_unless_one_is_injected():
    groups = {"near": {"local": {"position": [10, 0]}}, "far": {"local": {"position": [0, 500]}}}
    edge = {"position": [0, 0], "load": 0, "weights": [0, 0, 0, 0, 1000]}
    world = {"devices": groups, "nodes": {"edge": edge}, "rate": 5, "policy": "all-remote", "uplink": "free"}
    _, tasks = tasks_of(world | {"events": [{"at": 2, "node": "edge", "cqi": 12}]}, tasks=40)
    seen = {(task["device"], task["time_s"] >= 2, task["cqi"], task["happy"]) for task in tasks}
    assert seen == {("near", False, 15, 1), ("far", False, 2, 0), ("near", True, 12, 1), ("far", True, 12, 1)}
    assert all(task["transfer_s"] == pytest.approx(task["size_kb"] * 0.008 / task["link_mbps"]) for task in tasks)


@pytest.mark.parametrize("devices", [None, 2])
@pytest.mark.parametrize("channel", [{}, {"link_mbps": 50}, {"cqi": 9}])
def test_range_m_holds_whatever_sets_the_rate(devices, channel):
    nodes = {"inside": channel | {"position": [200, 0]}, "outside": channel | {"position": [0, 201]}, "cloud": {}}
    with pytest.warns(toof.ToofWarning, match="outside never came within range.*`range_m`"):
        summary = toof.simulate(
            SMALL | {"helpers": 0, "defaults": {}, "nodes": nodes, "range_m": 200, "devices": devices}, tasks=60
        )
    assert list(summary["share"]) == ["cloud", "inside", "local"]


@pytest.mark.parametrize("devices", [None, 3])
def test_a_node_with_refresh_s_shows_its_queue_as_it_was_at_the_last_multiple(devices):
    seen = []

    def choose(nodes, features, context):
        seen.append((context.now_s, context.queue_length[0], *context.refresh_s))
        return 0

    world = {"devices": devices, "helpers": 1, "uplink": "free", "rate": 24 / (devices or 1), "policy": choose}
    world |= {"defaults": IDLE | {"refresh_s": 0.25, "capacity": 4}, "workload": {"arrivals": "poisson"}}
    summary, tasks = tasks_of(world, tasks=400)
    stays = [(t["time_s"], t["time_s"] + t["latency_s"] - t["transfer_s"]) for t in tasks if t["node"] == "helper-1"]
    for now_s, length, *refresh_s in seen:
        if len(refresh_s) == 2:  # Otherwise the helper was full, which it says at once.
            read_s = math.floor(now_s / 0.25) * 0.25
            assert (length, refresh_s) == (sum(came < read_s < went for came, went in stays), [0.25, 0])
    assert summary["withdrawn"] == {} and summary["share"]["local"] > 0


@pytest.mark.parametrize(
    ("keys", "error"),
    [
        ({"devices": MAX_DEVICES + 1}, "devices: expected 1 to 2,000 devices, got 2001"),
        ({"devices": 0}, "devices: expected 1 to 2,000"),
        ({"devices": {"a": {"count": 10**12}}}, "devices: expected 1 to 2,000 devices in all"),
        ({"devices": {}}, "devices: expected 1 to 2,000 devices in all, got 0"),
        ({"devices": True}, "devices: expected a number"),
        ({"devices": {"a": {"cuont": 2}}}, "devices.a.cuont: unknown key; did you mean 'count'"),
        ({"devices": {"a": {"local": {"cpu_gz": 2}}}}, "devices.a.local.cpu_gz: unknown key; did you mean 'cpu_ghz'"),
        ({"devices": {"Phone": {}}}, "devices.Phone: a node's name is"),
        ({"devices": {"helper": {"count": 2}}}, "'helper-1' is already the name of a helper"),
        ({"devices": {"local": {}}}, "'local' is already the name of"),
        ({"devices": {"a": {"count": 2}, "a-2": {}}}, "'a-2' is already the name of a device of the group 'a'"),
        ({"devices": {"a" * 63: {"count": 2}}}, "longer than 64"),
        ({"devices": {"a": {"policy": "fastset"}}}, "did you mean 'fastest'"),
        ({"devices": {"a": {"local": {"weights": [1]}}}}, "devices.a.local.weights"),
        ({"devices": 2, "events": [{"at": 1, "node": "device-3", "load": 1}]}, "no node matches 'device-3'"),
        ({"devices": 2, "events": [{"at": 1, "node": "devise-1", "rate": 1}]}, "events.0.node: unknown device"),
        ({"devices": {"a": {"rate": 0}}}, "the generator is off"),
        ({"range_m": 0}, "range_m: expected greater than 0"),
        ({"defaults": {"refresh_s": 1e-9}}, "refresh_s: expected 0, or at least"),
    ],
)
def test_a_mistake_is_named(keys, error):
    with pytest.raises(toof.InputError, match=re.escape(error)):
        toof.simulate(keys)


@pytest.mark.parametrize(
    ("keys", "key"),
    [
        ({"range_m": 100}, "range_m"),
        ({"range_m": 1000, "defaults": {"position": [0, 0]}}, "range_m"),
        ({"devices": {"a": {"local": {"link_mbps": 2}}}}, "devices.a.local.link_mbps"),
        ({"devices": 2, "events": [{"at": 1, "node": "device-1", "link_mbps": 1}]}, "events.0.link_mbps"),
        ({"devices": {"a": {"local": {"load": 50}}}}, "devices.a.local.load"),
        ({"devices": {"a": {"local": {"position": [900, 0]}}}, "defaults": {"position": [0, 0], "cqi": 9}}, "range"),
    ],
)
def test_a_key_that_would_mislead_is_named(keys, key):
    assert list(scenario_warnings(scenarios.load(keys))) == [key]


def test_a_flag_that_no_group_takes_is_named():
    world = {"devices": {"a": {"policy": "greedy", "rate": 2}, "b": {"policy": "random", "rate": 3}}, "tasks": 20}
    with pytest.warns(toof.ToofWarning, match="decides nothing, as every group names its own"):
        assert toof.simulate(world, policy="fastest")["policy"] == "greedy, random"
    with pytest.warns(toof.ToofWarning, match=r"every group has its own, but .*; set devices.GROUP.rate"):
        scenarios.load(world, {"rate": 9})
    with pytest.warns(toof.ToofWarning, match="adds a group, as the scenario has no 'phones'; did you mean 'phone'"):
        scenarios.load(TOWN, {"devices.phones.count": 9})
    with pytest.raises(toof.InputError, match=re.escape("several groups; set one's count, as devices.camera.count")):
        scenarios.load(TOWN, {"devices": 9})
    one_group = scenarios.load({"devices": {"car": {"count": 2, "rate": 7}}}, {"devices": 9})
    assert one_group.resolved()["devices"] == {"car": {"count": 9, "rate": 7}}


def test_the_resolved_scenario_repeats_the_run():
    summary, _ = tasks_of(TOWN, tasks=100)
    assert toof.simulate("run-0/resolved.yaml") == summary | {"engine": "direct"}


@pytest.mark.slow
def test_a_sweep_of_devices_draws_the_figure_against_their_number():
    cli(
        "compare",
        "phones",
        "--policies",
        "random",
        "--seeds",
        1,
        "--tasks",
        600,
        "--set",
        "devices=10,100",
        "--out",
        "c",
    )
    rows = list(csv.DictReader(Path("c/summary.csv").read_text().splitlines()))
    assert [row["devices"] for row in rows] == ["10", "100"]
    assert float(rows[1]["mean_wait_s"]) > 10 * float(rows[0]["mean_wait_s"])
    assert Path("c/sweep-devices.png").stat().st_size and not Path("c/devices.csv").exists()


def test_a_comparison_tells_the_groups_apart():
    result = toof.compare(TOWN, policies=["all-local", "random"], seeds=2, tasks=100, out="c", jobs=1)
    runs = [toof.simulate(TOWN, tasks=100, seed=seed)["devices"]["camera"]["mean_latency_s"] for seed in (0, 1)]
    assert result["policies"]["random"]["devices"]["camera"]["mean_latency_s"] == pytest.approx(np.mean(runs))
    rows = list(csv.DictReader(Path("c/devices.csv").read_text().splitlines()))
    assert [(row["policy"], row["group"], row["own_policy"]) for row in rows[2:]] == [
        ("random", "phone", ""),
        ("random", "camera", "all-remote"),
    ]
    assert ">camera</th>" in Path("c/report.html").read_text()


def test_one_agent_decides_for_every_device():
    env = gymnasium.make("toof.gym:Offload-v0", scenario=TOWN, tasks=60, reward="on_time").unwrapped
    env.reset(seed=0)
    asked, reward, is_over = set(), 0, False
    while not is_over:
        asked.add(env.question()[2].device)
        _, earned, _, is_over, _ = env.step(0)
        reward += earned
    assert len(asked) == 5
    assert (env.summary()["share"], env.summary()["on_time_rate"]) == ({"helper-1": 1}, reward / 60)


def test_the_oracle_knows_each_devices_own_weights():
    summary = toof.simulate({"devices": 6, "helpers": 1, "rate": 3}, policy="optimal", tasks=300)
    assert (summary["mean_regret"], summary["scored"]) == (0, 300)
    assert 0 < summary["share"]["local"] < 1


@pytest.mark.parametrize("world", [{"nodes": {"local": None}}, {"devices": {"phone": {"count": 2, "local": None}}}])
def test_a_local_of_null_takes_no_tasks(world):
    assert toof.simulate(SMALL | world, tasks=40)["share"].keys() == {"helper-1", "helper-2"}


def test_a_star_in_a_key_stands_for_groups_or_nodes():
    changed = scenarios.load(TOWN, {"devices.*.backlog": 7, "nodes.helper-*.cores": 3})
    assert [group.backlog for group in changed.by_group().values()] == [7, 7]
    assert [changed.node(name).cores for name in changed.node_names()] == [3, 3, 1]
    assert scenarios.load("phones", {"devices.*.count": 3}).groups().devices == ["device-1", "device-2", "device-3"]
    for key, message in (("nodes.edge*.cores", "nothing under `nodes` matches"), ("defaults.*", "may only follow")):
        with pytest.raises(toof.InputError, match=message):
            scenarios.load(TOWN, {key: 1})
