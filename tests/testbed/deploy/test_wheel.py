"""A built wheel works outside the checkout."""

import json
import os
import subprocess
import sys
import sysconfig
import zipfile

from rig import ROOT


def test_the_wheel_holds_the_whole_product(tmp_path):
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
        assert all(name.startswith("toof") for name in wheel.namelist())
        sources = [
            path
            for path in ROOT.glob("[a-z]*/toof*/**/*.*")
            if path.suffix != ".pyc" and "tests" not in path.parts[-3:]
        ]
        assert {"/".join(path.relative_to(ROOT).parts[1:]) for path in sources} <= set(wheel.namelist())
    # An interpreter that has the dependencies, but not the hook that points at the checkout.
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", "bare"], check=True)
    env = {**os.environ, "PYTHONPATH": f"{tmp_path / 'site'}:{sysconfig.get_path('purelib')}"}
    command = "bare/bin/python -m toof up paper --tasks 20 --port 0 --processes 1 --json"
    done = subprocess.run(command.split(), env=env, stdout=subprocess.PIPE, check=True)
    assert json.loads(done.stdout)["outcomes"] == {"done": 20}
