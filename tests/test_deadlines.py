"""What is on time, and tasks that are dropped at their deadline."""

import pytest

import toof
from test_outcomes import Notes
from test_time import column, one_server

pytestmark = pytest.mark.filterwarnings("ignore::toof_shared.errors.ToofWarning")

NO_LINK = {"link_mbps": 1e6}


def at_home(service_s, **keys):
    scenario = one_server(service_s, **keys)
    return scenario | {"helpers": 0, "nodes": {"local": scenario["nodes"]["server"]}}


@pytest.mark.parametrize("rate", [5, 0.001])
@pytest.mark.parametrize(("deadline_s", "share"), [(0.1, 1), (0.1 - 1e-6, 0)])
def test_an_exact_hit_is_on_time_wherever_it_is_told(rate, deadline_s, share):
    notes, scenario = Notes(), at_home(0.1, rate=rate, workload={"deadline_s": deadline_s})
    assert toof.simulate(scenario, policy=notes, tasks=500, out="run")["on_time_rate"] == share
    assert set(column("run", "on_time")) == {outcome.on_time for outcome in notes.outcomes} == {share}
