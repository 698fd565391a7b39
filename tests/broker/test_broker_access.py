"""The access table, as each broker enforces it."""

import json
import os
import socket
import ssl
import subprocess
from pathlib import Path

import paho.mqtt.client as mqtt
import pytest

from rig import BROKERS, broker, mqtt_client, plain_mosquitto, toof, wait_for, write_scenario
from toof_shared.runtime.address import BrokerAddress


@pytest.fixture(scope="module", params=BROKERS)
def served(request, tmp_path_factory):
    keys = tmp_path_factory.mktemp("keys")
    with broker(request.param, keys) as port:
        yield port, keys


def is_let_in(port, username, password):
    client, answer = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2), []
    client.on_connect = lambda _client, _data, _flags, code, _properties: answer.append(code)
    client.username_pw_set(username, password)
    client.connect("127.0.0.1", port)
    wait_for(lambda: client.loop(0.1) or answer)
    client.disconnect()
    return answer == ["Success"]


def test_only_a_right_password_gets_in(served):
    port, keys = served
    password = (keys / "helper-1/password").read_text()
    assert is_let_in(port, "helper-1", password)
    assert not any(is_let_in(port, *login) for login in [(None, None), ("helper-1", "wrong"), ("monitor", password)])
    assert not any(path.stat().st_mode & 0o077 for path in keys.glob("*/password"))


def test_a_new_account_works_at_once(served):
    port, keys = served
    login = json.loads(toof("credentials", "phone", "--credentials", keys, "--json").stdout)
    assert login["broker"] == f"mqtt://127.0.0.1:{port}"
    assert is_let_in(port, "phone", login["password"])
    assert "belongs to a service" in toof("credentials", "monitor", "--credentials", keys, code=2).stderr


@pytest.mark.parametrize(
    ("account", "denied", "allowed"),
    [
        ("helper-1", "nodes/helper-2/bit nodes/helper-1/offer nodes/helper-2/inject run/beacon", "nodes/helper-1/bit"),
        ("task-node", "nodes/helper-1/inject nodes/helper-1/report run/control run/cursor", "nodes/helper-1/offer"),
        ("monitor", "nodes/helper-1/bit nodes/helper-1/offer run/batch", "nodes/helper-1/inject"),
        ("operator", "nodes/helper-1/status nodes/helper-1/offer run/cursor", "nodes/helper-1/inject"),
    ],
)
def test_writes(served, account, denied, allowed):
    with mqtt_client(*served, "operator", "toof/v1/#") as witness, mqtt_client(*served, account) as client:
        # One connection keeps its order, so the allowed message arrives after any that got through.
        for topic in [*denied.split(), allowed]:
            client.publish(f"toof/v1/{topic}", "{}")
        wait_for(lambda: witness.heard)
        assert [message.topic for message in witness.heard] == [f"toof/v1/{allowed}"]


@pytest.mark.parametrize(
    ("reader", "writer", "denied", "allowed"),
    [
        ("task-node", "helper-1", "nodes/helper-1/report", "nodes/helper-1/status"),
        ("task-node", "operator", "nodes/helper-1/inject", "run/control"),  # An injection may hold weights.
        ("helper-2", "task-node", "nodes/helper-1/offer", "nodes/helper-2/offer"),
    ],
)
def test_reads(served, reader, writer, denied, allowed):
    topics = [f"toof/v1/{topic}" for topic in (denied, allowed)]
    with (
        mqtt_client(*served, reader, "#", "toof/v1/nodes/+/+", *topics) as client,
        mqtt_client(*served, writer) as other,
    ):
        for topic in topics:
            other.publish(topic, "{}")
        wait_for(lambda: client.heard)
        assert {message.topic for message in client.heard} == {topics[1]}


def test_a_wrong_password_is_reported_and_not_shown(served):
    env = os.environ | {"TOOF_USERNAME": "helper-1", "TOOF_PASSWORD": "hunter2"}
    errors = toof("helper", "--name", "helper-1", "--broker", f"127.0.0.1:{served[0]}", env=env, code=1).stderr
    assert "refuses the password of 'helper-1'" in errors
    assert "hunter2" not in errors


@pytest.fixture
def tls_port():
    """As in mosquitto-tls(7): the authority states no key usage, which a strict check demands."""
    Path("server.ext").write_text("subjectAltName=IP:127.0.0.1")
    for command in (
        "req -x509 -newkey rsa:2048 -nodes -extensions v3_ca -keyout ca.key -out ca.pem -subj /CN=authority",
        "req -newkey rsa:2048 -nodes -keyout server.key -out server.csr -subj /CN=broker",
        "x509 -req -in server.csr -CA ca.pem -CAkey ca.key -CAcreateserial -extfile server.ext -out server.pem",
    ):
        subprocess.run(["openssl", *command.split()], check=True, capture_output=True)
    with plain_mosquitto("certfile server.pem", "keyfile server.key") as port:
        yield port


def test_tls_with_a_ca_file(tmp_path, tls_port):
    command = ["up", write_scenario(tmp_path, helpers=1, tasks=20), "--port", 0]
    command += ["--broker", f"mqtts://127.0.0.1:{tls_port}"]
    assert "its certificate is not trusted" in toof(*command, code=1).stderr
    assert json.loads(toof(*command, "--ca-file", "ca.pem", "--json").stdout)["outcomes"] == {"done": 20}


def test_a_given_authority_is_trusted_under_the_defaults_of_python_3_13(tls_port, monkeypatch):
    def strict_context(usual=ssl.create_default_context, **options):
        context = usual(**options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    def shake_hands(context):
        with socket.create_connection(("127.0.0.1", tls_port)) as plain:
            context.wrap_socket(plain, server_hostname="127.0.0.1").close()

    monkeypatch.setattr(ssl, "create_default_context", strict_context)
    with pytest.raises(ssl.SSLCertVerificationError):
        shake_hands(strict_context(cafile="ca.pem"))
    shake_hands(BrokerAddress.parse("mqtts://127.0.0.1", Path("ca.pem")).tls_context())


def test_a_helper_with_anothers_login_says_so(tmp_path):
    with broker("embedded", tmp_path / "keys") as port:
        login = {"TOOF_USERNAME": "helper-1", "TOOF_PASSWORD": (tmp_path / "keys/helper-1/password").read_text()}
        done = toof("helper", "--name", "laptop", "--broker", f"127.0.0.1:{port}", env=os.environ | login, code=1)
    assert "does not let 'helper-1' read toof/v1/nodes/laptop/offer" in done.stderr
