"""Loading 1,000 vehicles for 1,000 s, beside reading the same four columns of their file once."""

import os
import subprocess
import sys
import tempfile

VEHICLES = SECONDS = 1000
COLUMNS = """
from pathlib import Path
from toof import scenarios
from toof_shared.files.traces.formats import open_table
from toof_shared.files.traces.request import Request
from toof_shared.files.traces.selection import Selection
request = Request(Path({file!r}), time_column="time")
rows = Selection(open_table(request.source(), request.hints("id", "x", "y")), request, ())
kept = rows.cells("id"), rows.times(), rows.numbers("x"), rows.numbers("y")
"""
FLEET = """
from toof import scenarios
from toof_shared.warnings.scenario import live_scenario_warnings, scenario_warnings
from toof_shared.model import devices
from toof_shared.model import mobility
position = dict(trace={file!r}, each="id", time_column="time", x="x", y="y")
scenario = scenarios.load(dict(devices=dict(car=dict(local=dict(position=position)))))
scenario_warnings(scenario)
kept = mobility.device_tracks(scenario, devices.plan_devices(scenario), 0)
assert len(kept) == 1000
"""


def write_files() -> None:
    with open("cars.csv", "w") as table, open("fcd.xml", "w") as fcd:
        table.write("time,id,x,y,speed\n")
        fcd.write("<fcd-export>\n")
        for t in range(SECONDS):
            rows = [(f"car.{n}", f"{13.37 * t + n:.2f}", f"{1.01 * n + t / 7:.2f}") for n in range(VEHICLES)]
            table.writelines(f"{t},{id_},{x},{y},13.37\n" for id_, x, y in rows)
            cars = "".join(f'<vehicle id="{id_}" x="{x}" y="{y}" speed="13.37"/>\n' for id_, x, y in rows)
            fcd.write(f'<timestep time="{t}.00">\n{cars}</timestep>\n')
        fcd.write("</fcd-export>\n")


if __name__ == "__main__":
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})  # Both sides at once on one core meet the same machine.
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        write_files()
        for file in ("cars.csv", "fcd.xml"):
            started = [subprocess.Popen([sys.executable, "-c", code.format(file=file)]) for code in (COLUMNS, FLEET)]
            ended = [os.wait4(process.pid, 0) for process in started]
            assert not any(status for _, status, _ in ended)
            (once_s, once_mb), (fleet_s, fleet_mb) = (
                (usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1000) for _, _, usage in ended
            )
            print(
                f"{file}: the fleet {fleet_s:.1f} s and {fleet_mb:.0f} MB; the columns {once_s:.1f} s and "
                f"{once_mb:.0f} MB: {fleet_s / once_s:.2f}× and {fleet_mb / once_mb:.2f}×"
            )
