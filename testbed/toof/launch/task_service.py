"""Runs the task node on MQTT, with its journal in a folder."""

import asyncio
import fcntl
import logging
import secrets
import time
from functools import partial
from importlib.metadata import version
from pathlib import Path

from toof.launch.task_host import TaskHost
from toof_helper.work.runner import Runner, has_real_work, run_with_workers, workers_of
from toof_monitor.record.runs import make_folder, new_run_id
from toof_shared.errors import InputError
from toof_shared.limits import MAX_DEVICE_WORKERS
from toof_shared.model.devices import plan_devices
from toof_shared.protocol import wire
from toof_shared.protocol.messages import Inject, Reset
from toof_shared.runtime.address import BrokerAddress
from toof_shared.runtime.link import Link
from toof_shared.runtime.quiet_log import QuietLog
from toof_shared.runtime.service import Service, on_stop_signal
from toof_shared.scenario.fields import LOCAL
from toof_shared.scenario.scenario import Scenario
from toof_task.journal.file import Journal
from toof_task.journal.resume import mark_abandoned, note_recorded, open_journals
from toof_task.journal.shipper import UnknownRun
from toof_task.node import SUBSCRIPTIONS, TaskNode
from toof_task.policies.loading import saving
from toof_task.protocol.state import RunState

log = logging.getLogger("toof")

_WATCH_S = 0.25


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
    check_workers(scenario)
    make_folder(folder)
    with (folder / "lock").open("w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"another task node is already using the journal in {folder}") from None
        while True:
            journal, earlier = open_journals(folder, scenario, testbed, run_id or new_run_id())
            is_continued = journal.last > 0
            host = _make_host(scenario, address, journal, earlier, wait_s=wait_s, may_be_saved=save_to is not None)
            try:
                await _run(scenario, host, address)
                break
            except UnknownRun:
                if testbed or not is_continued:
                    raise
                log.warning("the monitor has no record of the unfinished run %s, so a new run begins", journal.run)
                mark_abandoned(journal)
                for each in (journal, *earlier):
                    each.close()
        host.task.policies.warn_of_sharing()
        if save_to and host.task.core.state is RunState.ENDED:
            host.task.policies.save_to(save_to)
        _close_journals(host.task, [journal, *earlier])


def check_workers(scenario: Scenario) -> None:
    """Raises if the devices' own queues would start more processes than a machine can be expected to hold."""
    members = scenario.groups().members
    groups = {name: keys for name, keys in scenario.by_group().items() if has_real_work(keys, LOCAL)}
    workers = sum(len(members[name]) * workers_of(keys.node(LOCAL)) for name, keys in groups.items())
    if scenario.devices is not None and workers > MAX_DEVICE_WORKERS:
        raise InputError(
            f"real work on the devices' own queues would take {workers:,} processes, and the limit is "
            f"{MAX_DEVICE_WORKERS}; have fewer devices, or set nodes.local.capacity to 0"
        )


def _make_host(
    scenario: Scenario,
    address: BrokerAddress,
    journal: Journal,
    earlier: list[Journal],
    *,
    wait_s: float,
    may_be_saved: bool,
) -> TaskHost:
    now, boot = asyncio.get_running_loop().time(), secrets.token_hex(4)
    make_task = partial(
        TaskNode,
        scenario,
        journal,
        boot=boot,
        now=now,
        epoch_s=time.time(),
        version=version("toof"),
        wait_s=wait_s,
        earlier=earlier,
        max_packet_bytes=address.max_packet_bytes,
        may_be_saved=may_be_saved,
        warn=QuietLog().warn,
    )
    return TaskHost(scenario, journal.run, boot, make_task)


def _close_journals(task: TaskNode, journals: list[Journal]) -> None:
    """This run's journal is kept even when recorded, as it tells a restarted container that the run is over."""
    for journal in journals:
        is_recorded = task.outbox.is_recorded(journal.run)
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
    topics = [*map(wire.topic, SUBSCRIPTIONS), wire.topic(Inject, LOCAL), wire.topic(Reset, LOCAL)]
    link = Link(address.as_account("task-node"), topics, task.dropped, will=host.final_status(lost=True))
    service = Service(host, link, task.dropped)

    async def watch() -> None:
        while not task.is_finished(loop.time()):
            await asyncio.sleep(_WATCH_S)
        service.call(lambda now: [*task.announce(now), host.final_status(lost=False)])
        service.stop()

    on_stop_signal(lambda: service.call(task.stop))
    runners = [
        Runner(
            plan.scenario,
            LOCAL,
            partial(host.queues.server_of, plan.name),
            service,
            partial(host.finish, plan.name),
        )
        for plan in plan_devices(scenario)
        if has_real_work(plan.scenario, LOCAL)
    ]
    watcher = asyncio.create_task(watch())
    try:
        await run_with_workers(service, runners)
    finally:
        watcher.cancel()
