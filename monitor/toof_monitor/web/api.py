"""The HTTP API. Handlers are coroutines, so they share the monitor's one thread and need no locks."""

import asyncio
from collections.abc import Callable
from importlib.metadata import version
from typing import Annotated, Any, Literal

from fastapi import FastAPI, Path, Query, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse, Response, StreamingResponse
from prometheus_client import CONTENT_TYPE_LATEST

from toof_monitor.analysis import decisions
from toof_monitor.analysis.timeline import timeline
from toof_monitor.live import view
from toof_monitor.live.node import MonitorNode
from toof_monitor.live.requests import Refusal, Requests, new_id
from toof_monitor.record.reading import export_csv
from toof_monitor.web import metrics
from toof_monitor.web.page import add_page
from toof_monitor.web.tasks_api import add_task_routes
from toof_shared.errors import suggest
from toof_shared.protocol.messages import Control
from toof_shared.protocol.wire_types import Text
from toof_shared.scenario.fields import Rate, Strict
from toof_shared.scenario.injection import Injection
from toof_shared.scenario.validation import explain

Json = dict[str, Any]


class Change(Strict):
    """A change to the run. `policy` is one of the `policies` in /api/state, and `rate` is each device's.

    They are for the `device` named, which may be a group or a glob. With none, they change the scenario's top level.
    """

    paused: bool | None = None
    rate: Rate | None = None
    policy: Text | None = None
    device: Text | None = None


def make_app(monitor: MonitorNode, requests: Requests, is_connected: Callable[[], bool]) -> FastAPI:
    # FastAPI's own documentation pages load scripts from a CDN; /openapi.json stays.
    app = FastAPI(title="TOOF monitor", version=version("toof"), docs_url=None, redoc_url=None)

    def now() -> float:
        return asyncio.get_running_loop().time()

    @app.exception_handler(Refusal)
    async def refused(_: Request, refusal: Refusal) -> JSONResponse:
        return JSONResponse({"detail": str(refusal), **refusal.nodes}, refusal.status)

    @app.exception_handler(RequestValidationError)
    async def invalid(request: Request, error: RequestValidationError) -> JSONResponse:
        if isinstance(error.body, bytes):
            return JSONResponse({"detail": "expected JSON, with the header Content-Type: application/json"}, 422)
        model = request.scope["route"].endpoint.__annotations__.get("body", Injection)
        problems = [{**problem, "loc": problem["loc"][1:]} for problem in error.errors()]
        return JSONResponse({"detail": "; ".join(explain(model, problems))}, 422)

    @app.get("/healthz")
    async def health() -> Json:
        """Answers whenever the monitor is up."""
        return {"ok": True}

    # The routes that pages poll return a response themselves: FastAPI's own encoding costs several times more.
    @app.get("/api/state")
    async def state() -> JSONResponse:
        """The summary so far, every node, and the active injections."""
        return JSONResponse(view.state(monitor, now(), is_connected()))

    @app.get("/metrics")
    async def prometheus() -> Response:
        """The same, for Prometheus."""
        return Response(metrics.render(view.state(monitor, now(), is_connected())), media_type=CONTENT_TYPE_LATEST)

    @app.get("/api/history")
    async def history(span: Literal["recent", "whole"] = "recent") -> JSONResponse:
        """The last two minutes or the whole run, in at most 120 points, with injections and changes marked."""
        return JSONResponse(timeline(monitor.recorder, whole=span == "whole"))

    @app.get("/api/decisions")
    async def latest_decisions(count: Annotated[int, Query(ge=1, le=2000)] = 400) -> JSONResponse:
        """The latest decisions, oldest first."""
        if not monitor.record:
            return JSONResponse([])
        return JSONResponse(decisions.latest(monitor.record.db, count, with_devices=monitor.groups.are_declared))

    @app.get("/api/decisions/{seq}")
    async def one_decision(seq: Annotated[int, Path(ge=0, lt=2**53)]) -> JSONResponse:
        """Why a decision was made: every candidate's features, estimate and bonus, and the truly best."""
        found = decisions.explain(monitor.record.db, seq) if monitor.record else None
        if not found:
            raise Refusal(404, f"this run has no decision {seq}")
        return JSONResponse(found)

    @app.get("/api/nodes/{name}/weights")
    async def weights(name: str) -> Json:
        """The weights learned for a node, and its true ones. Either is null where there are none."""
        if name not in monitor.roster.members:
            raise Refusal(404, f"unknown node {name!r:.80}; {suggest(name, monitor.roster.members)}")
        return view.weights(monitor, name)

    @app.get("/api/export.csv")
    async def export() -> StreamingResponse:
        """The run so far, as `toof export` prints it."""
        if not (monitor.recorder and monitor.record and monitor.record.path):
            raise Refusal(404, "no run has begun yet")
        monitor.commit()
        headers = {"Content-Disposition": f'attachment; filename="toof-{monitor.recorder.run}.csv"'}
        return StreamingResponse(export_csv(monitor.record.path), media_type="text/csv", headers=headers)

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

    add_task_routes(app, monitor, requests)
    add_page(app)
    return app
