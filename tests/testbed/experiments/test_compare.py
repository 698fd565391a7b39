"""`toof compare`, `toof report`, and policies of the user's own."""

import csv
import json
import logging
import re
import signal
import sqlite3
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
from scipy import stats

import toof
from rig import ROOT, TOOF, exported, is_gone, running, wait_for, write_scenario
from rig import toof as cli
from toof.experiments import pools
from toof.experiments.figures import line_figure
from toof.experiments.intervals import t_quantile
from toof.experiments.layout import Layout
from toof.experiments.results import read_results
from toof_shared.runtime.ports import answers, free_port

EXAMPLE = f"{ROOT}/examples/policy.py:EpsilonGreedy"
POLICY = "class Mine:\n    def learn(self, *_): pass\n    def choose(self, nodes, features):\n        {}\n"


def own_policy(body):
    Path("mine.py").write_text(POLICY.format(body))
    return "mine.py:Mine"


def test_intervals_are_students_and_differences_are_paired():
    assert [t_quantile(n) for n in range(2, 200)] == pytest.approx(stats.t.ppf(0.975, range(1, 199)), rel=1e-3)
    result = toof.compare("demo", policies=["toof", "random"], seeds=4, tasks=100)["policies"]["random"]
    ours, theirs = (
        [toof.simulate("demo", tasks=100, seed=seed, policy=name)["mean_regret"] for seed in range(4)]
        for name in ("toof", "random")
    )
    mean, half = result["difference"]["mean_regret"].values()
    assert result["mean_regret"] == pytest.approx(sum(theirs) / 4)
    assert (mean - half, mean + half) == pytest.approx(stats.ttest_rel(theirs, ours).confidence_interval(), abs=1e-3)


def test_the_command_writes_tables_figures_and_a_page(tmp_path):
    scenario = write_scenario(tmp_path, name="<script>$x^$")
    done = cli(
        "compare",
        scenario,
        "--policies",
        f"toof,optimal,{EXAMPLE}",
        "--seeds",
        2,
        "--tasks",
        250,
        "--out",
        "c",
        "--json",
    )
    policies = json.loads(done.stdout)["policies"]
    assert (list(policies), policies["optimal"]["mean_regret"]) == (["toof", "optimal", EXAMPLE], 0)
    last = [row for row in csv.DictReader(Path("c/curves.csv").read_text().splitlines()) if row["policy"] == "toof"][-1]
    assert last["task"] == "250"
    assert float(last["average_regret"]) == pytest.approx(policies["toof"]["mean_regret"])
    assert float(last["average_reward"]) == pytest.approx(policies["toof"]["happy_rate"])
    for name in ("regret", "reward"):
        assert Path(f"c/{name}.png").read_bytes().startswith(b"\x89PNG")
        assert Path(f"c/{name}.pdf").read_bytes().startswith(b"%PDF")
    page = Path("c/report.html").read_text()
    assert page.count("src=") == page.count('src="data:') > 6
    assert "<script" not in page
    assert "another scenario" in cli("compare", "paper", "--out", "c", code=2).stderr
    cli("report", "c")
    assert Path("c/report.html").read_text() == page


def test_latency_and_deadlines_are_paired_in_the_table_and_the_files():
    done = cli("compare", "cloud", "--policies", "c3,fastest,toof", "--seeds", 3, "--tasks", 100, "--out", "c")
    runs, summary = (pd.read_csv(f"c/{name}.csv").set_index("policy") for name in ("runs", "summary"))
    header, *rows = (re.split(r"\s{2,}", line) for line in done.stdout.splitlines()[:6])
    assert header[:5] == ["Policy", "Mean latency (ms)", "p95 latency (ms)", "Lost (%)", "On time (%)"]
    assert [row[0] for row in rows] == ["c3", "fastest", "toof", "Δ fastest", "Δ toof"]
    assert all("±" in cell for row in rows for cell in row[1:])
    for key, scale, cell in (("mean_latency_s", 1000, rows[3][1]), ("on_time_rate", 100, rows[3][4])):
        ours, theirs = runs[key]["fastest"].to_numpy(), runs[key]["c3"].to_numpy()
        mean, half = (summary[f"{key}_difference{end}"]["fastest"] for end in ("", "_ci95"))
        expected = stats.ttest_rel(ours, theirs).confidence_interval()
        assert (mean - half, mean + half) == pytest.approx(expected, abs=1e-4)
        assert runs[f"{key}_difference"]["fastest"].to_numpy() == pytest.approx(ours - theirs)
        assert cell == f"{scale * mean:+.1f}±{scale * half:.1f}"


@pytest.mark.parametrize(
    ("policies", "aim"),
    [
        ("random,shortest-queue", "latency"),
        ("toof,fastest", "bits"),
        ("fastest,toof", "latency"),
        ("random,all-local", "latency"),
        ("random,round-robin,toof", "bits"),
    ],
)
def test_the_table_leads_with_what_the_policies_aim_at(policies, aim):
    result = toof.compare(policies=policies, seeds=1, tasks=5, jobs=1)
    assert Layout({}, result).measures[0].key == {"bits": "mean_regret", "latency": "mean_latency_s"}[aim]


def test_any_key_can_be_swept(tmp_path):
    scenario = write_scenario(tmp_path, events=[{"at": 0, "node": "*", "load": 0}])
    sweep = {"events.0.load": [0, 0.9], "policy.c": [0.01, 5]}
    cases = toof.compare(scenario, policies=["toof", "greedy"], seeds=2, tasks=150, sweep=sweep)["policies"]
    regret = {label: summary["mean_regret"] for label, summary in cases.items()}
    assert len(cases) == 8
    assert regret["toof events.0.load=0 policy.c=0.01"] != regret["toof events.0.load=0 policy.c=5"]
    assert regret["greedy events.0.load=0 policy.c=0.01"] == regret["greedy events.0.load=0 policy.c=5"]
    assert cases["greedy events.0.load=0.9 policy.c=5"]["baseline"] == "toof events.0.load=0.9 policy.c=5"
    assert (
        cases["toof events.0.load=0.9 policy.c=5"]["mean_queue_length"]
        > cases["toof events.0.load=0 policy.c=5"]["mean_queue_length"]
    )


def test_the_terminal_gets_a_table_for_each_point_of_a_sweep():
    lines = cli("compare", "--policies", "toof,random", "--seeds", 2, "--tasks", 20, "--set", "rate=10,20").stdout
    firsts = [line.split()[0] for line in lines.splitlines() if line][:10]
    assert firsts == [word for rate in (10, 20) for word in (f"rate={rate}", "Policy", "toof", "random", "Δ")]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--set rat=1,2", "did you mean 'rate'"),
        ("--set rate", "expected KEY=A,B,C"),
        ("--set policy.k=1", "has no option 'k'"),
        ("--set events.3.load=1", "there is no item '3'"),
        ("--policies toof,gredy", "did you mean 'greedy'"),
        ("--seeds 0", "seeds: expected"),
        ("--set rate=1,2 --set helpers=1,2,3 --zip", "rate has 2, helpers has 3"),
        ("--policies toof,random --labels Ours", "one for each of the 2 policies"),
        ("--policies toof,random --labels A,A", "a different text for each"),
        ("--show lost_rat", "did you mean 'lost_rate'"),
        ("--measure cost", "expected file.py:function"),
    ],
)
def test_a_mistake_shows_before_any_work(tmp_path, arguments, message):
    assert message in cli("compare", *arguments.split(), code=2).stderr
    assert not list(tmp_path.iterdir())


def test_an_interrupted_comparison_resumes():
    def finished():
        with (
            suppress(sqlite3.Error, StopIteration),
            closing(sqlite3.connect(next(Path().glob("runs/*/*.sqlite")))) as db,
        ):
            return db.execute("SELECT count(*) FROM runs").fetchone()[0]

    # Each run leaves a mark, and those after the fourth wait for the test's word.
    Path("marks").touch()
    Path("slow.py").write_text(
        "import os, time\nclass Slow:\n    new = True\n    def learn(self, *_): pass\n"
        "    def choose(self, nodes, features):\n"
        "        if self.new: self.new = print(end='.', file=open('marks', 'a'), flush=True)\n"
        "        while os.path.getsize('marks') > 4 and not os.path.exists('go'): time.sleep(0.05)\n"
        "        return 0\n"
    )
    command = ["compare", "--policies", "slow.py:Slow", "--seeds", 8, "--tasks", 50, "--jobs", 1, "--json"]
    with running(*TOOF, *command, stderr=subprocess.PIPE, text=True) as process:
        wait_for(lambda: finished() == 4)
        workers = psutil.Process(process.pid).children(recursive=True)
        process.send_signal(signal.SIGINT)
        assert "the same command with --resume resumes" in process.communicate()[1]
    assert wait_for(lambda: all(map(is_gone, workers)))
    Path("go").touch()
    Path("marks").write_text("")
    again = cli(*command, "--resume")
    resumed = json.loads(again.stdout)
    assert "Reused 4 of 8 runs" in again.stderr
    assert Path("marks").read_text() == "...."
    assert resumed == toof.compare(policies=["slow.py:Slow"], seeds=8, tasks=50)


def test_an_edited_policy_is_run_again():
    for row in (0, 1):
        result = toof.compare(policies=[own_policy(f"return {row}")], seeds=1, tasks=3, out="c")
        assert result["policies"]["mine.py:Mine"]["share"] == {f"helper-{row + 1}": 1}


def test_a_dask_cluster_gives_identical_results():
    with (
        dask_scheduler() as (_, address),
        running(*DASK, "worker", address, "--nthreads", 2, "--no-nanny", *DASK_FLAGS),
    ):
        work = {"policies": ["toof", EXAMPLE], "seeds": 3, "tasks": 100}
        assert toof.compare(scheduler=address, **work) == toof.compare(**work)
        work = {"policies": ["random"], "seeds": 2, "tasks": 20, "measures": {"kb": lambda task: task["size_kb"]}}
        assert toof.compare(scheduler=address, **work) == toof.compare(**work)


MEETS = """
import os, pathlib, time
class Meets:
    def choose(self, nodes, features):
        pathlib.Path(f"{os.getpid()}.here").touch()
        while not os.path.exists("go"): time.sleep(0.05)
        return 0
"""


def test_a_dask_workers_threads_run_at_once_and_the_callers_logging_goes_on(caplog):
    Path("meets.py").write_text(MEETS)
    with (
        dask_scheduler() as (_, address),
        running(*DASK, "worker", address, "--nthreads", 2, *DASK_FLAGS),
        ThreadPoolExecutor() as pool,
    ):
        work = pool.submit(toof.compare, policies=["meets.py:Meets"], seeds=2, tasks=3, scheduler=address)
        try:
            wait_for(lambda: len(list(Path().glob("*.here"))) == 2)
            logging.getLogger("mine").warning("still heard")
        finally:
            Path("go").touch()
        assert work.result()["seeds"] == 2
    assert "still heard" in caplog.text


DASK = [sys.executable, "-m", "dask"]
DASK_FLAGS = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@contextmanager
def dask_scheduler():
    port = free_port()
    with running(*DASK, "scheduler", "--port", port, *DASK_FLAGS) as scheduler:
        wait_for(lambda: answers("127.0.0.1", port))
        yield scheduler, f"tcp://127.0.0.1:{port}"


def test_an_empty_dask_cluster_gets_a_plain_message(monkeypatch):
    monkeypatch.setattr(pools, "_WORKERS_WITHIN_S", 1)
    with dask_scheduler() as (_, address), pytest.raises(toof.ToofError, match="has no workers"):
        toof.compare(scheduler=address, seeds=1)


@pytest.mark.long
def test_a_lost_dask_scheduler_gets_a_plain_message():
    with dask_scheduler() as (scheduler, address):
        policy = own_policy("open('begun', 'w'); __import__('time').sleep(1); return 0")
        command = ["compare", "--policies", policy, "--scheduler", address]
        with (
            running(*DASK, "worker", address, "--no-nanny", *DASK_FLAGS) as worker,
            running(*TOOF, *command, stderr=subprocess.PIPE, text=True) as process,
        ):
            wait_for(lambda: Path("begun").exists())
            scheduler.kill()
            errors = process.communicate(timeout=120)[1]
            worker.kill()
    assert (process.returncode, "Traceback" in errors) == (1, False), errors
    assert "was lost; the runs that had finished are kept" in errors


def test_a_sweep_shows_what_is_lost_in_columns_and_figures():
    sweep = {"rate": np.array([30, 400])}
    toof.compare({"helpers": 3, "backlog": 0}, policies=["toof", "random"], seeds=2, tasks=200, sweep=sweep, out="c")
    summary, runs, curves = (pd.read_csv(f"c/{name}.csv") for name in ("summary", "runs", "curves"))
    lost = runs.groupby(["name", "rate"]).lost.mean()
    assert lost["toof", 30] == 0 < 50 < lost["toof", 400]
    assert (runs.lost + runs.scored == 200).all()
    for rows in (summary, curves[curves.task == 200]):
        assert rows.set_index(["name", "rate"]).lost.to_dict() == lost.to_dict()
    assert summary.lost_rate.tolist() == pytest.approx((summary.lost / 200).tolist())
    assert Path("c/sweep-rate.pdf").exists()
    low, high = line_figure("reward", read_results(Path("c"))[1]).axes[0].get_ylim()
    assert -5 < low < high < 105


def test_a_users_policy_runs_live_as_it_does_simulated_and_gets_a_report(tmp_path):
    scenario = write_scenario(tmp_path, helpers=2, tasks=100, events=[{"at": 1, "node": "local", "cqi": 3}])
    cli("up", scenario, "--policy", EXAMPLE, "--clock", "lockstep", "--port", 0, "--out", "live")
    toof.simulate(scenario, policy=EXAMPLE, out="simulated")
    assert exported("live") == exported("simulated")
    assert "1.0 s: local: cqi 3" in Path(cli("report", "live").stdout.strip()).read_text()


@pytest.mark.parametrize(
    ("command", "body", "message"),
    [
        ("simulate", "return 10", "it returned 10; expected a row from 0 to 9"),
        ("simulate", "return nodes[0]", "it returned 'helper-1'"),
        ("compare --seeds 1", "return 1 / 0", "ZeroDivisionError: division by zero (mine.py, line 4)"),
        ("up --port 0 --processes 1", "return -1", "it returned -1"),
    ],
)
def test_a_failing_policy_is_named(command, body, message):
    flag = "--policies" if "compare" in command else "--policy"
    assert (
        f"mine.py:Mine' failed in choose(): {message}" in cli(*command.split(), flag, own_policy(body), code=1).stderr
    )


def test_a_quantiles_interval_is_no_narrower_than_its_bins():
    steady = {"helpers": 0, "workload": {"size_kb": 10, "complexity": 1000}, "defaults": {"load": 0, "cpu_ghz": 1}}
    (summary,) = toof.compare(steady | {"rate": 1}, policies="random", seeds=2, tasks=5, jobs=1)["policies"].values()
    assert (summary["latency_p95_s"], summary["ci95"]["latency_p95_s"]) == pytest.approx((0.08, 0.02 * 0.08))
    assert summary["ci95"]["mean_latency_s"] == 0
