"""How long `toof view` takes to open a large run and to answer, and the memory that it then has."""

import argparse
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import httpx
import psutil

import toof
from live_rig import TOOF

EVENT = {"at": 60, "node": "*-1", "slowdown": 3, "for": 60}
CROWD = {"phone": {"count": 900, "rate": 0.05}, "camera": {"count": 100, "rate": 0.05, "policy": "adaptive"}}
WORLDS = {
    "demo": {"events": [EVENT]},
    "1,000 devices": {"devices": CROWD, "nodes": {"local": {"load": 0}}, "events": [EVENT]},
}


def measure(folder):
    began = time.monotonic()
    with subprocess.Popen(
        [*TOOF, "view", folder, "--port", "0"], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    ) as view:
        try:
            url = view.stdout.readline().split()[-1].decode()
            with httpx.Client(base_url=f"{url}/api", trust_env=False, timeout=60) as client:
                middle_s = client.get("state").json()["end_s"] / 2
                opened_s = time.monotonic() - began
                routes = ["state", "decisions", "events", "events/event-0", "history?span=whole", "history?span=recent"]
                routes += ["nodes/helper-1/history?span=whole", "groups/history?span=whole"]
                answers = [client.get(httpx.URL(route).copy_add_param("time_s", middle_s)) for route in routes]
            slowest_s = max(answer.raise_for_status().elapsed.total_seconds() for answer in answers)
            size_kb = sum(len(answer.content) for answer in answers) / 1000
            mib = psutil.Process(view.pid).memory_info().rss / 2**20
            return f"{opened_s:.1f} s | {slowest_s:.2f} s | {size_kb:.0f} kB | {mib:.0f} MiB"
        finally:
            view.terminate()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", type=int, nargs="+", default=[20_000, 200_000])
    asked = parser.parse_args()
    print("| run | tasks | time to open | slowest answer | all answers | memory |\n|---|---|---|---|---|---|")
    for name, world in WORLDS.items():
        for tasks in asked.tasks:
            with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
                toof.simulate(world, tasks=tasks, out=Path(scratch, "run"))
                print(f"| {name} | {tasks:,} | {measure(Path(scratch, 'run'))} |", flush=True)
