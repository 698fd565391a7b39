"""Decisions as the dashboard and `toof watch` show them, read from the record."""

import json
import sqlite3
from typing import Any

import numpy as np

from toof_monitor.record.tables import read_meta
from toof_shared.model.features import Scaler
from toof_shared.scenario.features import Features

STREAM_FIELDS = ("seq", "time_s", "task", "node", "regret", "happy")
_FURTHEST_BACK = 20_000  # Tasks. An older task is shown without its device.


def latest(db: sqlite3.Connection, count: int, *, with_devices: bool = False) -> list[dict[str, Any]]:
    """Oldest first. `happy` is None while there is no bit."""
    offers = db.execute(
        "SELECT seq, round(time_s, 3), task, node, round(regret, 3), attempt FROM offers ORDER BY seq DESC LIMIT ?",
        (count,),
    ).fetchall()[::-1]
    if not offers:
        return []
    rows = db.execute("SELECT task, attempt, happy FROM bits WHERE seq > ? AND happy IS NOT NULL", (offers[0][0],))
    bits = {(task, attempt): bool(happy) for task, attempt, happy in rows}
    found: list[dict[str, Any]] = [
        dict(zip(STREAM_FIELDS, (*row[:-1], bits.get((row[2], row[-1]))), strict=True)) for row in offers
    ]
    if with_devices:
        devices = _devices_of(db, {decision["task"] for decision in found})
        found = [decision | {"device": devices.get(decision["task"])} for decision in found]
    return found


def _devices_of(db: sqlite3.Connection, tasks: set[int]) -> dict[int, str]:
    """The table has no index on `task`, but tasks are numbered as they arrive, so the latest rows are enough."""
    query = "SELECT task, device FROM arrivals ORDER BY seq DESC LIMIT ?"
    newest, _ = db.execute(query, (1,)).fetchone() or (0, "")
    oldest = min(tasks)
    return dict(db.execute(query, (max(0, min(newest - oldest + 1, _FURTHEST_BACK)),)))


def explain(db: sqlite3.Connection, seq: int) -> dict[str, Any] | None:
    """One decision with every candidate's features, estimate, bonus and true score."""
    cursor = db.execute("SELECT * FROM offers WHERE seq = ?", (seq,))
    row = cursor.fetchone()
    if row is None:
        return None
    offer = dict(zip((column[0] for column in cursor.description), row, strict=True))
    nodes = offer.pop("nodes").split()
    spec = Features.model_validate(read_meta(db, "scenario").get("features", {}))
    scaler = Scaler(spec)
    offer["extras"] = json.loads(offer["extras"] or "{}")
    values = [scaler.unscale(row) for row in np.frombuffer(offer["features"], "<f4").reshape(len(nodes), -1).tolist()]
    features, scores, truths = (_numbers(offer.pop(key)) for key in ("features", "scores", "truths"))
    width, count = len(spec.use), len(nodes)
    unknown: list[float | None] = [None] * count
    scores, truths = scores or unknown * 2, truths or unknown
    offer["candidates"] = [
        {
            "node": node,
            "features": features[width * at : width * (at + 1)],
            "values": {name: round(value, 3) + 0.0 for name, value in zip(spec.use, values[at], strict=True)},
            "estimate": scores[at],
            "bonus": scores[count + at],
            "truth": truths[at],
        }
        for at, node in enumerate(nodes)
    ]
    offer["best"] = None
    if offer["regret"] is not None:
        offer["best"] = nodes[int(np.argmax(np.array(truths, float)))] if offer["regret"] else offer["node"]
    # Tasks have no index, but these rows lie close to the offer's in the journal's order.
    answer = "FROM {} WHERE seq > :seq AND seq < :seq + 200000 AND task = :task AND attempt = :attempt LIMIT 1"
    bit = db.execute("SELECT happy " + answer.format("bits"), offer).fetchone()
    withdrawal = db.execute("SELECT reason " + answer.format("withdrawals"), offer).fetchone()
    arrival = db.execute(
        "SELECT size_kb, complexity, device FROM arrivals WHERE seq < :seq AND task = :task ORDER BY seq DESC LIMIT 1",
        offer,
    ).fetchone()
    offer["size_kb"], offer["complexity"], offer["device"] = arrival or (None, None, None)
    offer["by_radio"] = bool(offer["by_radio"])
    offer["happy"] = bool(bit[0]) if bit and bit[0] is not None else None
    offer["withdrawn"] = withdrawal[0] if withdrawal else None
    return offer


def _numbers(blob: bytes) -> list[float | None]:
    return [round(value, 5) if np.isfinite(value) else None for value in np.frombuffer(blob, "<f4").tolist()]
