"""A finished run is reused only if nothing behind it has changed."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import toof
from rig import ROOT

POLICY = """
import os
import beside
class Mine:
    def __init__(self, model):
        self.row = beside.ROW + int(open(model).read()) + int(open("hidden.txt").read()) + int(os.getenv("ROW", 0))
    def choose(self, nodes, features):
        return self.row
"""


def compared(capsys, *scenario, **options):
    """The one node that got the work, and how many runs were reused."""
    (summary,) = toof.compare(*scenario, seeds=1, tasks=3, out="c", **options)["policies"].values()
    return *summary["share"], int(capsys.readouterr().err.split("Reused ")[1].split()[0])


def test_an_edit_to_anything_that_a_policy_reads_runs_it_again(capsys, monkeypatch):
    Path("study").mkdir()
    files = {"study/mine.py": POLICY, "study/beside.py": "ROW = 0", "study/model.txt": "0", "hidden.txt": "0"}
    for name, text in (files | {"study/s.yaml": "policy: {name: 'mine.py:Mine', model: model.txt}"}).items():
        Path(name).write_text(text)

    def again(**options):
        return compared(capsys, "study/s.yaml", policies=["study/mine.py:Mine"], **options)

    assert [again(), again(), again(fresh=True)] == [("helper-1", 0), ("helper-1", 1), ("helper-1", 0)]
    for row, name in enumerate(list(files)[1:], 2):
        Path(name).write_text(files[name].replace("0", " 1"))
        assert again() == (f"helper-{row}", 0)
    monkeypatch.setenv("ROW", "1")
    assert again() == ("helper-5", 0)
    assert toof.simulate("study/s.yaml", tasks=3)["share"] == {"helper-5": 1}


def test_a_policy_that_asks_another_program_is_never_reused(capsys):
    class Asks:
        def choose(self, nodes, features):
            return int(subprocess.check_output(["echo", "1"]))

    assert [compared(capsys, policies=[Asks]) for _ in range(2)] == [("helper-2", 0)] * 2


@pytest.mark.parametrize("by_name", [False, True])
def test_an_edited_notebook_policy_is_run_again(capsys, monkeypatch, by_name):
    cells = vars(sys.modules["__main__"])
    monkeypatch.setitem(cells, "Cell", None)
    for row in (0, 1):
        exec(f"class Cell:\n    def choose(self, nodes, features): return {row}", cells)
        assert compared(capsys, policies=["__main__:Cell" if by_name else cells["Cell"]]) == (f"helper-{row + 1}", 0)


def test_an_edit_to_toof_itself_runs_everything_again(monkeypatch):
    shutil.copytree(ROOT / "task_node/toof_task", "edited/toof_task")
    monkeypatch.setenv("PYTHONPATH", str(Path("edited").resolve()), prepend=":")
    script = "import toof; toof.compare(policies=['random'], seeds=1, tasks=3, out='c')"
    said = []
    for edit in ("", "", "# An edit.\n"):
        with open("edited/toof_task/policies/uniform.py", "a") as file:
            file.write(edit)
        said.append(subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr[:13])
    assert said == ["Reused 0 of 1", "Reused 1 of 1", "Reused 0 of 1"]
