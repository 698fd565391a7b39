"""A task from its decision to its outcome: its offer is sent, repeated, withdrawn or given up."""

from collections import Counter
from collections.abc import Callable, Mapping

from toof_shared.memo import Memo
from toof_shared.model.latency import PAST_DEADLINE
from toof_shared.model.task_row import Cause
from toof_shared.protocol.entries import Decision, Entry, LearnedBit, Note, TaskEnd, Upload, Withdrawal
from toof_shared.protocol.messages import Bit, DownloadChunk, Message, Offer, Result, UploadAck
from toof_shared.scenario.scenario import Scenario
from toof_shared.warnings import Warnings, live
from toof_task.journal.ledger import Ledger
from toof_task.journal.open_task import OpenTask
from toof_task.model.distances import Distances
from toof_task.model.endings import DROPPING_CAUSES, Expiries, too_many_offers
from toof_task.model.radio import RadioLinks
from toof_task.protocol.device import Device
from toof_task.protocol.downloads import Download, Downloads
from toof_task.protocol.energy_reports import PendingEnergyReports
from toof_task.protocol.offers import cut_short, download_of, offer_for, outcome_of
from toof_task.protocol.payloads import Payloads, without_payload
from toof_task.protocol.retries import Retries


class Dispatcher:
    """Handles the offers of all devices. It reports each step to `log`, and each affected device to `mark_dirty`."""

    def __init__(
        self,
        scenario: Scenario,
        run: str,
        ledger: Ledger,
        devices: Mapping[str, Device],
        payloads: Payloads,
        *,
        log: Callable[[Entry], None],
        mark_dirty: Callable[[str], None],
        warnings: Warnings,
        dropped: Counter[str],
    ) -> None:
        self.uplinks = RadioLinks(
            {name: device.radio for name, device in devices.items()}, is_shared=scenario.uplink == "shared"
        )
        self.downloads = Downloads(devices, is_shared=scenario.uplink == "shared")
        self.pending_energy = PendingEnergyReports()
        self.is_disturbed = False  # By something from outside the scenario.
        self.ejecting: dict[str, Device] = {}  # The devices that have set a node aside.
        self._scenario, self._run, self._ledger, self._devices = scenario, run, ledger, devices
        self._log, self._mark_dirty, self._warnings, self._dropped = log, mark_dirty, warnings, dropped
        self._payloads = payloads
        self._offers_carry_cqi = Distances.are_needed(scenario)
        self._has_bits = scenario.has_bits
        self._retries = Retries(is_on=scenario.clock == "real" or scenario.impairs_links())
        self._expiries = Expiries(ledger.open, scenario.timeout_s)
        self._round_trip_s = Memo(scenario.longest_round_trip_s)

    @property
    def expects_losses(self) -> bool:
        """False in lockstep on clear links, where no message can be lost and no node can fall silent."""
        return self._retries.is_on

    def expect_losses(self, now: float) -> None:
        """Something from outside the scenario has disturbed the run, so the offers that are out are repeated."""
        self.is_disturbed = True
        if not self._retries.is_on:
            self._retries.is_on = True
            for task in self._ledger.open.values():
                if task.is_out and task.arrival.task not in self.downloads.held:
                    self._retries.recovered(task.arrival.task, now)

    def watch(self, task: OpenTask, now: float) -> None:
        """Sets the timers of a task that has arrived, or that a restart has recovered."""
        arrival = task.arrival
        drop_s = self._device_of(task).rules.drop_s(arrival.time_s, arrival.deadline_s)
        self._expiries.add(arrival.task, arrival.time_s, drop_s)
        if task.decision:
            self._retries.recovered(task.arrival.task, now)

    def send(self, task: OpenTask, decision: Decision) -> Offer | None:
        """Returns the offer, or None if an upload comes first. Then `advance` or `send_chunks` returns it later."""
        self._log(decision)
        self._mark_dirty(task.arrival.device)
        if decision.by_radio:
            self.uplinks.add(task.arrival.device, decision.task, decision.node, task.arrival.size_kb, decision.time_s)
            return None
        return self._transmit(task, decision.time_s)

    def end_overdue_tasks(self, now: float) -> None:
        """Also ends the overdue waits for energy reports, and the ejections that have expired."""
        while expired := self._expiries.first_due(now):
            number, cause = expired
            self.give_up(self._ledger.open[number], cause, now)
        while self.pending_energy:
            due_s, number = self.pending_energy.first()
            if due_s > now:
                break
            self.pending_energy.forget(number)
        if self.ejecting:
            self._end_ejections(now)

    def advance(self, now: float) -> list[Offer]:
        """The offers to send or repeat now."""
        offers = []
        while due := self._retries.first_due(now):
            if offer := self._retry(self._ledger.open[due[1]], now):
                offers.append(offer)
        uploads = self.uplinks.done
        while uploads.first_s <= now:
            task = self._ledger.open[self.uplinks.first_done()]
            self._end_upload(task, now, sent=True)
            if offer := self._transmit(task, now):
                offers.append(offer)
        while self.downloads.held and (number := self.downloads.first_done(now)):
            task = self._ledger.open[number]
            download = self._release(task, now)
            assert download
            self._end_task(task, outcome_of(self._device_of(task).rules, task, download, now))
        return offers

    def send_chunks(self, now: float) -> list[Message]:
        """The chunks of large payloads that may be sent now. Each payload's last chunk is followed by its offer."""
        if stalled := set(self._payloads.stalled()):
            self.withdraw_where(lambda task: task.arrival.task in stalled, "unanswered", now)
        out: list[Message] = []
        for chunk in self._payloads.send(now):
            out.append(chunk)
            if chunk.is_last:
                self._retries.offered(chunk.task, now)
                out.append(without_payload(self._offer(self._ledger.open[chunk.task], now)))
        return out

    def receive_transfer(self, message: UploadAck | DownloadChunk, now: float) -> list[Message]:
        """Returns the answer to a chunk."""
        if message.run != self._run:
            self._dropped["stale"] += 1
            return []
        task = self._ledger.open.get(message.task)
        if task and (not task.is_out_to(message.node, message.attempt) or message.task in self.downloads.held):
            task = None
        if isinstance(message, DownloadChunk):
            return self._payloads.take_chunk(message, now, is_wanted=task is not None)
        if message.number:
            self._payloads.take_ack(message, now)
        elif task and not self._payloads.is_under_way(message.task, now):  # The helper asks for the payload.
            self._payloads.prepare(self._offer(task, now), now, is_first=True)
        return []

    def wake_at(self, before_s: float) -> float:
        """When a timer is next due, or else `before_s`."""
        if self.pending_energy:
            before_s = min(before_s, self.pending_energy.first()[0])
        if self.ejecting:
            before_s = min(before_s, *(device.outliers.next_return_s() for device in self.ejecting.values()))
        if not self._ledger.open:
            return before_s
        before_s = min(before_s, self.uplinks.done.first_s, self.downloads.links.done.first_s)
        before_s = self._expiries.next_s(before_s)
        due = self._retries.first_due(before_s)
        return due[0] if due else before_s

    def receive(self, answer: Bit | Result, now: float) -> None:
        task = self._ledger.open.get(answer.task)
        if answer.run != self._run:
            self._dropped["stale"] += 1
        elif task is None:
            self._receive_for_ended_task(answer, now)
        elif not task.is_out_to(answer.node, answer.attempt):
            self._dropped["stale"] += 1
        elif answer.task in self.downloads.held:
            self._dropped["duplicate"] += 1
        elif isinstance(answer, Bit) and task.answered:
            # A slow task's offer is repeated and its bit comes again, which is not a fault.
            if not self._retries.was_repeated(answer.task):
                self._dropped["duplicate"] += 1
        else:
            device = self._device_of(task)
            device.view.take_answer(answer)
            self._mark_dirty(device.name)
            if answer.happy is not None and not task.answered:
                self._learn(task, answer.happy, now)
            if isinstance(answer, Result):
                self._take_result(device, task, answer, now)
            elif answer.happy is None:
                self._withdraw(task, "refused", now)

    def withdraw_where(self, is_lost: Callable[[OpenTask], bool], why: str, now: float) -> None:
        """Withdraws the offer of every task for which `is_lost` is true."""
        # Each task goes to the front of its backlog, so the oldest is withdrawn last.
        for task in [task for task in reversed(self._ledger.open.values()) if task.decision and is_lost(task)]:
            self._withdraw(task, why, now)

    def give_up(self, task: OpenTask, cause: Cause, now: float, reason: str = "") -> None:
        """Ends a task whose result has not reached its device. `reason` replaces the cause's usual words."""
        download, rules = self._release(task, now), self._device_of(task).rules
        outcome = task.lost(now, cause, reason or rules.reason(cause))
        if download:
            outcome = cut_short(rules, task, download, outcome)
        elif cause in DROPPING_CAUSES and task.is_out:
            self.pending_energy.expect(task, outcome)
        self._end_task(task, outcome)

    def abandon(self, why: str, now: float) -> None:
        """Fails every task, and ends the run."""
        for task in reversed(self._ledger.open.values()):
            self._release(task, now)
        for entry in self._ledger.closing_entries(now, why):
            if isinstance(entry, TaskEnd):
                self._end_task(self._ledger.open[entry.task], entry)
            else:
                self._log(entry)
        self.pending_energy = PendingEnergyReports()

    def _device_of(self, task: OpenTask) -> Device:
        return self._devices[task.arrival.device]

    def _take_result(self, device: Device, task: OpenTask, result: Result, now: float) -> None:
        whole = self._payloads.with_payload(result) if result.payload_bytes else result
        if whole is None:
            return
        node = device.view.find(result.node) if task.arrival.ticket else None
        if node and device.view.run_has_handler and node.status.has_handler is None:
            self._warnings |= live.hash_as_result(node.name, task.arrival.payload, whole.payload)
        if not result.error:
            device.outliers.succeeded(result.node)
        elif result.error != PAST_DEADLINE:
            self._note_error(device, result.node, result.error, now)
        download = download_of(task.arrival, whole, now, by_handler=device.view.has_handler(result.node))
        if download.size_kb:
            device.receiver.note_size(download.size_kb)
        if download.size_kb and task.upload:  # A task that went by radio comes back by radio.
            self._retries.cancel(result.task)
            self.downloads.hold(device.name, download)
        else:
            self._end_task(task, outcome_of(device.rules, task, download, now))

    def _note_error(self, device: Device, node: str, error: str, now: float) -> None:
        self._warnings |= live.failed_task(node, error)
        if warning := device.outliers.failed(node, error, now):
            self._warnings[f"failing {node}"] = warning
            self._log(Note(time_s=now, what="failing", value=warning))
        if device.outliers.until_s:
            self.ejecting[device.name] = device

    def _end_ejections(self, now: float) -> None:
        for name, device in list(self.ejecting.items()):
            if device.outliers.next_return_s() <= now:
                device.outliers.end_ejections(now)
                self._mark_dirty(name)
            if not device.outliers.until_s:
                del self.ejecting[name]

    def _receive_for_ended_task(self, answer: Bit | Result, now: float) -> None:
        pending = self.pending_energy.find(answer.task, answer.node, answer.attempt)
        if pending is None:
            self._dropped["stale"] += 1
            return
        device = self._devices[pending.device]
        device.view.take_answer(answer)
        self._mark_dirty(pending.device)
        if isinstance(answer, Result):
            self._log(pending.late_energy(device.rules, answer, now))
            if pending.was_kept(answer):
                self._warnings |= live.keeps_late_tasks(answer.node)
            self.pending_energy.forget(answer.task)

    def _learn(self, task: OpenTask, happy: bool, now: float) -> None:
        self._log(
            LearnedBit(
                time_s=now,
                task=task.arrival.task,
                attempt=task.attempts,
                happy=happy if self._has_bits else None,
                wait_s=now - task.out_since_s,
            )
        )
        self._retries.answered(task.arrival.task)
        self._payloads.note_bit(task.arrival.task, now)

    def _retry(self, task: OpenTask, now: float) -> Offer | None:
        decision, device = task.decision, self._device_of(task)
        assert decision
        node = device.view.find(decision.node)
        if node is None or node.status.boot != decision.boot:  # It left while the task node was down.
            self._withdraw(task, "restarted" if node else "silent", now)
        elif not task.is_out:  # A restart interrupted the upload, so the upload begins again.
            self._retries.cancel(decision.task)
            self.uplinks.add(device.name, decision.task, decision.node, task.arrival.size_kb, now)
        elif self._payloads.is_under_way(decision.task, now):
            self._retries.repeated(decision.task, now, answered=task.answered)
        elif not task.answered and self._retries.has_waited_enough(decision.task, self._round_trip_s[decision.node]):
            self._withdraw(task, "unanswered", now)
        else:
            self._retries.repeated(decision.task, now, answered=task.answered)
            return self._payloads.prepare(self._offer(task, now), now, is_first=False, is_answered=task.answered)
        return None

    def _transmit(self, task: OpenTask, now: float) -> Offer | None:
        """Sends the offer, or begins the upload of its large payload. An answer is due only from now on."""
        self._retries.offered(task.arrival.task, now)
        offer = self._offer(task, now)
        return self._payloads.prepare(offer, now, is_first=True) if offer.payload else offer

    def _offer(self, task: OpenTask, now: float) -> Offer:
        device = self._device_of(task)
        assert task.decision
        node = device.view.find(task.decision.node) if self._offers_carry_cqi else None
        return offer_for(device, self._run, task, now, node.cqi if node else None)

    def _end_upload(self, task: OpenTask, now: float, *, sent: bool) -> None:
        number, device = task.arrival.task, self._device_of(task)
        airtime = self.uplinks.remove(device.name, number, now)
        if airtime is None:
            return
        started_s, ended_s = airtime
        if ended_s > device.leaves_s:  # The device stopped sending when it left, however late that is noticed.
            ended_s = max(started_s, device.leaves_s)
        self._log(
            Upload(
                time_s=now,
                task=number,
                attempt=task.attempts,
                started_s=started_s,
                ended_s=ended_s,
                energy_j=device.rules.sending_j(ended_s - started_s),
                sent=sent,
            )
        )

    def _release(self, task: OpenTask, now: float) -> Download | None:
        """Cancels the task's retry timer, upload and download, before an entry ends the offer or the task."""
        self._retries.cancel(task.arrival.task)
        self._end_upload(task, now, sent=False)
        self._mark_dirty(task.arrival.device)
        return self.downloads.release(task.arrival.device, task.arrival.task, now)

    def _withdraw(self, task: OpenTask, why: str, now: float) -> None:
        download = self._release(task, now)
        withdrawal = Withdrawal(
            time_s=now,
            task=task.arrival.task,
            attempt=task.attempts,
            reason=why,
            modelled_download_s=now - download.began_s if download else 0.0,
        )
        self._log(self._payloads.close(withdrawal, task.attempts))
        if task.attempts >= self._scenario.max_offers:
            self.give_up(task, Cause.OFFERS, now, too_many_offers(task.attempts, why))

    def _end_task(self, task: OpenTask, outcome: TaskEnd) -> None:
        self._retries.cancel(outcome.task)
        self._log(self._payloads.close(outcome, task.attempts))
