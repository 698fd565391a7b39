"""Requests to nodes: each is repeated until it is confirmed, and one that fails changes nothing."""

import asyncio
import secrets
from collections.abc import Callable, Sequence
from fnmatch import fnmatchcase

from toof_monitor.live.node import MonitorNode
from toof_shared.errors import suggest
from toof_shared.model.fields import node_order
from toof_shared.model.injection import Injection
from toof_shared.protocol.messages import Confirm, Control, Inject, Message, Reset, Submit
from toof_shared.protocol.timings import GIVE_UP_ON_REQUEST_S, REPEAT_REQUEST_S


class Refusal(Exception):
    """A request that was not carried out, with the HTTP status that says why."""

    def __init__(self, status: int, text: str) -> None:
        super().__init__(text)
        self.status = status


def new_id() -> str:
    return secrets.token_hex(8)


class Steering:
    """Its methods return the nodes that confirmed, or raise `Refusal`."""

    def __init__(self, monitor: MonitorNode, send: Callable[[Message], None]) -> None:
        self._monitor = monitor
        self._send = send
        self._waiting: dict[tuple[str, str], asyncio.Future[str]] = {}
        monitor.on_confirm = self._confirmed

    async def inject(self, pattern: str, injection: Injection) -> tuple[str, list[str]]:
        id_, nodes = new_id(), self._targets(pattern)
        try:
            await self._ask_all([Inject(node, id_, injection) for node in nodes])
        except Refusal:
            # Also undoes it on a node that was paused, and reads both messages when it wakes.
            for node in nodes:
                self._send(Reset(node, new_id(), id_))
            raise
        return id_, nodes

    async def reset(self, pattern: str | None) -> list[str]:
        """With no pattern, every node that has an injection and can be reached."""
        nodes = self._holders(None) if pattern is None else self._targets(pattern)
        await self._ask_all([Reset(node, new_id()) for node in nodes])
        return nodes

    async def cancel(self, id_: str) -> list[str]:
        if not (nodes := self._holders(id_)):
            raise Refusal(404, f"no injection {id_!r:.80} is active")
        await self._ask_all([Reset(node, new_id(), id_) for node in nodes])
        return nodes

    async def control(self, request: Control) -> None:
        if error := await self.ask("task-node", request):
            raise Refusal(422, error)

    async def ask(self, node: str, request: Inject | Reset | Control | Submit) -> str:
        """The node's error, which is empty if it did as asked."""
        # Two callers may submit one id at once; they share the answer.
        answer = self._waiting.setdefault((node, request.id), asyncio.get_running_loop().create_future())
        try:
            for _ in range(round(GIVE_UP_ON_REQUEST_S / REPEAT_REQUEST_S)):
                self._send(request)
                if (await asyncio.wait([answer], timeout=REPEAT_REQUEST_S))[0]:
                    return answer.result()
        finally:
            self._waiting.pop((node, request.id), None)
        raise Refusal(504, f"{node} is silent: it did not confirm within {GIVE_UP_ON_REQUEST_S:g} s")

    async def _ask_all(self, requests: Sequence[Inject | Reset]) -> None:
        for answer in await asyncio.gather(*(self.ask(r.node, r) for r in requests), return_exceptions=True):
            if answer:
                raise Refusal(409, answer) if isinstance(answer, str) else answer

    def _confirmed(self, confirm: Confirm) -> None:
        answer = self._waiting.get((confirm.node, confirm.id))
        if answer and not answer.done():
            answer.set_result(confirm.error)

    def _holders(self, id_: str | None) -> list[str]:
        now = asyncio.get_running_loop().time()
        return [
            name
            for name, report in sorted(self._monitor.reports.items(), key=lambda item: node_order(item[0]))
            if self._monitor.is_reachable(name, now)
            and any(a.active and id_ in (None, a.id) for a in report.injections)
        ]

    def _targets(self, pattern: str) -> list[str]:
        members, now = self._monitor.roster.members, asyncio.get_running_loop().time()
        names = sorted(members, key=node_order)
        nodes = [n for n in names if n == pattern or (fnmatchcase(n, pattern) and members[n].state(now) != "left")]
        if not nodes:
            raise Refusal(404, f"unknown node {pattern!r:.80}; {suggest(pattern, names)}")
        if away := [f"{n} is {members[n].state(now)}" for n in nodes if not self._monitor.is_reachable(n, now)]:
            raise Refusal(409, f"{', '.join(away[:5])}, so nothing was changed")
        return nodes
