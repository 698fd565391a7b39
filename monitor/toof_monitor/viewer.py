"""Serves the dashboard for a finished run. It has no route that changes anything."""

import socket
import sqlite3
from functools import lru_cache

import uvicorn
from fastapi import FastAPI, Request
from fastapi.responses import JSONResponse

from toof_monitor.analysis.finished_run import FinishedRun
from toof_monitor.web.base_app import base_app
from toof_monitor.web.guard import Access, guard
from toof_monitor.web.record_api import At, Source, Span, add_record_routes

_CACHED = 8  # The page asks for the same time again and again.


def make_app(run: FinishedRun) -> FastAPI:
    app = base_app()
    source = Source(run.recorder.run, run.path, run.db, run.scenario.groups, run.series, run.end_s)
    state_at, timeline_at = lru_cache(_CACHED)(run.state), lru_cache(_CACHED)(run.timeline)

    @app.exception_handler(sqlite3.DatabaseError)
    async def damaged(_: Request, error: sqlite3.DatabaseError) -> JSONResponse:
        return JSONResponse({"detail": f"the record cannot be read: {error}"}, 500)

    @app.get("/api/state")
    async def state(time_s: At = None) -> JSONResponse:
        """The whole run's summary, and the nodes and the last five seconds at that time."""
        return JSONResponse(state_at(source.at(time_s)))

    @app.get("/api/history")
    async def history(span: Span = "recent", time_s: At = None) -> JSONResponse:
        """The two minutes up to that time, or the whole run, in at most 120 points."""
        return JSONResponse(timeline_at(source.at(time_s), whole=span == "whole"))

    add_record_routes(app, lambda: source, commit=lambda: None)
    return app


def serve(run: FinishedRun, listener: socket.socket, access: Access) -> None:
    """Until Ctrl-C."""
    config = uvicorn.Config(guard(make_app(run), access), log_level="error", lifespan="off", limit_concurrency=1000)
    config.timeout_graceful_shutdown = 1
    uvicorn.Server(config).run([listener])
