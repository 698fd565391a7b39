"""What many devices cost: processor time and memory in simulation, and `phones` live with a page open.

Simulations run at once on one core, so all meet the same machine. Name `simulated` or `live` for only that part.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from subprocess import PIPE

from playwright.sync_api import sync_playwright

import toof
from live_rig import testbed

TASKS = 40_000
LIVE_TASKS, WARMUP_S = 9000, 5
# Each world, its tasks a second, and the numbers of devices that share those.
CROWDS = {
    "phones under random": ({"extends": "phones", "policy": "random"}, 30, (10, 100, 1000, 2000)),
    "demo with idle devices": ({"nodes": {"local": {"load": 0}}}, 50, (10, 1000)),
    "demo, where each device has its own load too": ({}, 50, (10, 1000)),
}
# The first run pays for imports. The second counts whole, with its start. Then it keeps the core as busy as it was.
TIMER = """
import json, resource, sys, time, toof
scenario = json.loads(sys.argv[1])
toof.simulate({"tasks": 10})
began = time.process_time()
toof.simulate(scenario)
print(time.process_time() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024, flush=True)
while True:
    toof.simulate(scenario)
"""


def at_once(cases):
    """For each scenario: the processor time in seconds, and the peak memory in MiB."""
    with ExitStack() as stack:
        processes = {}
        for name, scenario in cases.items():
            command = [sys.executable, "-W", "ignore", "-c", TIMER, json.dumps(scenario | {"tasks": TASKS})]
            processes[name] = stack.enter_context(subprocess.Popen(command, stdout=PIPE))
            stack.callback(processes[name].kill)
        return {name: tuple(map(float, process.stdout.readline().split())) for name, process in processes.items()}


def compare(title, cases):
    """Sets each case beside the first."""
    measured = at_once(cases)
    print(title)
    for name, (seconds, mib) in measured.items():
        cost = seconds / measured[next(iter(cases))][0]
        print(
            f"  {name}: {TASKS / seconds:,.0f} tasks a second, {cost:.2f}x the time, {1 / cost:.2f}x the speed, "
            f"{mib:.0f} MiB",
            flush=True,
        )


def simulated():
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    for title, (world, total_rate, counts) in CROWDS.items():
        cases = {f"{count:,} devices": world | {"devices": count, "rate": total_rate / count} for count in counts}
        compare(f"{title}, at {total_rate} tasks a second in all", cases)
    os.sched_setaffinity(0, cores)


def live(policy):
    scenario = {"extends": "phones", "policy": policy, "tasks": LIVE_TASKS, "warmup_s": WARMUP_S}
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        with testbed(scenario) as up:
            page.goto(up.monitor.url)
            time.sleep(WARMUP_S)
            cores = up.cores_over(30)
            real = json.loads(up.process.communicate()[0])
    model = toof.simulate(scenario)
    print(f"phones under {policy}: {sum(cores.values()):.2f} cores beside the page's, {cores}")
    for summary in (real, model):
        summary["tasks a second"] = LIVE_TASKS / summary["span_s"]
    for key in ("tasks a second", "mean_latency_s", "latency_p95_s", "on_time_rate", "lost_rate", "radio_busy"):
        print(
            f"  {key}: {real[key]:.4g} live, {model[key]:.4g} simulated, {real[key] / model[key] - 1:+.1%}", flush=True
        )


if __name__ == "__main__":
    parts = sys.argv[1:] or ["simulated", "live"]
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        if "simulated" in parts:
            simulated()
        for policy in ("random", "toof", "fastest") if "live" in parts else ():
            live(policy)
