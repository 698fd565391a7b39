"""Tasks that device accounts publish over MQTT. They are submitted in the same way as tasks that come over HTTP.

A task's ticket is NAME:ID. So the record alone shows which device to answer, even after the monitor has restarted.
"""

import asyncio
import re
from collections.abc import Callable

from toof_monitor.live.node import MonitorNode
from toof_monitor.live.requests import Refusal, Requests
from toof_shared.errors import one_line
from toof_shared.limits import MAX_OPEN_PAYLOAD_BYTES, MAX_PAYLOAD_BYTES
from toof_shared.protocol.messages import (
    BACKLOG_FULL,
    NOT_RUNNING,
    OVERSIZED,
    TASK_ID_PATTERN,
    DeviceError,
    DeviceResult,
    DeviceTask,
    Message,
    Submit,
)

_MAX_UNCONFIRMED = 1000
_LONGEST_ECHO = 200  # Characters of a bad id.


class Gateway:
    """Answers each task that it receives with one message, on the task's result topic or error topic."""

    def __init__(self, monitor: MonitorNode, requests: Requests, send: Callable[[Message], None]) -> None:
        self._monitor, self._requests, self._send = monitor, requests, send
        self._unconfirmed: dict[str, asyncio.Task[None]] = {}  # By ticket.
        self._unconfirmed_bytes = 0
        monitor.on_device_task = self._take
        monitor.on_ticket.append(self._answer)

    def _take(self, task: DeviceTask) -> None:
        ticket = f"{task.device}:{task.id}"
        if not re.fullmatch(TASK_ID_PATTERN, task.id):
            # A broker would hang up on a topic with a wildcard or a control character.
            echo = re.sub(r"[+#*> ]", "_", one_line(task.id)[:_LONGEST_ECHO])
            self._refuse(task.device, echo, "an id is 1 to 64 of A-Z, a-z, 0-9, _ and -")
        elif ticket in self._unconfirmed:
            return
        elif self._monitor.ticket(ticket):
            self._answer(ticket)
        elif error := self._validation_error(task):
            self._refuse(task.device, task.id, error)
        else:
            self._unconfirmed_bytes += len(task.payload)
            self._unconfirmed[ticket] = asyncio.create_task(self._submit(ticket, task))

    def _validation_error(self, task: DeviceTask) -> str:
        if len(task.payload) > MAX_PAYLOAD_BYTES:
            return OVERSIZED
        if not (self._monitor.recorder and self._monitor.recorder.scenario):
            return NOT_RUNNING
        has_memory = self._unconfirmed_bytes + len(task.payload) <= MAX_OPEN_PAYLOAD_BYTES
        return "" if has_memory and len(self._unconfirmed) < _MAX_UNCONFIRMED else BACKLOG_FULL

    async def _submit(self, ticket: str, task: DeviceTask) -> None:
        device = task.device if task.device in self._monitor.groups.group_of else None
        try:
            error = await self._requests.ask("task-node", Submit.of(ticket, task.payload, device=device))
        except Refusal as silence:
            error = f"{silence}; publish the task again with the same id"
        finally:
            del self._unconfirmed[ticket]
            self._unconfirmed_bytes -= len(task.payload)
        if error:
            self._refuse(task.device, task.id, error)

    def _answer(self, ticket: str) -> None:
        """A task that is still under way gets its answer when it ends."""
        device, _, id_ = ticket.partition(":")
        found = self._monitor.ticket(ticket) if id_ else None
        if found is None:
            return
        answer, result = found
        if answer["outcome"] == "done":
            self._send(DeviceResult(device=device, id=id_, payload=result))
        elif answer["outcome"] != "pending":
            self._refuse(device, id_, answer["reason"])

    def _refuse(self, device: str, id_: str, cause: str) -> None:
        self._send(DeviceError(device=device, id=id_, payload=one_line(cause).encode()))
