"""The end of an offer, as a policy is told of it."""

from dataclasses import replace

from toof_shared.model.deadlines import is_on_time
from toof_shared.protocol import entries
from toof_shared.scenario.fields import BITS_PER_KB
from toof_task.policies.context import Outcome


def observed(
    arrival: entries.Arrival,
    decision: entries.Decision,
    upload: entries.Upload | None,
    happy: bool | None,
    end: entries.TaskEnd | entries.Withdrawal,
) -> Outcome:
    """It is made from the journal's entries alone, so a restarted task node tells it just the same."""
    radio_wait_s = max(0.0, upload.started_s - decision.time_s) if upload else 0.0
    airtime_s = _between(upload.started_s, upload.ended_s) if upload else None
    measured_s = end.upload_s + end.download_s
    known = Outcome(
        now_s=end.time_s,
        task=end.task,
        node=decision.node,
        outcome="withdrawn",
        response_s=end.time_s - decision.time_s,
        cycles=BITS_PER_KB * arrival.size_kb * arrival.complexity,
        cpu_ghz=decision.cpu_ghz,
        happy=happy,
        transfer_s=_plus(airtime_s, measured_s),
        device=arrival.device,
        radio_wait_s=radio_wait_s + end.upload_wait_s,
        download_s=end.download_s,
    )
    if isinstance(end, entries.Withdrawal):
        return known
    return replace(
        known,
        outcome="done" if end.outcome == "done" else "failed",
        response_s=known.response_s + (end.transfer_s or 0),
        latency_s=end.latency_s,
        wait_s=_between(end.queued_s, end.started_s),
        service_s=_between(end.started_s, end.finished_s),
        transfer_s=known.transfer_s if upload else _plus(end.transfer_s, measured_s),
        energy_j=end.energy_j,
        device_energy_j=end.device_energy_j,
        on_time=is_on_time(arrival.time_s, arrival.deadline_s, end.latency_s),
        cause=end.cause or None,
    )


def _plus(modelled_s: float | None, measured_s: float) -> float | None:
    """The whole time of sending. None if there is neither part."""
    return (modelled_s or 0.0) + measured_s if measured_s else modelled_s


def _between(start_s: float | None, end_s: float | None) -> float | None:
    return None if start_s is None or end_s is None else max(0.0, end_s - start_s)
