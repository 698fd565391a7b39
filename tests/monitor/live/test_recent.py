"""Which seconds a live monitor takes for the last five."""

import pytest

from toof import scenarios
from toof.simulator import Simulation
from toof_monitor.live import view
from toof_monitor.live.node import MonitorNode
from toof_monitor.record.tables import Record
from toof_shared.protocol.messages import Batch, Beacon, Report, TaskNodeState


@pytest.mark.parametrize(
    ("clock", "rate_held", "now", "tasks", "lag_s"),
    [
        ("real", 0, 0, 0, 0),  # Nothing has happened since.
        ("real", 10, 0, 50, 50),  # Tasks arrive, so the record is behind.
        ("real", 10, 9, 0, 0),  # The task node is silent.
        ("lockstep", 10, 0, 50, 0),
    ],
)
def test_a_record_of_ten_seconds_in_a_run_of_sixty(clock, rate_held, now, tasks, lag_s):
    simulation = Simulation(scenarios.load({"rate": 10, "tasks": 99, "defaults": {"cpu_ghz": 100}}), engine="protocol")
    monitor, run = MonitorNode(lambda _: Record(None)), simulation.run_id
    beacon = Beacon(run, "b", clock, "running", 60, 0)
    monitor.handle(TaskNodeState(beacon, "toof", ["toof"], 10, rate_held, False, 0, {}, {}), 0)
    for heard in simulation.engine.play():
        monitor.handle(heard if isinstance(heard, Report) else Batch(run, monitor.recorder.next, heard), 0)
    state = view.state(monitor, now, connected=True)
    monitor.close()
    assert state["recent"]["tasks"] == pytest.approx(tasks, rel=0.03)
    assert state["record_lag_s"] == pytest.approx(lag_s, rel=0.01)
