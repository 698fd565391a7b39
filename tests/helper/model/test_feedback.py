"""Helpers that do not follow the logit model."""

from pathlib import Path

import pytest

import toof
from rig import exported
from rig.cores import helper, offer, only
from toof_shared.protocol.messages import Bit, Inject
from toof_shared.scenario.injection import Injection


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
    assert "<td>unknown</td>" in Path("compared/report.html").read_text()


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
