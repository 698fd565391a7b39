"""The task node with the helper that it hosts, `local`: the paper's node K. They talk by the usual messages."""

import asyncio
import fcntl
import logging
import secrets
import time
from importlib.metadata import version
from pathlib import Path

from toof_helper.fifo import Job
from toof_helper.node import HelperNode
from toof_helper.runner import Runner
from toof_monitor.record.runs import make_folder, new_run_id
from toof_shared.errors import InputError
from toof_shared.model.fields import LOCAL
from toof_shared.model.scenario import Scenario
from toof_shared.protocol import wire
from toof_shared.protocol.messages import Beacon, Bit, Inject, Message, Offer, Reset, Result, Slot, Status, Step, Turn
from toof_shared.runtime.address import BrokerAddress
from toof_shared.runtime.link import Link
from toof_shared.runtime.quiet_log import QuietLog
from toof_shared.runtime.service import Service, on_stop_signal
from toof_task.journal.file import Journal
from toof_task.journal.resume import disown, note_recorded, open_journals
from toof_task.journal.shipper import UnknownRun
from toof_task.node import HEARS, TaskNode
from toof_task.policies import saving
from toof_task.run.state import RunState

log = logging.getLogger("toof")

_WATCH_S = 0.25


class TaskHost:
    """A `Node` made of two. What passes between them never goes by the broker."""

    def __init__(self, task: TaskNode, local: HelperNode) -> None:
        self.task, self.local = task, local
        self._local_wake_at = local.wake_at()  # Kept, as most messages are not for it.

    def handle(self, message: Message, now: float) -> list[Message]:
        if isinstance(message, Inject | Reset):
            return self._from_local(self.local.handle(message, now), now)
        if getattr(message, "node", None) == LOCAL:
            return []  # The broker's echo of what was published for the monitor.
        return self.from_task(self.task.handle(message, now), now)

    def tick(self, now: float) -> list[Message]:
        out = self._from_local(self.local.tick(now), now) if self._local_wake_at <= now else []
        return out + self.from_task(self.task.tick(now), now)

    def too_large(self, message: Message, cause: str, now: float) -> list[Message]:
        return self.task.too_large(message, cause, now)

    def wake_at(self) -> float:
        return min(self.task.wake_at(), self._local_wake_at)

    def finish(self, job: Job, now: float) -> list[Message]:
        """A worker has done one of `local`'s jobs."""
        return self._from_local(self.local.finish(job, now), now)

    def from_task(self, messages: list[Message], now: float) -> list[Message]:
        """Hands `local` what is meant for it, and returns what is for the broker."""
        out: list[Message] = []
        for message in messages:
            for_local = isinstance(message, Offer | Turn) and message.node == LOCAL
            if not for_local:
                out.append(message)
            if for_local or isinstance(message, Beacon | Slot):
                out += self._from_local(self.local.handle(message, now), now)
        return out

    def _from_local(self, messages: list[Message], now: float) -> list[Message]:
        """All that `local` does passes here."""
        self._local_wake_at = self.local.wake_at()
        out: list[Message] = []
        for message in messages:
            if not isinstance(message, Bit | Result | Step):
                out.append(message)
            if isinstance(message, Status | Bit | Result | Step):
                out += self.from_task(self.task.handle(message, now), now)
        return out


async def serve(
    scenario: Scenario,
    address: BrokerAddress,
    folder: Path,
    *,
    testbed: str,
    wait_s: float,
    run_id: str | None,
    save_to: Path | None,
) -> None:
    """Runs the task node with its journal in `folder`, until the run has ended."""
    if save_to:
        saving.check_target(save_to)
    make_folder(folder)
    with (folder / "lock").open("w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"another task node is already using the journal in {folder}") from None
        while True:
            journal, earlier = open_journals(folder, scenario, testbed, run_id or new_run_id())
            is_continued, host = journal.last > 0, _make_host(scenario, address, journal, earlier, wait_s)
            try:
                await _run(scenario, host, address)
                break
            except UnknownRun:
                if testbed or not is_continued:
                    raise
                log.warning("the monitor has no record of the unfinished run %s, so a new run begins", journal.run)
                disown(journal)
                for each in (journal, *earlier):
                    each.close()
        if save_to and host.task.core.state is RunState.ENDED:
            host.task.learners[scenario.policy.name].save_to(save_to, scenario)
        _close_journals(host.task, [journal, *earlier])


def _make_host(
    scenario: Scenario, address: BrokerAddress, journal: Journal, earlier: list[Journal], wait_s: float
) -> TaskHost:
    now, boot = asyncio.get_running_loop().time(), secrets.token_hex(4)
    task = TaskNode(
        scenario,
        journal,
        boot=boot,
        now=now,
        epoch_s=time.time(),
        version=version("toof"),
        wait_s=wait_s,
        earlier=earlier,
        max_packet_bytes=address.max_packet_bytes,
        warn=QuietLog().warn,
    )
    return TaskHost(task, HelperNode(scenario, LOCAL, boot, now))


def _close_journals(task: TaskNode, journals: list[Journal]) -> None:
    """This run's stays even when recorded: by it a restarted container knows that the run is over."""
    for journal in journals:
        is_recorded = task.shipping.is_recorded(journal.run)
        if journal.run != task.core.run:
            if not is_recorded:
                log.warning("%s holds an earlier run, which a monitor without --out may yet record", journal.path)
            journal.close(delete=is_recorded)
            continue
        if not is_recorded:
            log.warning(
                "the monitor does not have the end of run %s; it will be recorded from the journal", journal.run
            )
        elif task.core.state is RunState.ENDED:
            note_recorded(journal)
        journal.close()


async def _run(scenario: Scenario, host: TaskHost, address: BrokerAddress) -> None:
    task, loop = host.task, asyncio.get_running_loop()
    topics = [*map(wire.topic, HEARS), wire.topic(Inject, LOCAL), wire.topic(Reset, LOCAL)]
    link = Link(address.as_account("task-node"), topics, task.dropped, will=host.local.farewell(lost=True))
    service = Service(host, link, task.dropped)

    async def watch() -> None:
        while not task.is_finished(loop.time()):
            await asyncio.sleep(_WATCH_S)
        service.call(lambda now: [*task.announce(now), host.local.farewell(lost=False)])
        service.stop()

    on_stop_signal(lambda: service.call(lambda now: host.from_task(task.stop(now), now)))
    watcher = asyncio.create_task(watch())
    try:
        await Runner(scenario, host.local, service, host.finish).run()
    finally:
        watcher.cancel()
