"""Records the faults that `toof chaos` causes. They are rows of the table of injections."""

import json

from toof_monitor.live.node import MonitorNode
from toof_monitor.live.requests import Refusal, new_id
from toof_monitor.record.recorder import Recorder
from toof_monitor.record.tables import Record


def begin(monitor: MonitorNode, kind: str, services: list[str], nodes: list[str], now: float) -> str:
    """Returns the fault's id. It is on disk by then, as the fault may be about to kill this monitor."""
    recorder, record = _of_the_run(monitor)
    id_, changes = f"chaos-{new_id()}", json.dumps({"chaos": kind, "services": services})
    for node in nodes or [""]:
        row = {"node": node, "id": id_, "start_s": monitor.run_time(now), "end_s": None, "changes": changes}
        record.add("injections", row)
    recorder.commit()
    return id_


def end(monitor: MonitorNode, id_: str, duration_s: float, now: float) -> None:
    """The caller gives the duration, because a monitor that was the fault's target hears of its end late."""
    recorder, record = _of_the_run(monitor)
    time_s = monitor.run_time(now)
    if recorder.scenario and recorder.scenario.clock == "lockstep":  # Its time does not follow the wall clock.
        duration_s = time_s
    change = "UPDATE injections SET end_s = min(start_s + ?, max(start_s, ?)) WHERE id = ? AND id LIKE 'chaos-%'"
    if not record.db.execute(change, (duration_s, time_s, id_)).rowcount:
        raise Refusal(404, f"this run has no fault {id_!r:.80}")
    recorder.commit()


def _of_the_run(monitor: MonitorNode) -> tuple[Recorder, Record]:
    if not (monitor.recorder and monitor.record):
        raise Refusal(503, "no run has begun yet")
    return monitor.recorder, monitor.record
