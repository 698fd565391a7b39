"""Helpers that do not follow the logit model."""

import re
from pathlib import Path

import gymnasium
import pytest

import toof
from rig import exported
from rig.cores import begun, helper, offer, only
from toof_shared.protocol.messages import Bit, Control, Inject
from toof_shared.scenario.injection import Injection
from toof_task.protocol.controls import Controls


def test_a_deadline_counts_the_queue_the_task_and_the_transfer():
    def bits(deadline_s):
        core = helper(feedback="deadline", deadline_s=deadline_s)
        return [only(Bit, core.take(offer(n), now))[0].happy for n, now in enumerate([0, 0.02, 0.02, 1])]

    # The second task finds 60 ms of work, brings 80 ms, and takes 4.2 ms to send.
    assert bits("145ms") == [True, True, False, True]
    assert bits("143ms") == [True, False, False, True]


@pytest.mark.slow
def test_regret_is_unknown_not_zero():
    summary = toof.simulate("deadline", tasks=100, out="run")
    assert (summary["mean_regret"], summary["scored"]) == (None, 0)
    assert 0 < summary["happy_rate"] < 1
    assert {row["regret"] for row in exported("run")} == {""}
    policies = toof.compare("deadline", seeds=2, tasks=50, out="compared")["policies"]
    assert "optimal" not in policies
    assert policies["toof"]["mean_regret"] is None
    assert "Happy" in (table := Path("compared/table.tex").read_text()) and "Regret" not in table


def test_what_needs_weights_is_refused():
    with pytest.raises(toof.InputError, match="needs true weights"):
        toof.simulate("deadline", policy="optimal")
    assert "no weights" in helper(feedback="deadline").apply(Inject("h", "i", Injection(preferences="new")), 0)


def simulate_with(expression, **keys):
    Path("mine.py").write_text(f"def judge(task):\n    return {expression}\n")
    return toof.simulate({"feedback": "mine.py:judge"}, **keys)


def test_a_users_function_gives_the_bit_or_its_chance():
    simulate_with("task['size_kb'] < 8", tasks=50, out="run")
    assert all((row["happy"] == "1") == (float(row["size_kb"]) < 8) for row in exported("run"))
    assert simulate_with("0.25", tasks=1000)["happy_rate"] == pytest.approx(0.25, abs=0.05)


@pytest.mark.parametrize(
    ("expression", "message"), [("task['x']", "KeyError: 'x' .mine.py, line 2"), ("'yes'", "returned 'yes'")]
)
def test_a_failing_function_is_named(expression, message):
    with pytest.raises(toof.ToofError, match=f"mine.py:judge'.*{message}"):
        simulate_with(expression)


NO_BITS = {"extends": "phones", "feedback": "none", "policy": "fastest"}


def test_with_no_feedback_nothing_is_learned_or_scored():
    class Both:
        def choose(self, nodes, features):
            return 0

        def learn(self, node, features, happy):
            raise AssertionError("there is no bit to learn")

        def observe(self, outcome):
            seen.add((outcome.happy, outcome.accepted))

    seen = set()
    world = {"feedback": "none", "uplink": "free", "rate": 1, "workload": {"complexity": 5000}}  # Outside its range.
    summary = toof.simulate(world, policy=Both, tasks=50, out="run")
    assert [summary[key] for key in ("happy_rate", "bits", "mean_regret", "scored")] == [None, 0, None, 0]
    assert (summary["warnings"], summary["outcomes"], seen) == ({}, {"done": 50}, {(None, True)})
    assert {(row["happy"], row["regret"]) for row in exported("run")} == {("", "")}


def test_a_policy_that_needs_no_bits_decides_the_same_without_them():
    late = {"workload": {"deadline_s": 0.4, "late": "drop"}}
    for name, feedback in (("with", "logit"), ("without", "none")):
        summary = toof.simulate(NO_BITS | late | {"feedback": feedback}, tasks=600, out=name)
    assert summary["lost_rate"] > 0.1
    assert list(toof.read_tasks("with")["node"]) == list(toof.read_tasks("without")["node"])


@pytest.mark.parametrize("policy", ["toof", "adaptive", "linucb", "greedy", "logistic-ucb", "thompson"])
def test_a_policy_that_learns_only_from_bits_is_refused_unless_it_is_frozen(policy):
    with pytest.raises(toof.InputError, match=f"'{policy}' learns only from bits.*`fastest`"):
        toof.simulate({"feedback": "none"}, policy=policy)
    assert toof.simulate({"feedback": "none"}, policy={"name": policy, "frozen": True}, tasks=5)["tasks"] == 5
    core, _ = begun(feedback="none", policy="random")
    assert "learns only from bits" in Controls(core).apply(Control(id="1", policy=policy), 0)


@pytest.mark.parametrize(
    "world", [{"nodes": {"a": {"feedback": "none"}}}, {"feedback": "none", "nodes": {"a": {"feedback": "logit"}}}]
)
def test_no_feedback_is_for_the_whole_run(world):
    with pytest.raises(toof.InputError, match=r"nodes.a.feedback.*all nodes or none"):
        toof.simulate(world)


@pytest.mark.slow
def test_a_comparison_and_an_environment_without_bits():
    result = toof.compare(NO_BITS, seeds=2, tasks=300, out="compared", jobs=1)
    assert list(result["policies"]) == ["fastest", "expected-delay", "shortest-queue", "round-robin"]
    assert not re.search("happy|regret", Path("compared/table.tex").read_text(), re.IGNORECASE)
    assert not [path for path in Path("compared").iterdir() if re.search("happy|regret|reward", path.name)]
    with pytest.raises(toof.InputError, match="'happy' needs bits"):
        gymnasium.make("toof.gym:Offload-v0", scenario=NO_BITS)
