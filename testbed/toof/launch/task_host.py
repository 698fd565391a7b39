"""The task node with the queues that it hosts: one for each device, which is the paper's node K."""

from collections.abc import Callable
from dataclasses import replace

from toof_helper.model.queue import Job
from toof_helper.protocol.device_queues import DeviceQueues, report_of, status_of
from toof_shared.protocol.messages import Confirm, Evict, Inject, Message, Report, Reset, Status
from toof_shared.protocol.timings import HEARTBEAT_S, WAITING_STATUS_S
from toof_shared.scenario.fields import LOCAL
from toof_shared.scenario.scenario import Scenario
from toof_task.node import TaskNode
from toof_task.protocol.device import LocalQueues


class TaskHost:
    """A `Node`. The task node drives the queues. This class represents them on the broker as the one node `local`."""

    def __init__(
        self, scenario: Scenario, run: str, boot: str, make_task: Callable[[Callable[[float], LocalQueues]], TaskNode]
    ) -> None:
        """`make_task` is given the function that the task node makes the queues with."""

        def make_queues(start_s: float) -> DeviceQueues:
            lockstep = scenario.clock == "lockstep"
            self.queues: DeviceQueues = DeviceQueues(scenario, run=run, boot=boot, lockstep=lockstep, start_s=start_s)
            return self.queues

        self.task = make_task(make_queues)
        self._report_at = self._status_at = 0.0

    def handle(self, message: Message, now: float) -> list[Message]:
        if isinstance(message, Inject | Reset):
            error = self.queues.apply(message, self.task.run_time(now))
            self.task.core.dispatcher.expect_losses(self.task.core.now)
            self._status_at = now
            return [*self.tick(now), Confirm(node=LOCAL, id=message.id, error=error)]
        node = getattr(message, "node", None)
        if node == LOCAL:
            return []  # The broker's echo of what was published for the monitor.
        if isinstance(message, Status) and self.queues.are_declared and node in self.queues.cores:
            return [Evict(node=message.node, boot=message.boot)]  # A device has that name.
        return self.task.handle(message, now)

    def tick(self, now: float) -> list[Message]:
        out = self.task.tick(now)
        return self._messages_for_monitor(now) + out  # First, so that the referee knows a model before it is used.

    def too_large(self, message: Message, cause: str, now: float) -> list[Message]:
        if isinstance(message, Report) and message.models:
            return [replace(message, models={})]
        return self.task.too_large(message, cause, now)

    def wake_at(self) -> float:
        if self._sends_every_status:
            return min(self.task.wake_at(), self._report_at)
        return min(self.task.wake_at(), self._report_at, self._status_at)

    def finish(self, device: str, job: Job, now: float) -> list[Message]:
        """A worker has done a job in this device's queue."""
        self.queues.finish(device, job, self.task.run_time(now))
        return self.tick(now)

    def final_status(self, *, lost: bool) -> Status:
        """The last status of `local`: its MQTT will if `lost`, or else the status for a normal exit."""
        return replace(status_of(self.queues), state="lost" if lost else "left", run="")

    @property
    def _sends_every_status(self) -> bool:
        """Whether the monitor gets every status of the device's queue. Otherwise it gets one at intervals."""
        return self.task.is_on_the_wall_clock and not self.queues.are_declared

    def _messages_for_monitor(self, now: float) -> list[Message]:
        queues = self.queues
        messages: list[Message] = []
        if queues.needs_report or now >= self._report_at:
            self._report_at = now + HEARTBEAT_S
            messages.append(report_of(queues, self.task.run_time(now)))
        if self._sends_every_status:
            messages += [queues.last_status] if queues.last_status else []
            queues.last_status = None
        elif now >= self._status_at:
            self._status_at = now + WAITING_STATUS_S
            messages.append(status_of(queues))
        return messages
