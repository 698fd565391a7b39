"""Runs of built-in code are reused by their fingerprint, and those of a user's code only on the user's word."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import toof
from rig import ROOT

pytestmark = pytest.mark.usefixtures("no_figures")

POLICY = """
class Mine:
    def __init__(self, model="hidden.txt"):
        self.row = sum(int(open(name).read()) for name in {model, "hidden.txt"})
    def choose(self, nodes, features):
        return self.row
"""


def compared(capsys, *scenario, **options):
    """The one node that got the work, and how many runs were reused."""
    (summary,) = toof.compare(*scenario, seeds=1, tasks=3, out="c", **options)["policies"].values()
    return *summary["share"], int(capsys.readouterr().err.split("Reused ")[1].split()[0])


def test_a_users_policy_is_run_again_unless_it_is_resumed(capsys):
    Path("study").mkdir()
    files = {"study/mine.py": POLICY, "study/model.txt": "0", "hidden.txt": "0"}
    for name, text in (files | {"study/s.yaml": "policy: {name: 'mine.py:Mine', model: model.txt}"}).items():
        Path(name).write_text(text)

    def again(**options):
        return compared(capsys, "study/s.yaml", policies=["study/mine.py:Mine"], **options)

    assert [again(), again(resume=True)] == [("helper-1", 0), ("helper-1", 1)]
    Path("hidden.txt").write_text("1")
    assert again() == ("helper-2", 0)
    Path("study/model.txt").write_text("1")  # The scenario names this one, so not even `resume` reuses the run.
    assert again(resume=True) == ("helper-3", 0)
    with pytest.raises(toof.InputError, match="give one of them"):
        again(resume=True, fresh=True)


def test_resuming_never_mixes_in_runs_from_before_the_last_start(capsys):
    Path("mine.py").write_text(POLICY)
    for row, seeds, resume in ((0, 2, False), (1, 1, False), (1, 2, True)):
        Path("hidden.txt").write_text(str(row))
        result = toof.compare(policies=["mine.py:Mine"], seeds=seeds, tasks=3, out="c", resume=resume)
    assert result["policies"]["mine.py:Mine"]["share"] == {"helper-2": 1}
    assert "Reused 1 of 2" in capsys.readouterr().err


def test_built_in_runs_are_reused_beside_a_users_unless_the_feedback_is_the_users(capsys):
    Path("mine.py").write_text(POLICY + "def judge(task): return 0.5")
    Path("hidden.txt").write_text("0")
    for scenario, out, reused in (({}, "a", 1), ({"feedback": "mine.py:judge"}, "b", 0)):
        for _ in range(2):
            toof.compare(scenario, policies=["random", "mine.py:Mine"], seeds=1, tasks=3, out=out)
        assert capsys.readouterr().err.splitlines()[-1].startswith(f"Reused {reused} of 2")


def test_instances_that_differ_only_in_a_hash_have_their_own_runs(capsys):
    class Keyed:
        def __init__(self, key):
            self.key = key

        def choose(self, nodes, features):
            return int(self.key[0])

    found = [compared(capsys, policies=[Keyed(digit * 32)], resume=True) for digit in "122"]
    assert found == [("helper-2", 0), ("helper-3", 0), ("helper-3", 1)]


def test_a_scripts_own_class_is_resumed_by_the_next_process():
    script = "import toof\nclass A:\n def choose(self, nodes, features): return 0\n"
    script += "toof.compare(policies=[A], seeds=1, tasks=3, out='c', resume=True)"
    said = [subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr for _ in range(2)]
    assert [each[:13] for each in said] == ["Reused 0 of 1", "Reused 1 of 1"]


@pytest.mark.parametrize("by_name", [False, True])
def test_an_edited_notebook_policy_is_run_again(capsys, monkeypatch, by_name):
    cells = vars(sys.modules["__main__"])
    monkeypatch.setitem(cells, "Cell", None)
    for row in (0, 1):
        exec(f"class Cell:\n    def choose(self, nodes, features): return {row}", cells)
        policy = "__main__:Cell" if by_name else cells["Cell"]
        assert compared(capsys, policies=[policy], resume=True) == (f"helper-{row + 1}", 0)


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
