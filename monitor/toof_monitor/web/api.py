"""The HTTP API of a live monitor."""

import asyncio
from collections.abc import Callable
from typing import Annotated, Any, Literal
from weakref import WeakKeyDictionary

from fastapi import FastAPI
from fastapi.responses import JSONResponse, Response
from prometheus_client import CONTENT_TYPE_LATEST
from pydantic import Field

from toof_monitor.analysis.events import events_near
from toof_monitor.analysis.series import Series
from toof_monitor.analysis.timeline import timeline
from toof_monitor.live import faults, view
from toof_monitor.live.node import MonitorNode
from toof_monitor.live.requests import Refusal, Requests, new_id
from toof_monitor.record.histograms import Histograms
from toof_monitor.record.ranges import last_time_s
from toof_monitor.record.recorder import Recorder
from toof_monitor.web import metrics
from toof_monitor.web.base_app import base_app
from toof_monitor.web.record_api import Source, Span, add_record_routes
from toof_monitor.web.tasks_api import add_task_routes
from toof_shared.errors import suggest
from toof_shared.limits import MAX_NODES
from toof_shared.protocol.messages import Control
from toof_shared.protocol.wire_types import Name, Text, Time
from toof_shared.scenario.fields import Rate, Strict
from toof_shared.scenario.injection import Injection

Json = dict[str, Any]


class Change(Strict):
    """A change to the run. `policy` is one of the `policies` in /api/state, and `rate` is each device's.

    They are for the `device` named, which may be a group or a glob. With none, they change the scenario's top level.
    """

    paused: bool | None = None
    rate: Rate | None = None
    policy: Text | None = None
    device: Text | None = None


class Fault(Strict):
    """A fault that has been caused on these Compose services, which host these nodes."""

    kind: Literal["pause", "kill", "disconnect", "throttle"]
    services: Annotated[list[Text], Field(min_length=1, max_length=2 * MAX_NODES)]
    nodes: Annotated[list[Name], Field(max_length=MAX_NODES)]


class FaultEnd(Strict):
    duration_s: Time


def make_app(monitor: MonitorNode, requests: Requests, is_connected: Callable[[], bool]) -> FastAPI:
    app = base_app()
    series = WeakKeyDictionary[Recorder, Series]()

    def now() -> float:
        return asyncio.get_running_loop().time()

    def current() -> Source | None:
        recorder, record = monitor.recorder, monitor.record
        if not (recorder and record):
            return None
        if recorder not in series:
            series[recorder] = Series()
        return Source(recorder.run, record.path, record.db, monitor.groups, series[recorder], last_time_s(record.db))

    # The routes that pages poll return a response themselves: FastAPI's own encoding costs several times more.
    @app.get("/api/state")
    async def state() -> JSONResponse:
        """The summary so far, every node, and the active injections."""
        return JSONResponse(view.state(monitor, now(), is_connected()))

    @app.get("/metrics")
    async def prometheus() -> Response:
        """The same, for Prometheus."""
        histograms = monitor.recorder.histograms if monitor.recorder else Histograms()
        text = metrics.render(view.state(monitor, now(), is_connected()), histograms)
        return Response(text, media_type=CONTENT_TYPE_LATEST)

    @app.get("/api/history")
    async def history(span: Span = "recent") -> JSONResponse:
        """The last two minutes or the whole run, in at most 120 points, with the events of that time as `marks`."""
        if not (monitor.recorder and (source := current())):
            return JSONResponse({"points": None, "marks": []})
        found = timeline(monitor.recorder.history, monitor.recorder.scenario, whole=span == "whole")
        since_s = found["points"]["start_s"][0] if found["points"] else 0
        marks = [
            {"start_s": event.start_s, "end_s": event.end_s, "text": event.text}
            for event in events_near(source.db, source.groups, source.end_s)
            if event.kind != "node" and (event.end_s is None or event.end_s >= since_s)
        ]
        return JSONResponse(found | {"marks": marks})

    @app.get("/api/nodes/{name}/weights")
    async def weights(name: str) -> Json:
        """The weights learned for a node, and its true ones. Either is null where there are none."""
        if name not in monitor.roster.members:
            raise Refusal(404, f"unknown node {name!r:.80}; {suggest(name, monitor.roster.members)}")
        return view.weights(monitor, name)

    @app.post("/api/nodes/{name}/inject")
    async def inject(name: str, body: Injection) -> Json:
        """Changes the nodes or devices that match a name or a glob. Answers once each has confirmed.

        The answer has `warnings` if the change will not slow down real work.
        """
        use = monitor.feature_names
        if isinstance(body.preferences, list) and len(body.preferences) != len(use):
            raise Refusal(422, f"preferences: expected {len(use)} weights, for {', '.join(use)}")
        id_, nodes = await requests.inject(name, body)
        warnings = view.injection_warnings(monitor, body, nodes)
        return {"id": id_, "nodes": nodes, **({"warnings": warnings} if warnings else {})}

    @app.post("/api/nodes/{name}/reset")
    async def reset_nodes(name: str) -> Json:
        """Ends every injection on the nodes that match."""
        return {"nodes": await requests.reset(name)}

    @app.post("/api/reset")
    async def reset_all() -> Json:
        """Ends every injection."""
        return {"nodes": await requests.reset(None)}

    @app.delete("/api/injections/{id}")
    async def cancel(id: str) -> Json:
        """Ends one injection."""
        return {"nodes": await requests.cancel(id)}

    @app.post("/api/control")
    async def control(body: Change) -> Json:
        """Pauses or resumes the run, or changes its rate or policy."""
        await requests.control(
            Control(id=new_id(), paused=body.paused, rate=body.rate, policy=body.policy, device=body.device)
        )
        return body.model_dump(exclude_none=True)

    @app.post("/api/faults")
    async def begin_fault(body: Fault) -> Json:
        """Records that a fault begins now. It causes none: `toof chaos` does that."""
        return {"id": faults.begin(monitor, body.kind, body.services, body.nodes, now())}

    @app.post("/api/faults/{id}/end")
    async def end_fault(id: str, body: FaultEnd) -> Json:
        """Records how long that fault lasted."""
        faults.end(monitor, id, body.duration_s, now())
        return {"id": id}

    add_record_routes(app, current, monitor.commit)
    add_task_routes(app, monitor, requests)
    return app
