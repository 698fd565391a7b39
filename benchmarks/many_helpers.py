"""200 helpers at 100 tasks a second for ten minutes, with the dashboard's requests being made throughout."""

import statistics
import subprocess
import sys
import time
from pathlib import Path

import yaml

from live_rig import TOOF, testbed

SCENARIO = yaml.safe_load((Path(__file__).parents[1] / "examples/many.yaml").read_text())
POLLED = ["state", "decisions?count=200"] * 4 + ["history", "nodes/local/weights"]

if __name__ == "__main__":
    with testbed(SCENARIO) as up:
        print("the monitor is at", up.monitor.url, flush=True)
        for minute in range(1, int(sys.argv[1]) + 1 if len(sys.argv) > 1 else 11):
            waits, until = [], time.monotonic() + 55
            while time.monotonic() < until:
                began = time.monotonic()
                up.monitor.call("GET", f"/api/{POLLED[len(waits) % len(POLLED)]}")
                waits.append(1000 * (time.monotonic() - began))
                time.sleep(0.2)
            cores, state = up.cores_over(5), up.state()
            mib = {name: round(size / 2**20) for name, size in up.total(lambda p: p.memory_info().rss).items()}
            print(
                f"minute {minute}: {state['rate_held']:.0f} a second, answers in {statistics.median(waits):.0f} ms "
                f"(at most {max(waits):.0f}), MiB {mib}, cores {cores}",
                flush=True,
            )
        summary = up.stop()
        print(summary["outcomes"], summary["withdrawn"], f"record: {(up.out / 'run.sqlite').stat().st_size >> 20} MiB")
        subprocess.run([*TOOF, "check", up.out], check=True)
