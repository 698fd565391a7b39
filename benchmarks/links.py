"""Payloads over a slow link, beside plain HTTP over the same link. It needs root, `ip` and `tc`.

Two network namespaces stand for a laptop and a helper's machine, with a token bucket at each end of the link between
them. The helper joins with TLS. Bytes are all that the two ends' interfaces sent, so headers and heartbeats count.
"""

import argparse
import json
import os
import secrets
import sqlite3
import subprocess
import sys
import tempfile
import time
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import toof
from live_rig import TOOF, Testbed, started

LAPTOP, HELPER = "192.0.2.10", "192.0.2.20"
SIZES = [100_000, 500_000, 4 << 20]
HERE = Path(__file__).resolve()
SCENARIO = {
    "helpers": 0,
    "rate": 0,
    "policy": "round-robin",
    "handler": f"{HERE}:answer",
    "defaults": {"load": 0},
    "nodes": {"local": {"capacity": 0}},
}


def answer(payload):
    """As many bytes as the payload's first line asks for."""
    return bytes(int(payload.partition(b"\n")[0]))


def request(direction, size):
    return b"1\n".ljust(size, b"x") if direction == "up" else str(size).encode()


class Service(BaseHTTPRequestHandler):
    disable_nagle_algorithm = True

    def do_POST(self):
        body = answer(self.rfile.read(int(self.headers["Content-Length"])))
        self.send_response(200)
        self.end_headers()
        self.wfile.write(body)


def post(payload):
    began = time.perf_counter()
    urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"http://{HELPER}:8000/", payload, 120).read()
    return time.perf_counter() - began


def run(*command):
    subprocess.run(list(map(str, command)), check=True)


def inside(namespace):
    return ["ip", "netns", "exec", namespace]


@contextmanager
def two_machines(mbps):
    """The names of the two namespaces."""
    names = [f"toof-{secrets.token_hex(3)}-{machine}" for machine in ("laptop", "helper")]
    with ExitStack() as stack:
        for name in names:
            run("ip", "netns", "add", name)
            stack.callback(run, "ip", "netns", "delete", name)
        run("ip", "link", "add", "link0", "netns", names[0], "type", "veth", "peer", "link0", "netns", names[1])
        for name, address in zip(names, (LAPTOP, HELPER), strict=True):
            run(*inside(name), "ip", "address", "add", f"{address}/24", "dev", "link0")
            run(*inside(name), "ip", "link", "set", "lo", "up")
            run(*inside(name), "ip", "link", "set", "link0", "gso_max_segs", 1, "up")  # Each packet has its headers.
            run(*inside(name), *f"tc qdisc add dev link0 root tbf rate {mbps}mbit burst 64kb limit 8mb".split())
        yield names


def link_bytes():
    return sum(int(Path(f"/sys/class/net/link0/statistics/{way}_bytes").read_text()) for way in ("rx", "tx"))


def measured(send, payload):
    time.sleep(1)  # The bucket fills again, so that each side begins with the same burst.
    before = link_bytes()
    return send(payload), link_bytes() - before


def on_the_laptop(helper_machine):
    """Prints a line of JSON for each transfer, and then one for several at once."""
    Path("lab.yaml").write_text(json.dumps(SCENARIO))
    os.environ["XDG_STATE_HOME"] = os.getcwd()
    with ExitStack() as stack:
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        up = stack.enter_context(started(*TOOF, "up", "lab.yaml", "--host", LAPTOP, "--out", "run", **quiet))
        stack.enter_context(started(*inside(helper_machine), sys.executable, HERE, "--serve", **quiet))
        while subprocess.run([*TOOF, "credentials", "pi"], **quiet).returncode and up.poll() is None:
            time.sleep(0.2)
        login = subprocess.check_output([*TOOF, "credentials", "pi"], text=True)
        stack.enter_context(
            started(*inside(helper_machine), "sh", "-c", f'{login}exec "$@"', "sh", *TOOF, "helper", "lab.yaml")
        )
        client = toof.Client("127.0.0.1:8080")
        client.submit("1")
        for direction in ("up", "down"):
            for size in SIZES:
                payload = request(direction, size)
                http_s, http_bytes = measured(post, payload)
                toof_s, toof_bytes = measured(lambda payload: client.submit(payload).latency_s, payload)
                row = {"direction": direction, "size": size, "http_s": http_s, "toof_s": toof_s}
                print(json.dumps(row | {"http_bytes": http_bytes, "toof_bytes": toof_bytes}), flush=True)
        with ThreadPoolExecutor(6) as pool:
            list(pool.map(client.submit, [request(direction, 500_000) for direction in ("up", "down")] * 3))
        withdrawn = Testbed(up, 8080, None).state()["withdrawn"]
    with closing(sqlite3.connect("run/run.sqlite")) as db:
        tasks, offers = db.execute("SELECT count(DISTINCT task), count(*) FROM offers").fetchone()
    print(json.dumps({"tasks": tasks, "offers": offers, "withdrawn": withdrawn}))


def measure(mbps):
    with two_machines(mbps) as (laptop, helper), tempfile.TemporaryDirectory() as scratch:
        command = [*inside(laptop), sys.executable, HERE, "--laptop-of", helper]
        *rows, whole = map(json.loads, subprocess.check_output(command, cwd=scratch, timeout=600).splitlines())
    return {"mbps": mbps, "transfers": rows, **whole}


def show(found):
    for row in found["transfers"]:
        times, sizes = row["toof_s"] / row["http_s"], row["toof_bytes"] / row["http_bytes"]
        print(
            f"{found['mbps']:g} Mbit/s, {row['size']:>9,} bytes {row['direction']:4}: {row['toof_s']:6.3f} s for "
            f"HTTP's {row['http_s']:6.3f} s ({times:.2f}×), and {sizes:.3f}× its bytes"
        )
    print(f"With six at once: {found['tasks']} tasks in {found['offers']} offers; withdrawn: {found['withdrawn']}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mbps", type=float, nargs="+", default=[1, 10])
    parser.add_argument("--json", action="store_true")
    parser.add_argument("--laptop-of", help=argparse.SUPPRESS)
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    asked = parser.parse_args()
    if asked.serve:
        HTTPServer((HELPER, 8000), Service).serve_forever()
    elif asked.laptop_of:
        on_the_laptop(asked.laptop_of)
    else:
        for mbps in asked.mbps:
            found = measure(mbps)
            print(json.dumps(found)) if asked.json else show(found)
