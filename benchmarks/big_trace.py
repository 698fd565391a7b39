"""Reading two columns of a 38 MB file of a million rows, beside the first release."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import release

SCENARIO = {"defaults": {"load": {"trace": "big.csv", "column": "cpu", "time_column": "time"}}}
LOAD = f"from toof import scenarios; scenarios.load({SCENARIO})"

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        with open("big.csv", "w") as file:
            file.write("time,cpu,memory,host\n")
            for n in range(10**6):
                file.write(f"{time.strftime('%F %T', time.gmtime(1.7e9 + n))},0.{n % 977:03},{n % 9001:04}.5,edge\n")
        for name, environment in (("this checkout", {}), ("the release", release.unpack("release"))):
            usage = os.wait4(subprocess.Popen([sys.executable, "-c", LOAD], env=os.environ | environment).pid, 0)[2]
            print(f"{name}: {usage.ru_utime + usage.ru_stime:.1f} s, {usage.ru_maxrss / 1000:.0f} MB")
