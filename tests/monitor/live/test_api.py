"""The HTTP API and its commands, on one running testbed."""

import csv
import json
import shutil
import subprocess

import pytest
from prometheus_client.parser import text_string_to_metric_families

from rig import Up, mqtt_client, toof, wait_for, write_scenario
from toof_monitor.record.reading import csv_cell
from toof_shared.runtime.address import credentials_folder


@pytest.fixture(scope="module")
def testbed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("api")
    with Up(folder, write_scenario(folder, helpers=3, rate=20, nodes={"-1-1": {}})) as up:
        up.until(lambda s: s["tasks"] > 20)
        yield up
        up.stop()


@pytest.fixture
def up(testbed):
    yield testbed
    testbed.http.post("/api/reset").raise_for_status()


def test_a_glob_is_confirmed_by_each_node_and_cancelled_as_one(up):
    answer = up.http.post("/api/nodes/helper-*/inject", json={"cqi": 2}).json()
    assert answer["nodes"] == ["helper-1", "helper-2", "helper-3"]
    assert sorted((each["node"], each["changes"]) for each in up.state()["injections"]) == [
        (node, {"cqi": 2}) for node in answer["nodes"]
    ]
    assert up.http.delete(f"/api/injections/{answer['id']}").json() == {"nodes": answer["nodes"]}
    assert up.state()["injections"] == []


@pytest.mark.parametrize(
    ("node", "body", "status", "message"),
    [
        ("helper-33", '{"load": 1}', 404, "did you mean 'helper-3'"),
        ("helper-1", '{"load": 1, "cqi": 16}', 422, "cqi: expected less than or equal to 15"),
        ("helper-1", '{"lod": 1}', 422, "did you mean 'load'"),
        ("helper-1", '{"load": NaN}', 422, "load: expected a finite number"),
        ("helper-1", '{"load": 1, "duration_s": -1}', 422, "duration_s"),
        ("helper-1", "{}", 422, "nothing to change"),
        ("helper-1", "{", 422, "JSON"),
    ],
)
def test_a_bad_injection_names_the_cause_and_changes_nothing(up, node, body, status, message):
    answer = up.http.post(f"/api/nodes/{node}/inject", content=body, headers={"Content-Type": "application/json"})
    assert (answer.status_code, up.state()["injections"]) == (status, [])
    assert message in answer.json()["detail"]


def test_a_body_sent_as_a_form_is_told_which_header_it_lacks(up):
    assert "Content-Type: application/json" in up.http.post("/api/nodes/local/inject", data={"a": 1}).text


def test_a_silent_node_is_an_error_and_its_fellows_are_left_unchanged(up):
    process = up.service("helper-2")
    process.suspend()
    try:
        # First while it still looks alive, then once it is known to be silent.
        for _ in range(2):
            assert "helper-2 is " in up.http.post("/api/nodes/helper-*/inject", json={"load": 2}).json()["detail"]
    finally:
        process.resume()
    state = up.until(lambda s: s["nodes"]["helper-2"]["online"] and not s["injections"])
    assert {node["load"] for node in state["nodes"].values()} == {0.3}


def test_a_node_cut_off_by_an_injection_can_still_be_reset(up):
    toof("inject", "helper-1", "--loss", 1, "--url", up.url)
    wait_for(lambda: up.node_state("helper-1") == "silent")
    assert toof("reset", "--url", up.url).stdout == "Reset helper-1\n"
    up.until(lambda s: s["nodes"]["helper-1"]["online"])


def test_an_injection_over_mqtt_ends_though_its_sender_has_gone(up):
    request = {"node": "local", "id": "mine", "injection": {"cpu_ghz": 9, "duration_s": 3}}
    with mqtt_client(
        up.broker_port, credentials_folder(up.broker_port), "operator", "toof/v1/nodes/+/confirm"
    ) as client:
        client.publish("toof/v1/nodes/local/inject", json.dumps(request))
        assert json.loads(wait_for(lambda: client.heard)[0].payload) == {"node": "local", "id": "mine", "error": ""}
    up.until(lambda s: s["nodes"]["local"]["cpu_ghz"] == 9)
    up.until(lambda s: s["nodes"]["local"]["cpu_ghz"] < 3)


def test_a_decision_is_explained(up):
    latest = up.http.get("/api/decisions?count=5").json()[0]
    why = up.http.get(f"/api/decisions/{latest['seq']}").json()
    rows = {candidate["node"]: candidate for candidate in why["candidates"]}
    chosen = rows[latest["node"]]
    assert chosen["estimate"] + chosen["bonus"] == max(row["estimate"] + row["bonus"] for row in rows.values())
    assert why["regret"] == pytest.approx(rows[why["best"]]["truth"] - chosen["truth"], abs=1e-4)
    assert (chosen["values"]["cqi"], chosen["values"]["queue_length"]) == (why["cqi"], why["queue_length"])
    truth = up.http.get(f"/api/nodes/{latest['node']}/weights").json()["true"]
    assert chosen["truth"] == pytest.approx(
        sum(w * x for w, x in zip(truth, chosen["features"], strict=True)), abs=1e-3
    )


def test_metrics_agree_with_the_state(up):
    up.http.post("/api/control", json={"paused": True}).raise_for_status()
    state = up.until(lambda s: s["state"] == "paused" and not s["pending"] and not s["rate_held"])
    families = {family.name: family.samples for family in text_string_to_metric_families(up.http.get("/metrics").text)}
    tasks = list(csv.DictReader(up.http.get("/api/export.csv").text.splitlines()))
    up.http.post("/api/control", json={"paused": False}).raise_for_status()
    assert {s.labels["outcome"]: s.value for s in families["toof_tasks"]} == state["outcomes"]
    assert families["toof_mean_regret"][0].value == state["mean_regret"]
    assert [s.value for s in families["toof_group_devices"]] == [s.value for s in families["toof_group_count"]] == [1]
    for sample in families["toof_task_latency_seconds"]:
        node, bound_s = sample.labels["node"], float(sample.labels.get("le", "inf"))
        rows = [row for row in tasks if row["node"].removeprefix("'") == node and row["latency_s"]]
        within_s = [float(row["latency_s"]) for row in rows if float(row["latency_s"]) <= bound_s]
        assert sample.value == pytest.approx(sum(within_s) if sample.name.endswith("_sum") else len(within_s))


def test_promtool_objects_only_to_a_released_name(up):
    if not shutil.which("promtool"):
        pytest.skip("promtool, from Debian's package prometheus, is not installed")
    up.until(lambda s: s["tasks"])
    checked = subprocess.run(
        ["promtool", "check", "metrics"], input=up.http.get("/metrics").content, capture_output=True
    )
    assert [line.split()[0] for line in checked.stderr.decode().splitlines()] == ["toof_group_count"]


def test_text_cannot_become_a_formula(up):
    nodes = {row["node"] for row in csv.DictReader(up.http.get("/api/export.csv").text.splitlines())}
    assert "'-1-1" in nodes
    assert [csv_cell(cell) for cell in ("\t=1+1", "@SUM(A1)", -1.5)] == ["'=1+1", "'@SUM(A1)", -1.5]


def test_openapi_describes_an_injection(up):
    schema = up.http.get("/openapi.json").json()["components"]["schemas"]["Injection"]
    assert {"load", "loss", "duration_s"} <= schema["properties"].keys()
