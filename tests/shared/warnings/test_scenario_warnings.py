"""Warnings that a run is not what its author meant."""

import warnings
from pathlib import Path

import pytest

import toof
from rig import toof as cli
from toof import scenarios
from toof_shared.warnings.scenario import implausible_energy, scenario_warnings


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        (
            {"workload": {"size_kb": 200, "complexity": 200}, "rate": 1},
            r"100% of the tasks.*features.size_kb.*\[1, 200\]",
        ),
        ({"events": [{"at": "30s", "node": "local", "load": 3}]}, "events.0 never happened.*`tasks`"),
        ({"nodes": {"a": {"load": 48.5}}}, "nodes.a.load reaches 48.5.*write 0.485"),
        ({"defaults": {"load": {"trace": "load.txt"}}}, "defaults.load reaches 52.*`scale: 0.01`"),
    ],
)
def test_each_is_given_once_with_its_key(scenario, message):
    Path("load.txt").write_text("48\n52\n")
    for work in (toof.simulate, lambda *given, **keys: toof.compare(*given, policies="toof,random", seeds=2, **keys)):
        with pytest.warns(toof.ToofWarning, match=message) as given:
            work(scenario, tasks=20)
        assert [warning.filename for warning in given] == [__file__]


@pytest.mark.parametrize("name", scenarios.BUILT_IN)
def test_the_built_in_scenarios_give_none(name):
    with warnings.catch_warnings(action="error"):
        assert toof.simulate(name, tasks=300)["warnings"] == {}


def test_the_command_warns_plainly_and_says_what_a_mean_is_over():
    Path("s.yaml").write_text(
        "tasks: 200\nnodes: {local: {feedback: deadline, capacity: 1, load: 0.7}}\n"
        "events: [{at: 1h, node: local, cqi: 1}]"
    )
    done = cli("simulate", "s.yaml", "--out", "run")
    # Regret is known only for the decisions in which `local`, which has no weights, was full.
    scored = sum(regret is not None for regret in toof.read_tasks("run")["regret"])
    assert 0 < scored < 200
    assert f"a task, over {scored} of the 200 tasks" in done.stdout
    assert done.stderr.startswith("toof: warning: events.0 never happened")


@pytest.mark.filterwarnings("ignore::toof_shared.errors.ToofWarning")
def test_the_shortest_queue_is_found_beyond_the_features_range():
    world = {"helpers": 4, "rate": 110, "defaults": {"capacity": 100}, "policy": "shortest-queue", "tasks": 800}
    narrow, wide = (toof.simulate(world | {"features": {"queue_length": [0, top]}}) for top in (2, 100))
    assert narrow["share"] == wide["share"]
    assert narrow["mean_queue_length"] == wide["mean_queue_length"] > 4


def test_a_quoted_option_and_a_no_break_space_are_taken():
    Path("s.yaml").write_text('seed:\u00a07\npolicy:\n\u00a0\u00a0name: toof\n  c: "0.5"\u00a0\nname: "a\u00a0b"\n')
    expected = toof.simulate({"name": "a\u00a0b"}, seed=7, policy={"c": 0.5}, tasks=50)
    assert toof.simulate("s.yaml", tasks=50) == expected


def test_a_core_of_over_a_kilowatt_gets_a_warning_where_the_total_energy_is_shown():
    phones = scenarios.load("phones")
    assert "7.3 kW at 41.8 GHz" in implausible_energy(phones)["kappa"]
    assert scenario_warnings(phones) == {}
    assert "`kappa`" in scenario_warnings(scenarios.load("phones", {"send_w": 1}))["kappa"]
    assert scenario_warnings(scenarios.load("phones", {"defaults.kappa": 1e-29})) == {}
    device = {"devices": {"cam": {"local": {"cpu_ghz": 2, "kappa": 1e-24}}}}
    assert "cam draws 8.0 kW" in scenario_warnings(scenarios.load(device))["kappa"]
