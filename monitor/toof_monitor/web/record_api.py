"""The routes that only read a record, which a live monitor and `toof view` both have."""

import asyncio
from collections.abc import Callable
from itertools import islice
from pathlib import Path as FilePath
from sqlite3 import Connection
from typing import Annotated, Any, Literal, NamedTuple

from fastapi import FastAPI, Path, Query
from fastapi.responses import JSONResponse, StreamingResponse

from toof_monitor.analysis import decisions
from toof_monitor.analysis.effects import effect_of
from toof_monitor.analysis.events import events_near
from toof_monitor.analysis.series import Series, sampled_queue, spans_up_to
from toof_monitor.live.requests import Refusal
from toof_monitor.record.ranges import seq_after
from toof_monitor.record.reading import export_csv
from toof_shared.limits import MAX_AMOUNT
from toof_shared.scenario.fields import NAME_PATTERN
from toof_shared.scenario.groups import Groups

At = Annotated[float | None, Query(ge=0, le=MAX_AMOUNT, description="A time of the run; by default its latest.")]
Span = Literal["recent", "whole"]
_CHARTED_GROUPS = 6


class Source(NamedTuple):
    """A run's record as it stands now."""

    run: str
    path: FilePath | None
    db: Connection
    groups: Groups
    series: Series
    end_s: float

    def at(self, time_s: float | None) -> float:
        return self.end_s if time_s is None else min(time_s, self.end_s)


def add_record_routes(app: FastAPI, current: Callable[[], Source | None], commit: Callable[[], None]) -> None:
    """`current()` is None until a run has begun. `commit()` writes to disk all that it has."""

    def begun() -> Source:
        if source := current():
            return source
        raise Refusal(404, "no run has begun yet")

    async def with_series() -> Source:
        while (source := begun()).series.catch_up(source.db, source.groups) < 1:
            await asyncio.sleep(0)  # A live monitor goes on recording meanwhile.
        return source

    @app.get("/api/decisions")
    async def latest_decisions(count: Annotated[int, Query(ge=1, le=2000)] = 400, time_s: At = None) -> JSONResponse:
        """The latest decisions, oldest first."""
        if not (source := current()):
            return JSONResponse([])
        end = seq_after(source.db, "offers", source.at(time_s))
        return JSONResponse(decisions.latest(source.db, count, with_devices=source.groups.are_declared, end=end))

    @app.get("/api/decisions/{seq}")
    async def one_decision(seq: Annotated[int, Path(ge=0, lt=2**53)]) -> JSONResponse:
        """Why a decision was made: every candidate's values, estimate and bonus, and the nodes that were left out."""
        found = decisions.explain(source.db, seq) if (source := current()) else None
        if not found:
            raise Refusal(404, f"this run has no decision {seq}")
        return JSONResponse(found)

    @app.get("/api/events")
    async def events(time_s: At = None) -> JSONResponse:
        """Injections, faults, changes to the run, and nodes that came and went. Of many, those nearest to `time_s`."""
        found = events_near(source.db, source.groups, source.at(time_s)) if (source := current()) else []
        return JSONResponse([event.as_json() for event in found])

    @app.get("/api/events/{id}")
    async def one_event(id: str, time_s: At = None) -> dict[str, Any]:
        """The figures before, during and after an event, and how long the work took to move."""
        source = begun()
        found = events_near(source.db, source.groups, source.at(time_s))
        for event in found:
            if event.id == id:
                return effect_of(source.db, event, found)
        raise Refusal(404, f"/api/events lists no event {id!r:.80}")

    @app.get("/api/nodes/{name}/history")
    async def node_history(
        name: Annotated[str, Path(pattern=NAME_PATTERN)], span: Span = "recent", time_s: At = None
    ) -> JSONResponse:
        """A node's queue and its tasks' latency, in at most 120 points."""
        source = await with_series()
        starts_s = _spans(source, span, time_s)
        points = source.series.points("node", name, starts_s)
        return JSONResponse(points | {"sampled_queue": sampled_queue(source.db, name, starts_s)})

    @app.get("/api/groups/history")
    async def group_history(span: Span = "recent", time_s: At = None) -> JSONResponse:
        """The same for each of the first six groups. It is empty unless there are several."""
        source = await with_series()
        groups = islice(source.groups.members, _CHARTED_GROUPS if len(source.groups.members) > 1 else 0)
        starts_s = _spans(source, span, time_s)
        return JSONResponse({group: source.series.points("group", group, starts_s) for group in groups})

    @app.get("/api/export.csv")
    async def export() -> StreamingResponse:
        """The run so far, as `toof export` prints it."""
        source = begun()
        if not source.path:
            raise Refusal(404, "this run has no file")
        commit()
        headers = {"Content-Disposition": f'attachment; filename="toof-{source.run}.csv"'}
        return StreamingResponse(export_csv(source.path), media_type="text/csv", headers=headers)


def _spans(source: Source, span: Span, time_s: float | None) -> range:
    return spans_up_to(source.end_s, whole=True) if span == "whole" else spans_up_to(source.at(time_s), whole=False)
