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
    on_time: bool | None = None  # None if it had no deadline.
    energy_j: float | None = None


class Client:
    """One client may be used from many threads. The URL and the token default to those that `toof` commands use."""

    def __init__(self, url: str | None = None, token: str | None = None) -> None:
        self._monitor = Monitor(url, token)
        self._reached = False

    def submit(
        self,
        payload: bytes | str,
        *,
        complexity: float = 1000,
        size_kb: float | None = None,
        timeout_s: float = 180,
        deadline_s: float | None = None,
        device: str | None = None,
    ) -> Completed:
        """Waits for the result, through a full backlog or a service's restart. A failed task raises ToofError.

        A task that misses its `deadline_s` still finishes and counts as late, unless the scenario has `late: drop`.
        The task belongs to the named `device`, or else to the first device.
        """
        data = payload.encode() if isinstance(payload, str) else bytes(memoryview(payload))
        if len(data) > MAX_PAYLOAD_BYTES:
            raise InputError(f"the payload is larger than the limit of {MAX_PAYLOAD_BYTES >> 20} MiB; split it")
        # One id for every try, so that the task is taken once.
        given = {"id": secrets.token_hex(12), "complexity": complexity, "size_kb": size_kb, "deadline_s": deadline_s}
        given["device"] = device
        query = {key: value for key, value in given.items() if value is not None}
        deadline = time.monotonic() + timeout_s
        pause_s = 0.05
        why = "it was never sent"
        while (wait_s := min(_WAIT_S, deadline - time.monotonic())) > 0:
            try:
                if not self._reached:
                    self._reached = bool(self._monitor.call("GET", "/healthz"))
                answer = self._monitor.call("POST", f"/api/tasks?{urlencode(query)}&wait_s={wait_s}", data, wait_s + 10)
            except (Busy, Unreachable) as error:
                if not self._reached:
                    raise
                why = str(error)
                pause_s = min(2 * pause_s, 1.0)
                time.sleep(pause_s)
                continue
            if answer["outcome"] == "done":
                facts = {key: answer.get(key) for key in ("node", "latency_s", "task", "on_time", "energy_j")}
                return Completed(base64.b64decode(answer["result"]), **facts)
            if answer["outcome"] != "pending":
                raise ToofError(f"task {answer['task']} failed on {answer['node'] or 'no node'}: {answer['reason']}")
            why = f"it is still under way, with the id {query['id']}"
        raise ToofError(f"no result within {timeout_s:g} s: {why}")
