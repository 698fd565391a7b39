"""The simulator beside the first release's: processor time, the median ratio of alternating runs."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median
from subprocess import PIPE

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import release

STILL = {"load": 0, "cpu_ghz": 2, "cqi": 9}
SPARSE = {"arrivals": {"trace": "minutes.txt"}}
CASES = {
    "demo": {"tasks": 1000},
    "round robin among 200 idle helpers": {"helpers": 200, "policy": "round-robin", "defaults": STILL, "tasks": 2000},
    "an arrival a minute, with load": {"workload": SPARSE, "tasks": 4},
    "an arrival a minute, idle": {"workload": SPARSE, "defaults": STILL, "tasks": 20},
}
PAIRS = 21
TIMER = """
import json, sys, tempfile, time, toof
for line in sys.stdin:
    with tempfile.TemporaryDirectory() as out:
        began = time.process_time()
        toof.simulate(json.loads(line), out=out)
        print(time.process_time() - began, flush=True)
"""


def timer(environment):
    command = [sys.executable, "-W", "ignore", "-c", TIMER]
    return subprocess.Popen(command, env=os.environ | environment, stdin=PIPE, stdout=PIPE, text=True)


def rate(process, scenario):
    print(json.dumps(scenario), file=process.stdin, flush=True)
    return scenario["tasks"] / float(process.stdout.readline())


def main():
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})  # A shared machine's cores differ in speed.
    Path("minutes.txt").write_text("0\n60\n120\n")
    with timer({}) as ours, timer(release.unpack("release")) as released:
        for name, scenario in CASES.items():
            if len(sys.argv) == 1 or any(word in name for word in sys.argv[1:]):
                # The first pair pays for imports.
                pairs = [(rate(ours, scenario), rate(released, scenario)) for _ in range(PAIRS + 1)][1:]
                new, old = map(median, zip(*pairs, strict=True))
                ratio = median(a / b for a, b in pairs)
                print(f"{name}: {new:,.0f} tasks a second, the release {old:,.0f}: {ratio:.2f}x", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        main()
