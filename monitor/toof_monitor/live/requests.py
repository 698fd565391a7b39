"""Requests to nodes. Each is repeated until it is confirmed. A failed request reports which nodes it changed."""

import asyncio
import secrets
from collections.abc import Callable, Sequence
from fnmatch import fnmatchcase
from typing import NamedTuple

from toof_monitor.live.node import MonitorNode
from toof_shared.errors import some_of, suggest
from toof_shared.protocol.messages import Confirm, Control, Inject, Message, Reset, Submit
from toof_shared.protocol.timings import GIVE_UP_ON_REQUEST_S, REPEAT_REQUEST_S
from toof_shared.scenario.fields import LOCAL, NO_DEVICE_LINK, node_order
from toof_shared.scenario.injection import Injection


class Refusal(Exception):
    """A request that was not carried out, with the HTTP status that says why."""

    def __init__(self, status: int, text: str, **nodes: list[str]) -> None:
        super().__init__(text)
        self.status, self.nodes = status, nodes


class _Targets(NamedTuple):
    """The nodes that a request goes to. `local` applies it to the queues of `devices`, or to all if that is None."""

    nodes: list[str]
    devices: list[str] | None = None

    def devices_of(self, node: str) -> list[str] | None:
        return self.devices if node == LOCAL else None

    def names(self) -> list[str]:
        return [name for node in self.nodes for name in self.devices_of(node) or [node]]


class _Answers(NamedTuple):
    """How each of several nodes answered a request."""

    confirmed: list[str]
    refused: dict[str, str]  # With the reason.
    silent: list[str]

    def refusal(self, effects: str, *, changed: list[str], unknown: list[str]) -> Refusal:
        """`changed` are the nodes that the request has surely changed, and `unknown` are those that it may have."""
        cause = next(iter(self.refused.values()), "") or _silence(self.silent)
        return Refusal(409 if self.refused else 504, f"{cause}; {effects}", changed=changed, unknown=unknown)


def _silence(nodes: list[str]) -> str:
    verb = "is silent: it" if len(nodes) == 1 else "are silent: they"
    return f"{_names(nodes)} {verb} did not confirm within {GIVE_UP_ON_REQUEST_S:g} s"


def _names(nodes: list[str]) -> str:
    return some_of(nodes, 10)


def new_id() -> str:
    return secrets.token_hex(8)


class Requests:
    """Its methods return the nodes that confirmed, or raise `Refusal`."""

    def __init__(self, monitor: MonitorNode, send: Callable[[Message], None]) -> None:
        self._monitor = monitor
        self._send = send
        self._waiting: dict[tuple[str, str], asyncio.Future[str]] = {}
        monitor.on_confirm = self._confirmed

    async def inject(self, pattern: str, injection: Injection) -> tuple[str, list[str]]:
        """If one node fails, the injection is undone on the others."""
        id_, targets = new_id(), self._targets(pattern)
        if injection.link_mbps is not None and targets.nodes == [LOCAL] and self._monitor.groups.are_declared:
            raise Refusal(409, f"link_mbps: {NO_DEVICE_LINK}")
        asked = await self._ask_all(
            [Inject(node=node, id=id_, injection=injection, devices=targets.devices_of(node)) for node in targets.nodes]
        )
        if asked.confirmed == targets.nodes:
            return id_, targets.names()
        for node in asked.silent:  # A paused node reads both messages when it resumes.
            self._send(Reset(node=node, id=new_id(), injection=id_))
        undone = await self._ask_all([Reset(node=node, id=new_id(), injection=id_) for node in asked.confirmed])
        changed = asked.confirmed if injection.burst else []  # A burst cannot be undone.
        unknown = [*asked.silent, *undone.silent]
        effects = [f"it was taken back from {_names(undone.confirmed)}"] if undone.confirmed else []
        if changed:
            effects.append(f"the burst has arrived at {_names(changed)}")
        if unknown:
            effects.append(f"it may be in force on {_names(unknown)}, which `toof status` will show")
        raise asked.refusal("; ".join(effects) or "no node was changed", changed=changed, unknown=unknown)

    async def reset(self, pattern: str | None) -> list[str]:
        """With no pattern, every node that has an injection and can be reached."""
        targets = _Targets(self._holders(None)) if pattern is None else self._targets(pattern)
        await self._reset(targets, None)
        return targets.names()

    async def cancel(self, id_: str) -> list[str]:
        if not (nodes := self._holders(id_)):
            raise Refusal(404, f"no injection {id_!r:.80} is active")
        await self._reset(_Targets(nodes), id_)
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
        raise Refusal(504, _silence([node]))

    async def _reset(self, targets: _Targets, injection: str | None) -> None:
        asked = await self._ask_all(
            [
                Reset(node=node, id=new_id(), injection=injection, devices=targets.devices_of(node))
                for node in targets.nodes
            ]
        )
        if asked.confirmed != targets.nodes:
            effects = f"only {_names(asked.confirmed)} confirmed" if asked.confirmed else "no node confirmed"
            raise asked.refusal(effects, changed=asked.confirmed, unknown=asked.silent)

    async def _ask_all(self, requests: Sequence[Inject | Reset]) -> _Answers:
        answers = _Answers(confirmed=[], refused={}, silent=[])
        errors = await asyncio.gather(*(self.ask(each.node, each) for each in requests), return_exceptions=True)
        for request, error in zip(requests, errors, strict=True):
            if isinstance(error, Refusal):
                answers.silent.append(request.node)
            elif isinstance(error, BaseException):
                raise error
            elif error:
                answers.refused[request.node] = error
            else:
                answers.confirmed.append(request.node)
        return answers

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

    def _targets(self, pattern: str) -> _Targets:
        members, now = self._monitor.roster.members, asyncio.get_running_loop().time()
        names = sorted(members, key=node_order)
        nodes = [n for n in names if n == pattern or (fnmatchcase(n, pattern) and members[n].state(now) != "left")]
        groups = self._monitor.groups
        devices = None if LOCAL in nodes or pattern in members or LOCAL not in members else groups.named(pattern)
        nodes += [LOCAL] if devices else []
        if not nodes:
            raise Refusal(404, f"unknown node {pattern!r:.80}; {suggest(pattern, names + groups.names)}")
        if away := [f"{n} is {members[n].state(now)}" for n in nodes if not self._monitor.is_reachable(n, now)]:
            raise Refusal(409, f"{', '.join(away[:5])}, so nothing was changed")
        return _Targets(nodes, devices or None)
