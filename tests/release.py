"""A release, unpacked from git's history, to run beside this checkout."""

import io
import os
import subprocess
import tarfile
from pathlib import Path

COMMITS = {"0.1.0": "4535b44", "0.2.0": "e2052f9", "0.3.0": "7f5c614"}
ROOT = Path(__file__).parent.parent
_PACKAGES = ("shared", "helper_node", "task_node", "broker", "monitor", "testbed")


def unpack(folder, version="0.1.0"):
    """The environment in which this Python imports the release."""
    archive = subprocess.check_output(["git", "archive", COMMITS[version]], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return {"PYTHONPATH": os.pathsep.join(str(Path(folder, each).resolve()) for each in _PACKAGES)}
