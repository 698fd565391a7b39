"""The HTTP API. Handlers are coroutines, so they share the monitor's one thread and need no locks."""

import asyncio
from collections.abc import Callable
from importlib.metadata import version
from typing import Annotated, Any

from fastapi import FastAPI, Query, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse

from toof_monitor import decisions, view
from toof_monitor.node import MonitorNode
from toof_monitor.steering import Refusal, Steering
from toof_shared.injection import Injection
from toof_shared.validation import explain

Json = dict[str, Any]


def make_app(monitor: MonitorNode, steering: Steering, is_connected: Callable[[], bool]) -> FastAPI:
    # FastAPI's own documentation pages load scripts from a CDN; /openapi.json stays.
    app = FastAPI(title="TOOF monitor", version=version("toof"), docs_url=None, redoc_url=None)

    def now() -> float:
        return asyncio.get_running_loop().time()

    @app.exception_handler(Refusal)
    async def refused(_: Request, refusal: Refusal) -> JSONResponse:
        return JSONResponse({"detail": str(refusal)}, refusal.status)

    @app.exception_handler(RequestValidationError)
    async def invalid(request: Request, error: RequestValidationError) -> JSONResponse:
        model = request.scope["route"].endpoint.__annotations__.get("body", Injection)
        problems = [{**problem, "loc": problem["loc"][1:]} for problem in error.errors()]
        return JSONResponse({"detail": "; ".join(explain(model, problems))}, 422)

    @app.get("/healthz")
    async def health() -> Json:
        """Answers whenever the monitor is up."""
        return {"ok": True}

    @app.get("/api/state")
    async def state() -> Json:
        """The summary so far, every node, and the active injections."""
        return view.state(monitor, now(), is_connected())

    @app.get("/api/decisions")
    async def latest_decisions(count: Annotated[int, Query(ge=1, le=2000)] = 400) -> list[Json]:
        """The latest decisions, oldest first."""
        return decisions.latest(monitor.record.db, count) if monitor.record else []

    @app.post("/api/nodes/{name}/inject")
    async def inject(name: str, body: Injection) -> Json:
        """Changes the nodes that match a name or a glob. Answers once each has confirmed."""
        id_, nodes = await steering.inject(name, body)
        return {"id": id_, "nodes": nodes}

    @app.post("/api/nodes/{name}/reset")
    async def reset_nodes(name: str) -> Json:
        """Ends every injection on the nodes that match."""
        return {"nodes": await steering.reset(name)}

    @app.post("/api/reset")
    async def reset_all() -> Json:
        """Ends every injection."""
        return {"nodes": await steering.reset(None)}

    return app
