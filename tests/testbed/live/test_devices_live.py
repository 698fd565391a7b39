"""Groups of devices under `toof up`. The first tests share one testbed and run in order."""

import json
from collections import Counter
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from rig import Up, exported, mqtt_client, toof, wait_for, write_scenario
from rig.fault_worlds import fleet_of
from toof import Client, InputError
from toof_shared.runtime.address import credentials_folder

TOWN = {
    "helpers": 2,
    "rate": 2,
    "policy": "all-local",
    "defaults": {"load": 0, "cpu_ghz": 2, "link_mbps": 20},
    "workload": {"deadline_s": 5},
    "devices": {"camera": {"rate": 8, "policy": "all-remote"}, "phone": {"count": 6}},
}
PHONES = [f"phone-{n}" for n in range(1, 7)]


@pytest.fixture(scope="module")
def up(tmp_path_factory):
    folder = tmp_path_factory.mktemp("town")
    with Up(folder, write_scenario(folder, **TOWN), "--processes", 1) as up:
        up.until(lambda s: s["tasks"] > 20)
        yield up
        up.stop()
    toof("check", up.out)


def next_tasks(up, each):
    """Those that arrive from now on, until every device has ended so many."""

    def ended():
        tasks = [row for row in exported(up.out) if float(row["time_s"]) > since_s and row["outcome"]]
        counts = Counter(row["device"] for row in tasks)
        return all(counts[device] >= each for device in (*PHONES, "camera")) and tasks

    # The monitor's idea of the time may be from before a change that has been confirmed.
    received_s = up.state()["time_s"]
    since_s = up.until(lambda s: s["time_s"] > received_s + 1)["time_s"]
    return wait_for(ended)


def test_the_state_the_status_and_the_metrics_tell_the_groups_apart(up):
    up.http.post("/api/control", json={"paused": True}).raise_for_status()
    state = up.until(lambda s: s["state"] == "paused" and not s["pending"] and not s["rate_held"])
    families = {family.name: family.samples for family in text_string_to_metric_families(up.http.get("/metrics").text)}
    lines = [line.split() for line in toof("status", "--url", up.url).stdout.splitlines()]
    up.http.post("/api/control", json={"paused": False}).raise_for_status()

    phone, camera = state["devices"]["phone"], state["devices"]["camera"]
    assert (phone["share"], phone["radio_busy"]) == ({"local": 1}, 0)
    assert camera["share"].keys() == {"helper-1", "helper-2"} and camera["radio_busy"] > 0
    assert (phone["tasks"] + camera["tasks"], state["rate_asked"], state["device_count"]) == (state["tasks"], 20, 7)
    assert {sample.labels["group"]: sample.value for sample in families["toof_group_mean_latency_seconds"]} == {
        "phone": phone["mean_latency_s"],
        "camera": camera["mean_latency_s"],
    }
    assert ["phone", "6", "all-local", str(phone["tasks"])] in [line[:4] for line in lines]
    assert ["camera", "1", "all-remote", str(camera["tasks"])] in [line[:4] for line in lines]


def test_an_injection_reaches_the_queues_that_it_names(up):
    def speeds():
        return {(row["device"], float(row["cpu_ghz"])) for row in next_tasks(up, 1) if row["node"] == "local"}

    assert toof("inject", "phone", "--cpu-ghz", 3, "--url", up.url).stdout.startswith("phone-1, phone-2")
    assert toof("inject", "phone-2", "--cpu-ghz", 1, "--url", up.url).stdout.startswith("phone-2 confirmed")
    assert speeds() == {(phone, 1 if phone == "phone-2" else 3) for phone in PHONES}
    toof("reset", "phone-[23]", "--url", up.url)
    assert speeds() == {(phone, 2 if phone in ("phone-2", "phone-3") else 3) for phone in PHONES}
    toof("reset", "--url", up.url)
    up.until(lambda s: not s["injections"])
    assert "did you mean 'camera'" in toof("inject", "camra", "--load", 1, "--url", up.url, code=2).stderr
    assert "link_mbps" in up.http.post("/api/nodes/phone-1/inject", json={"link_mbps": 1}).json()["detail"]


def test_a_task_is_submitted_at_a_device_or_else_at_the_first(up):
    def device_of(done):
        return wait_for(lambda: [row["device"] for row in exported(up.out) if row["task"] == str(done.task)])[0]

    client = Client(up.url)
    named, unnamed = client.submit("a", device="phone-4"), client.submit("b")
    assert (device_of(named), named.node, device_of(unnamed)) == ("phone-4", "local", "camera")
    with pytest.raises(InputError, match="did you mean 'camera'"):
        client.submit("d", device="camra")


def test_the_devices_own_queues_stay_off_the_broker(up):
    with mqtt_client(up.broker_port, credentials_folder(up.broker_port), "operator", "toof/v1/nodes/#") as client:
        next_tasks(up, 2)
    topics = {tuple(message.topic.split("/")[3:]) for message in client.heard}
    assert {node for node, _ in topics} == {"helper-1", "helper-2", "local"}
    assert {kind for node, kind in topics if node == "local"} == {"status", "report"}


def test_a_policy_and_a_rate_are_changed_by_device_and_outlive_the_task_node(up):
    def control(**change):
        up.http.post("/api/control", json=change).raise_for_status()

    control(policy="toof", rate=3)
    control(policy="round-robin", rate=5, device="phone-2")
    expected = dict.fromkeys(PHONES, "toof") | {"phone-2": "round-robin", "camera": "all-remote"}
    assert {(row["device"], row["policy"]) for row in next_tasks(up, 2)} == expected.items()
    assert up.state()["rate_asked"] == 5 * 3 + 5 + 8
    assert "did you mean 'phone'" in up.http.post("/api/control", json={"rate": 1, "device": "phon"}).json()["detail"]

    run, victim = up.state()["run"], up.service("task-node")
    victim.kill()
    wait_for(lambda: up.service("task-node") not in (None, victim))
    assert {(row["device"], row["policy"]) for row in next_tasks(up, 2)} == expected.items()
    assert (up.state()["run"], up.state()["rate_asked"]) == (run, 28)


def test_policies_are_saved_from_a_live_run_and_one_starts_from_them_frozen(tmp_path):
    scenario = write_scenario(tmp_path, devices=3, helpers=1, rate=20, tasks=30)
    toof("up", scenario, "--port", 0, "--save-policy", "trained.json")
    toof("up", scenario, "--port", 0, "--start-from", "trained.json", "--frozen", "--save-policy", "frozen.json")
    trained, frozen = (json.loads(Path(name).read_text())["devices"] for name in ("trained.json", "frozen.json"))
    assert [saved["state"]["bits"] for saved in trained.values()] == [10, 10, 10]
    assert frozen == trained


def test_each_device_runs_a_handler_in_a_worker_of_its_own(tmp_path):
    Path("mine.py").write_text("import os\ndef run(payload):\n    return str(os.getpid())\n")
    world = {"helpers": 0, "rate": 0, "policy": "all-local", "handler": "mine.py:run"}
    refusal = toof("up", write_scenario(tmp_path, **world, devices=65), "--port", 0, code=2).stderr
    assert "64" in refusal
    with Up(tmp_path, write_scenario(tmp_path, **world, devices=2)) as up:
        up.until(lambda s: s["state"] == "running")
        first, second, again = (Client(up.url).submit("", device=f"device-{n}").result for n in (1, 2, 1))
        assert first == again != second


def test_a_fleet_comes_and_goes_on_the_real_clock_and_the_run_ends_with_it(tmp_path):
    world = {"helpers": 0, "rate": 5, "policy": "all-remote", "nodes": {"van": {"position": fleet_of("van")}}}
    scenario = write_scenario(tmp_path, **world, devices={"bus": {"local": {"position": fleet_of("bus")}}})
    summary = json.loads(toof("up", scenario, "--port", 0, "--processes", 1, "--out", "run", "--json").stdout)
    assert (summary["ended"], summary["devices"]["bus"]["count"]) == ("complete", 3)
    stays = {"bus-1": (0, 3.05), "bus-2": (1.5, 7), "bus-3": (4, 4.3)}
    rows = exported("run")
    assert all(stays[row["device"]][0] <= float(row["time_s"]) < stays[row["device"]][1] for row in rows)
    assert {"van-1", "van-2"} <= {row["node"] for row in rows}
    toof("check", "run")
