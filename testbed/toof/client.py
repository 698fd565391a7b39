"""Offloads a program's own tasks to a running testbed."""

import base64
import secrets
import time
from dataclasses import dataclass
from urllib.parse import urlencode

from toof.http import Busy, Monitor, Unreachable
from toof_shared.errors import InputError, ToofError
from toof_shared.limits import MAX_PAYLOAD_BYTES

_WAIT_S = 20.0


@dataclass(frozen=True)
class Completed:
    result: bytes
    node: str
    latency_s: float
    task: int


class Client:
    """One client may be used from many threads. Unless given, the URL and the token are found as the commands' are."""

    def __init__(self, url: str | None = None, token: str | None = None) -> None:
        self._monitor = Monitor(url, token)
        self._reached = False

    def submit(
        self, payload: bytes | str, *, complexity: float = 1000, size_kb: float | None = None, timeout_s: float = 180
    ) -> Completed:
        """Waits for the result, through a full backlog or a service's restart. A failed task raises ToofError."""
        data = payload.encode() if isinstance(payload, str) else bytes(memoryview(payload))
        if len(data) > MAX_PAYLOAD_BYTES:
            raise InputError(f"the payload is larger than the limit of {MAX_PAYLOAD_BYTES >> 20} MiB; split it")
        # One id for every try, so that the task is taken once.
        query = {"id": secrets.token_hex(12), "complexity": complexity} | (
            {} if size_kb is None else {"size_kb": size_kb}
        )
        deadline, pause_s, why = time.monotonic() + timeout_s, 0.05, "it was never sent"
        while (wait_s := min(_WAIT_S, deadline - time.monotonic())) > 0:
            try:
                if not self._reached:
                    self._reached = bool(self._monitor.call("GET", "/healthz"))
                answer = self._monitor.call("POST", f"/api/tasks?{urlencode(query)}&wait_s={wait_s}", data, wait_s + 10)
            except (Busy, Unreachable) as error:
                if not self._reached:
                    raise
                why, pause_s = str(error), min(2 * pause_s, 1.0)
                time.sleep(pause_s)
                continue
            if answer["outcome"] == "done":
                return Completed(
                    base64.b64decode(answer["result"]), answer["node"], answer["latency_s"], answer["task"]
                )
            if answer["outcome"] != "pending":
                raise ToofError(f"task {answer['task']} failed on {answer['node'] or 'no node'}: {answer['reason']}")
            why = f"it is still under way, with the id {query['id']}"
        raise ToofError(f"no result within {timeout_s:g} s: {why}")
