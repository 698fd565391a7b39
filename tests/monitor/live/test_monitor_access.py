import os
import socket

import psutil
import pytest

from rig import Up, toof, write_scenario
from toof_shared.limits import MAX_REQUEST_BYTES
from toof_shared.runtime.ports import free_port

TOKEN = "open sesame"
BEARER = {"Authorization": f"Bearer {TOKEN}"}


@pytest.fixture(scope="module")
def up(tmp_path_factory):
    folder = tmp_path_factory.mktemp("access")
    with Up(folder, write_scenario(folder, helpers=1, rate=5), env=os.environ | {"TOOF_TOKEN": TOKEN}) as up:
        yield up


def test_every_route_but_healthz_needs_the_token(up):
    paths = up.http.get("/openapi.json", headers=BEARER).json()["paths"]
    routes = [(method, path) for path in paths for method in paths[path]]
    routes += [("get", path) for path in ("/", "/dashboard/main.js", "/plotly.min.js", "/openapi.json")]
    for wrong in ({}, {"Authorization": "Bearer open"}, {"Authorization": "Basic é".encode("latin-1")}):
        assert [r for r in routes if up.http.request(*r, headers=wrong).status_code != 401] == [("get", "/healthz")]
    assert up.http.get("/", auth=("anyone", TOKEN)).is_success
    assert "set TOOF_TOKEN" in toof("status", "--url", up.url, code=1).stderr
    toof("status", "--url", up.url, env=os.environ | {"TOOF_TOKEN": TOKEN})


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Host": "rebound.example"}, 403),
        ({"Host": "127.0.0.1.example"}, 403),
        ({"Origin": "http://other.example"}, 403),
        ({"Origin": "http://127.0.0.1:1"}, 403),
        ({"Origin": "null"}, 403),
        ({"Origin": "http://other.example", "Connection": "Upgrade", "Upgrade": "websocket"}, 403),
        ({"Host": "localhost:9", "Origin": "http://localhost:9"}, 200),
    ],
)
def test_host_and_origin_are_checked(up, headers, status):
    assert up.http.get("/api/state", headers=BEARER | headers).status_code == status


def test_get_changes_nothing(up):
    for path in ("/api/reset", "/api/control", "/api/nodes/local/inject", "/api/injections/x"):
        assert up.http.get(path, headers=BEARER).status_code == 405


def test_a_large_request_is_refused_before_it_is_read(up):
    with socket.create_connection(("127.0.0.1", up.port)) as connection:
        head = f"POST /api/control HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer {TOKEN}\r\n"
        connection.sendall(f"{head}Content-Length: {MAX_REQUEST_BYTES + 1}\r\n\r\n".encode())
        assert connection.recv(12) == b"HTTP/1.1 413"
    chunks = iter([b" " * MAX_REQUEST_BYTES, b"{}"])
    assert up.http.post("/api/control", content=chunks, headers=BEARER).status_code == 413


def test_the_network_cannot_name_code_to_load(up, tmp_path):
    (tmp_path / "trap.py").write_text(f"open({str(tmp_path / 'sprung')!r}, 'w')")
    up.http.headers.update(BEARER)
    try:
        up.until(lambda s: s["tasks"])
        answer = up.http.post("/api/control", json={"policy": f"{tmp_path}/trap.py:Trap"})
    finally:
        del up.http.headers["Authorization"]
    assert (answer.status_code, (tmp_path / "sprung").exists()) == (422, False)


def test_everything_listens_on_loopback_and_no_password_is_on_show(up):
    password = up.login("helper-1")["TOOF_PASSWORD"]
    listening = [c for child in up.children() for c in child.net_connections() if c.status == psutil.CONN_LISTEN]
    assert {connection.laddr.ip for connection in listening} == {"127.0.0.1"}
    shown = [up.log, *(" ".join(child.cmdline()) for child in up.children())]
    shown += [path.read_text("latin-1") for path in up.out.rglob("*") if path.is_file()]
    assert not any(secret in text for text in shown for secret in (password, TOKEN))


def test_another_address_is_refused_without_a_token():
    done = toof("monitor", "--host", "0.0.0.0", "--port", free_port(), "--broker", f"127.0.0.1:{free_port()}", code=2)
    assert "set TOOF_TOKEN first" in done.stderr
