"""Whatever arrives, a reader either understands it or refuses it, and no service stops."""

import json

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from rig import Up, mqtt_client, toof, write_scenario
from toof import InputError, scenarios
from toof.simulator import Simulation
from toof_shared.files.yaml_reader import parse_yaml
from toof_shared.limits import MAX_MESSAGE_BYTES
from toof_shared.protocol import wire
from toof_shared.runtime.address import credentials_folder

quick = settings(derandomize=True, database=None, deadline=None, max_examples=400)
leaves = st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=8)
values = st.recursive(
    leaves,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=5), inner, max_size=2),
    max_leaves=4,
)


def with_one_value_changed(draw, data):
    data = parent = json.loads(json.dumps(data))
    while True:
        key = draw(st.sampled_from(list(parent) if isinstance(parent, dict) else range(len(parent))))
        if not (parent[key] and isinstance(parent[key], dict | list) and draw(st.integers(0, 3))):
            parent[key] = draw(values)
            return data
        parent = parent[key]


@quick
@given(st.sampled_from(list(wire.TOPICS)), st.binary(max_size=40))
def test_noise_is_refused(kind, payload):
    with pytest.raises(wire.Unreadable):
        wire.decode(wire.topic(kind, "h"), payload)


@pytest.mark.slow
@quick
@given(st.data())
def test_a_scenario_with_any_one_value_changed_is_set_up_or_refused(data):
    base = {"helpers": 1, "nodes": {"a": {"weights": [1, 1, 1, 1, 1]}}, "events": [{"at": 1, "node": "a", "load": 1}]}
    text = yaml.safe_dump(with_one_value_changed(data.draw, scenarios.load(base).resolved()))
    try:
        assert Simulation(scenarios.load(parse_yaml(text, "scenario"))).engine.server_of("device-1", "local")
    except InputError as error:
        assert str(error).startswith(("scenario: ", "unknown policy", "policy ", "the generator is off"))


@quick
@given(st.text(alphabet="ab1 :-[]{}&*!|>'\"\n\t#%,?<=", max_size=30))
def test_any_text_is_read_as_yaml_or_refused(text):
    try:
        parse_yaml(text, "file")
    except InputError as error:
        assert str(error).startswith("file: ")


STATUS = {"node": "guest", "boot": "b", "seq": 5, "queue_length": 0, "room": 0, "cpu_ghz": 1, "cqi": 9}


@pytest.mark.parametrize(
    ("topic", "payload", "reason"),
    [
        ("toof/v2/nodes/guest/status", json.dumps(STATUS), "wrong version"),
        ("toof/v1/nodes/other/status", json.dumps(STATUS), "malformed"),
        ("toof/v1/nodes/guest/status", json.dumps(STATUS | {"cpu_ghz": float("inf")}), "malformed"),
        ("toof/v1/nodes/guest/status", "[" * 100_000, "malformed"),
    ],
    ids=["version", "impostor", "infinity", "nesting"],
)
def test_the_reason_is_named(topic, payload, reason):
    with pytest.raises(wire.Unreadable) as raised:
        wire.decode(topic, payload.encode())
    assert raised.value.reason == reason


@pytest.mark.slow
def test_bad_messages_are_counted_and_logged_once_while_the_run_goes_on(tmp_path):
    with Up(tmp_path, write_scenario(tmp_path, helpers=1, rate=20)) as up:
        run = up.until(lambda s: s["tasks"])["run"]
        up.login("guest")
        bit = {"node": "guest", "run": run, "task": 1, "attempt": 1, "happy": True, "room": 1}
        with mqtt_client(up.broker_port, credentials_folder(up.broker_port), "guest") as client:
            for payload in ["", "\xff", json.dumps(bit | {"room": float("nan")})] * 20:
                client.publish("toof/v1/nodes/guest/bit", payload)
            client.publish("toof/v1/nodes/guest/bit", " " * (MAX_MESSAGE_BYTES + 1))
            client.publish("toof/v1/nodes/guest/bit", json.dumps(bit))
            for _ in range(2):
                client.publish("toof/v1/nodes/guest/status", json.dumps(STATUS))
            dropped = up.until(lambda s: {"stale", "duplicate", "oversized"} <= s["dropped"].keys())["dropped"]
        assert (dropped["malformed"], dropped["oversized"]) == (60, 1)
        assert up.shares(10)["guest"] == 0
        up.stop()
        assert up.log.count("(malformed)") == 1
    toof("check", up.out)
