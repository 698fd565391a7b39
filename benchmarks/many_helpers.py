"""The most helpers that this machine holds at 100 tasks a second, with the dashboard's requests being made throughout.

Give the numbers of helpers to try, or it goes up by hundreds until one fails.
"""

import statistics
import subprocess
import sys
import time
from itertools import count
from pathlib import Path

import yaml

from live_rig import TOOF, testbed

SCENARIO = yaml.safe_load((Path(__file__).parents[1] / "examples/many.yaml").read_text())
POLLED = ["state", "decisions?count=200"] * 4 + ["history", "nodes/local/weights"]
SETTLE_S, WATCH_S = 5, 40


def poll(up):
    """How long each request took, in ms."""
    waits, until = [], time.monotonic() + WATCH_S
    while (began := time.monotonic()) < until:
        up.monitor.call("GET", f"/api/{POLLED[len(waits) % len(POLLED)]}")
        waits.append(1000 * (time.monotonic() - began))
        time.sleep(0.2)
    return waits


def holds(helpers):
    """Held: 98% of the tasks asked for reach the record, every one is done, and no helper is taken for silent."""
    with testbed(SCENARIO | {"helpers": helpers}) as up:
        time.sleep(SETTLE_S)
        began, first, waits, last = time.monotonic(), up.state(), poll(up), up.state()
        rate = (last["tasks"] - first["tasks"]) / (time.monotonic() - began)
        cores, mib = up.cores_over(3), sum(up.total(lambda p: p.memory_full_info().pss).values()) >> 20
        summary = up.stop()
        subprocess.run([*TOOF, "check", up.out], check=True, stdout=subprocess.DEVNULL)
    print(
        f"{helpers} helpers: {rate:.0f} a second, median latency {1000 * last['recent']['latency_p50_s']:.0f} ms, "
        f"answers in {statistics.median(waits):.0f} ms (at most {max(waits):.0f}), {mib} MiB, "
        f"{sum(cores.values()):.2f} cores {cores}, {last['outcomes']}, taken back: {summary['withdrawn']}",
        flush=True,
    )
    return rate >= 0.98 * SCENARIO["rate"] and last["outcomes"].keys() == {"done"} and "silent" not in last["withdrawn"]


if __name__ == "__main__":
    for helpers in map(int, sys.argv[1:]) if sys.argv[1:] else count(200, 100):
        if not holds(helpers):
            print(f"{helpers} is too many")
            break
