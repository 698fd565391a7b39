import os
import subprocess
import sys
from pathlib import Path


def test_every_worker_collects_the_same_tests():
    """An id made from the clock or from a set's order would stop the whole parallel run, but only now and then."""

    def collected(hash_seed):
        command = [sys.executable, "-m", "pytest", "--collect-only", "--quiet", "-p", "no:cacheprovider"]
        environment = {**os.environ, "PYTHONHASHSEED": hash_seed, "PYTEST_ADDOPTS": ""}
        printed = subprocess.check_output(command, cwd=Path(__file__).parents[1], env=environment, text=True)
        return [line for line in printed.splitlines() if "::" in line]

    first = collected("1")
    assert any(test_every_worker_collects_the_same_tests.__name__ in line for line in first)
    assert collected("2") == first
