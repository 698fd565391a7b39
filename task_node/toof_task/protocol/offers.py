"""The steps of an offer: the decision for a question, the message that is sent, and the outcome of its result."""

import hashlib
from dataclasses import replace

from toof_shared.limits import MAX_PAYLOAD_BYTES, capped
from toof_shared.model.latency import PAST_DEADLINE, is_on_time
from toof_shared.model.task_row import Cause
from toof_shared.protocol.entries import Arrival, Decision, TaskEnd
from toof_shared.protocol.messages import Offer, Result, Status
from toof_shared.scenario.fields import LOCAL
from toof_shared.scenario.scenario import Scenario
from toof_task.journal.open_task import OpenTask
from toof_task.model.endings import EndRules, Energies
from toof_task.model.question import Question
from toof_task.protocol.device import Device
from toof_task.protocol.downloads import Download


def payload_bytes(scenario: Scenario, arrival: Arrival) -> int:
    """How many real bytes the task has. On the real clock, `payloads` or `work: cpu` give a generated task bytes."""
    if scenario.clock == "real" and not arrival.ticket and (arrival.file is not None or scenario.work == "cpu"):
        return min(round(1000 * arrival.size_kb), MAX_PAYLOAD_BYTES)
    return len(arrival.payload)


def payload_of(device: Device, arrival: Arrival) -> bytes:
    """A generated task's bytes follow from its entry, so the journal need not hold them."""
    if arrival.file is not None and device.files:
        return device.files[arrival.file % len(device.files)]  # The folder may have shrunk before a restart.
    size = payload_bytes(device.scenario, arrival)
    if size > len(arrival.payload):
        return hashlib.shake_128(str(arrival.task).encode()).digest(size)
    return arrival.payload


def decision_for(question: Question[Status], row: int, *, attempt: int, policy: str, scores: bytes) -> Decision:
    """The journal's entry for choosing the candidate in this row."""
    chosen, scenario = question.candidates.members[row], question.device.scenario
    is_remote = chosen.name != LOCAL
    return Decision(
        time_s=question.time_s,
        task=question.arrival.task,
        attempt=attempt,
        node=chosen.name,
        boot=chosen.status.boot,
        policy=policy,
        queue_length=chosen.queue_length,
        cpu_ghz=chosen.status.cpu_ghz,
        cqi=chosen.cqi,
        stale_s=0.0 if scenario.clock == "lockstep" else question.time_s - chosen.received_s,
        nodes=question.candidates.names,
        models=question.candidates.models,
        features=question.table,
        scores=scores,
        cores=chosen.status.cores,
        extras=chosen.status.extras,
        link_mbps=chosen.upload_mbps(scenario.bandwidth_mhz) if is_remote else None,
        by_radio=is_remote and question.device.rules.has_radio,
    )


def offer_for(device: Device, run: str, task: OpenTask, now: float, cqi: int | None) -> Offer:
    arrival, decision = task.arrival, task.decision
    assert decision
    return Offer(
        node=decision.node,
        boot=decision.boot,
        run=run,
        task=arrival.task,
        attempt=decision.attempt,
        size_kb=arrival.size_kb,
        complexity=arrival.complexity,
        payload=payload_of(device, arrival),
        left_s=device.rules.left_s(arrival.time_s, arrival.deadline_s, now),
        cqi=cqi,
    )


def download_of(arrival: Arrival, result: Result, now: float, *, by_handler: bool) -> Download:
    """A real result has its real size, and an error has none."""
    size_kb = len(result.payload) / 1000 if by_handler or arrival.ticket else arrival.result_kb
    if result.payload and not arrival.ticket:  # No one waits for these bytes.
        result = replace(result, payload=b"")
    return Download(result=result, began_s=now, size_kb=0.0 if result.error else size_kb, by_handler=by_handler)


def outcome_of(rules: EndRules, task: OpenTask, download: Download, now: float) -> TaskEnd:
    """The end of a task whose result has reached its device."""
    arrival, result = task.arrival, download.result
    added_s = added_download_s = 0.0
    if not arrival.ticket:  # A submitted task's elapsed time already includes both transfers.
        added_s, added_download_s = rules.added_s(result.transfer_s, arrival.size_kb, download.size_kb)
    latency_s = capped(now - arrival.time_s + added_s + added_download_s)
    energy_j, device_energy_j = energies_j(rules, task.sending_j, result)
    done = TaskEnd(
        time_s=now,
        task=result.task,
        outcome="done",
        attempt=result.attempt,
        latency_s=latency_s,
        queued_s=result.queued_s,
        started_s=result.started_s,
        finished_s=result.finished_s,
        payload=result.payload,
        transfer_s=added_s,
        energy_j=energy_j,
        device_energy_j=device_energy_j,
        modelled_download_s=now - download.began_s + added_download_s,
        result_kb=None if result.error else download.size_kb,
        by_handler=download.by_handler,
    )
    if result.error == PAST_DEADLINE:
        _, cause = rules.end_of_life(arrival.time_s, arrival.deadline_s)
        return _dropped(done, cause, rules.reason(cause))
    if rules.drops_late and is_on_time(arrival.time_s, arrival.deadline_s, latency_s) is False:
        return _dropped(done, Cause.DEADLINE, PAST_DEADLINE)
    return _failed(done, Cause.ERROR, result.error) if result.error else done


def cut_short(rules: EndRules, task: OpenTask, download: Download, lost: TaskEnd) -> TaskEnd:
    """Completes the end of a task that was lost during its download. Its node has run it, and reported the energy."""
    energy_j, device_energy_j = energies_j(rules, task.sending_j, download.result)
    return replace(
        lost,
        energy_j=energy_j,
        device_energy_j=device_energy_j,
        modelled_download_s=lost.time_s - download.began_s,
        result_kb=download.size_kb,
        by_handler=download.by_handler,
    )


def energies_j(rules: EndRules, sending_j: float | None, result: Result) -> Energies:
    return rules.energies_j(sending_j, result.transfer_s, result.energy_j, is_local=result.node == LOCAL)


def _dropped(outcome: TaskEnd, cause: Cause, reason: str) -> TaskEnd:
    """The task may never have started, so the helper's times show neither its order nor the helper's speed."""
    return _failed(replace(outcome, queued_s=None, started_s=None, finished_s=None, payload=b""), cause, reason)


def _failed(outcome: TaskEnd, cause: Cause, reason: str) -> TaskEnd:
    return replace(outcome, outcome="failed", cause=cause.value, reason=reason, latency_s=None)
