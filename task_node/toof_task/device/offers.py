"""An offer's two ends: the message that a decision makes, and the outcome that its result does."""

from toof_shared.model.fields import LOCAL
from toof_shared.model.scenario import SEND_W, Scenario
from toof_shared.protocol.entries import Arrival, Decision, Outcome
from toof_shared.protocol.messages import Offer, Result
from toof_task.device.source import filler

_MOST = 1e12  # That an entry can hold.


def offer_for(scenario: Scenario, run: str, arrival: Arrival, decision: Decision) -> Offer:
    needs_filler = scenario.work == "cpu" and scenario.clock == "real" and not arrival.ticket
    return Offer(
        node=decision.node,
        boot=decision.boot,
        run=run,
        task=arrival.task,
        attempt=decision.attempt,
        size_kb=arrival.size_kb,
        complexity=arrival.complexity,
        payload=filler(arrival.task, arrival.size_kb) if needs_filler else arrival.payload,
    )


def outcome_of(scenario: Scenario, arrival: Arrival, result: Result, now: float) -> Outcome:
    energy_j, device_energy_j = _energies_j(result, SEND_W if scenario.send_w is None else scenario.send_w)
    return Outcome(
        time_s=now,
        task=result.task,
        outcome="failed" if result.error else "done",
        reason=result.error,
        attempt=result.attempt,
        latency_s=None if result.error else min(now - arrival.time_s + result.transfer_s, _MOST),
        queued_s=result.queued_s,
        started_s=result.started_s,
        finished_s=result.finished_s,
        payload=result.payload if arrival.ticket else b"",
        transfer_s=result.transfer_s,
        energy_j=energy_j,
        device_energy_j=device_energy_j,
    )


def _energies_j(result: Result, send_w: float) -> tuple[float | None, float | None]:
    """In all, and the task node's part. What a helper does not tell of is unknown, not zero."""
    sending_j = min(send_w * result.transfer_s, _MOST)
    if result.energy_j is None:
        return None, sending_j if result.transfer_s else None
    in_all_j = min(result.energy_j + sending_j, _MOST)
    return in_all_j, in_all_j if result.node == LOCAL else sending_j if result.transfer_s else None
