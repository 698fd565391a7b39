"""The routes for submitted tasks."""

import asyncio
import base64
from contextlib import suppress
from dataclasses import replace
from typing import Annotated, Any
from weakref import WeakValueDictionary

from fastapi import FastAPI, Query, Request
from fastapi.responses import JSONResponse

from toof_monitor.live.node import MonitorNode
from toof_monitor.live.requests import Refusal, Requests, new_id
from toof_shared.limits import MAX_PAYLOAD_BYTES
from toof_shared.protocol.messages import (
    BACKLOG_FULL,
    NOT_RUNNING,
    OVERSIZED,
    TASK_ID_PATTERN,
    TOO_LARGE,
    USUAL_COMPLEXITY,
    Submit,
)
from toof_shared.scenario.fields import BOUNDS

Wait = Annotated[float, Query(ge=0, le=300, description="How long to wait for the outcome before answering 202.")]
_BYTES = {"requestBody": {"content": {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}}}}


def _within(quantity: str) -> Any:
    return Query(ge=BOUNDS[quantity][0], le=BOUNDS[quantity][1])


def add_task_routes(app: FastAPI, monitor: MonitorNode, requests: Requests) -> None:
    waiting: WeakValueDictionary[str, asyncio.Event] = WeakValueDictionary()
    monitor.on_ticket.append(lambda ticket: waiting[ticket].set() if ticket in waiting else None)

    def look_up(ticket: str) -> dict[str, Any] | None:
        found = monitor.ticket(ticket)
        return {"id": ticket, **found[0], "result": base64.b64encode(found[1]).decode()} if found else None

    async def answer(ticket: str, wait_s: float) -> JSONResponse:
        pending = {"id": ticket, "outcome": "pending"}
        found = look_up(ticket) or pending
        if found["outcome"] == "pending":
            ended = waiting.setdefault(ticket, asyncio.Event())
            with suppress(TimeoutError):
                await asyncio.wait_for(ended.wait(), wait_s)
            found = look_up(ticket) or pending
        return JSONResponse(found, 202 if found["outcome"] == "pending" else 200)

    @app.post("/api/tasks", openapi_extra=_BYTES)
    async def submit(
        request: Request,
        size_kb: Annotated[float | None, _within("size_kb")] = None,
        complexity: Annotated[float, _within("complexity")] = USUAL_COMPLEXITY,
        deadline_s: Annotated[float | None, _within("deadline_s")] = None,
        id: Annotated[str | None, Query(pattern=TASK_ID_PATTERN)] = None,
        device: Annotated[
            str | None, Query(max_length=64, description="Whose task it is; by default the first's.")
        ] = None,
        wait_s: Wait = 30,
    ) -> JSONResponse:
        """Offloads the request's body, and answers with its result as base64. Repeating an `id` is safe."""
        payload = await request.body()
        ticket = id or new_id()
        if len(payload) > MAX_PAYLOAD_BYTES:
            raise Refusal(413, OVERSIZED)
        if (
            device is not None
            and monitor.recorder
            and monitor.recorder.scenario
            and device not in monitor.groups.group_of
        ):
            raise Refusal(404, monitor.groups.unknown(device))
        if not look_up(ticket):
            task = Submit.of(ticket, payload, device=device)
            task = replace(task, size_kb=size_kb or task.size_kb, complexity=complexity, deadline_s=deadline_s)
            if error := await requests.ask("task-node", task):
                statuses = {BACKLOG_FULL: 429, NOT_RUNNING: 503, TOO_LARGE: 413}
                raise Refusal(statuses.get(error.partition(":")[0], 409), error)
        return await answer(ticket, wait_s)

    @app.get("/api/tasks/{id}")
    async def task(id: str, wait_s: Wait = 0) -> JSONResponse:
        """A submitted task's outcome and result."""
        found = await answer(id, wait_s)
        if found.status_code == 202 and not look_up(id):
            raise Refusal(404, f"this run's record has no task with the id {id!r:.80}")
        return found
