"""How well a calibrated twin predicts live runs that it has not seen, and what a call to a service costs.

`sleep` and `containers` fit a twin on one run under round-robin. They then run each policy at twice the rate and with
another seed, live and in the twin. `containers` needs Docker. `overhead` sets a service beside a handler.
"""

import argparse
import json
import os
import random
import secrets
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from contextlib import ExitStack, contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from statistics import fmean, median

import yaml

import toof
from live_rig import TOOF, started, testbed
from toof_monitor.record.reading import read_summary
from toof_shared.runtime.ports import free_port

ROOT = Path(__file__).parents[1]
POLICIES = ["shortest-queue", "fastest", "round-robin"]
MEASURES = ["mean_latency_s", "latency_p95_s"]
TWIN_SEEDS = 10
# Each service sleeps for (base + per KB × size) × a spread with the mean 1. The mean size is 20 KB.
SLEEPS_S = {"quick": (0.010, 0.0005), "medium": (0.030, 0.0005), "slow": (0.020, 0.002)}
SPREADS = {
    "none": lambda rng: 1,
    "lognormal": lambda rng: rng.lognormvariate(-0.125, 0.5),
    "exponential": lambda rng: rng.expovariate(1),
}


def serve(port, base_s, per_kb_s, spread):
    rng = random.Random(f"{base_s} {per_kb_s}")

    class Sleeper(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["Content-Length"]))
            time.sleep((base_s + per_kb_s * len(body) / 1000) * SPREADS[spread](rng))
            self.send_response(200)
            self.end_headers()
            self.wfile.write(body[: len(body) // 4])

        def log_message(self, *_):
            pass

    ThreadingHTTPServer(("127.0.0.1", port), Sleeper).serve_forever()


@contextmanager
def sleeper(base_s, per_kb_s, spread):
    port = free_port()
    with started(sys.executable, __file__, "serve", json.dumps([port, base_s, per_kb_s, spread])):
        yield {"url": f"http://127.0.0.1:{port}/"}


def run_here(scenario, out):
    Path("live.yaml").write_text(json.dumps(scenario))
    subprocess.run([*TOOF, "up", "live.yaml", "--port", "0", "--out", out], check=True, capture_output=True)


def run_in_containers(scenario, out):
    def compose(*arguments):
        subprocess.run(["docker", "compose", "-f", "live.yml", *arguments], check=True, capture_output=True, env=env)

    env = os.environ | {"COMPOSE_PROJECT_NAME": f"toof-twin-{secrets.token_hex(3)}", "TOOF_PORT": str(free_port())}
    Path("live.yaml").write_text(json.dumps(scenario))
    subprocess.run([*TOOF, "compose", "live.yaml", "--out", "live.yml", "--context", ROOT], check=True)
    try:
        compose("up", "--detach", "--build")
        subprocess.run(["docker", "wait", f"{env['COMPOSE_PROJECT_NAME']}-task-node-1"], capture_output=True)
        compose("cp", "monitor:/data/runs", out)
    finally:
        compose("down", "--volumes", "--timeout", "2")


def simulated(scenario, policy):
    with warnings.catch_warnings(action="ignore"):
        runs = [toof.simulate(scenario, policy=policy, seed=seed) for seed in range(1, 1 + TWIN_SEEDS)]
    return [fmean(run[key] for run in runs) for key in MEASURES]


def close_the_loop(scenario, run, seconds):
    scenario = scenario | {"policy": "round-robin", "duration_s": seconds}
    run(scenario, "fit")
    subprocess.run([*TOOF, "calibrate", "fit"], check=True)
    doubled = {"rate": 2 * scenario["rate"]}
    twin = yaml.safe_load(Path("twin.yaml").read_text()) | doubled
    print("\n| policy | live, mean / p95 (ms) | twin | its error |\n|---|---|---|---|")
    for policy in POLICIES:
        run(scenario | doubled | {"policy": policy, "seed": 1}, policy)
        live = [read_summary(Path(policy))[key] for key in MEASURES]
        fitted = simulated(twin, policy)
        cells = [" / ".join(f"{1000 * each:.0f}" for each in figures) for figures in (live, fitted)]
        cells.append(" / ".join(f"{ours / real - 1:+.0%}" for ours, real in zip(fitted, live, strict=True)))
        print(f"| `{policy}` | {' | '.join(cells)} |", flush=True)


def with_sleeping_services(spread, seconds):
    os.mkdir("files")
    for size_kb in range(2, 39, 4):
        Path("files", str(size_kb)).write_bytes(bytes(1000 * size_kb))
    scenario = {"rate": 18, "feedback": "none", "uplink": "queued", "nodes": {"local": None}}
    scenario["workload"] = {"arrivals": "poisson", "payloads": "files", "complexity": 1000}
    scenario["defaults"] = {"cpu_ghz": 2, "link_mbps": 100, "load": 0}
    with ExitStack() as stack:
        for name, line in SLEEPS_S.items():
            scenario["nodes"][name] = {"service": stack.enter_context(sleeper(*line, spread))}
        close_the_loop(scenario, run_here, seconds)


def with_the_example(seconds):
    shutil.copytree(ROOT / "examples/thumbnails", ".", dirs_exist_ok=True)
    os.chmod(".", 0o755)
    close_the_loop(yaml.safe_load(Path("lab.yaml").read_text()), run_in_containers, seconds)


def overhead():
    """Tasks go in turn to two helpers of one run. Both do no work, and return a quarter of the payload."""
    Path("quarter.py").write_text("def run(payload):\n    return payload[: len(payload) // 4]\n")
    with sleeper(0, 0, "none") as service:
        nodes = {"handler": {"handler": f"{Path.cwd()}/quarter.py:run"}, "service": {"service": service}, "local": None}
        scenario = {"rate": 10, "policy": "round-robin", "defaults": {"load": 0}, "nodes": nodes}
        with testbed(scenario) as running:
            running.monitor.call("POST", "/api/control", {"paused": True})
            for size_kb in (1, 100, 1000):
                done = [toof.Client(running.url).submit(bytes(1000 * size_kb)) for _ in range(200)]
                for name, of in (("mean", fmean), ("median", median)):
                    times = {node: 1000 * of([d.latency_s for d in done if d.node == node]) for node in list(nodes)[:2]}
                    print(f"{size_kb} KB, {name}:", ", ".join(f"{node} {ms:.1f} ms" for node, ms in times.items()))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["sleep", "containers", "overhead", "serve"])
    parser.add_argument("option", nargs="?", default="lognormal", help="For sleep: lognormal or exponential.")
    parser.add_argument("--seconds", type=float, default=120, help="Of each live run.")
    parser.add_argument("--keep", help="An empty folder, in which the runs and the twin stay.")
    asked = parser.parse_args()
    if asked.what == "serve":
        serve(*json.loads(asked.option))
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(asked.keep or scratch)
        if asked.what == "sleep":
            with_sleeping_services(asked.option, asked.seconds)
        elif asked.what == "containers":
            with_the_example(asked.seconds)
        else:
            overhead()
