"""Joins a node to MQTT and the wall clock."""

import asyncio
import math
import signal
from collections import Counter
from collections.abc import Callable

from toof_shared.protocol.messages import Message, Node
from toof_shared.runtime.health import set_healthy
from toof_shared.runtime.link import Link
from toof_shared.runtime.quiet_log import QuietLog

_LOGGED = ("duplicate", "stale", "name taken", "too many nodes", "unrecordable")


class Service:
    """Hands a node its messages, wakes it when it asks, and sends what it returns."""

    def __init__(self, node: Node, link: Link, dropped: Counter[str]) -> None:
        self._node = node
        self._link = link
        self._dropped = dropped
        self._logged: Counter[str] = Counter()
        self._quiet = QuietLog()
        self._loop = asyncio.get_running_loop()
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = math.inf
        self._ended: asyncio.Future[None] = self._loop.create_future()
        self.after_call: Callable[[], None] = lambda: None
        link.on_too_large = lambda message, cause: self.call(lambda now: node.too_large(message, cause, now))

    async def run(self) -> None:
        """Returns after `stop`, or raises what the node raised."""
        connection = asyncio.create_task(self._link.run(self.deliver, self._link_changed))
        try:
            done, _ = await asyncio.wait([connection, self._ended], return_when=asyncio.FIRST_COMPLETED)
            done.pop().result()
        finally:
            self.stop()
            connection.cancel()
            await asyncio.gather(connection, return_exceptions=True)

    @property
    def is_stopped(self) -> bool:
        return self._ended.done()

    def stop(self) -> None:
        if not self._ended.done():
            self._ended.set_result(None)

    def deliver(self, message: Message) -> None:
        self.call(lambda now: self._node.handle(message, now))

    def call(self, action: Callable[[float], list[Message]]) -> None:
        """Lets the node do something now, and sends what comes of it."""
        if self._ended.done():
            return
        try:
            for message in action(self._loop.time()):
                self._link.send(message)
            self.after_call()
        except Exception as error:
            self._ended.set_exception(error)
            return
        wake_at = self._node.wake_at()
        if wake_at < self._timer_at:
            if self._timer:
                self._timer.cancel()
            self._timer, self._timer_at = self._loop.call_at(wake_at, self._tick), wake_at

    def _tick(self) -> None:
        self._timer, self._timer_at = None, math.inf
        self.call(self._node.tick)
        for reason in _LOGGED:
            if self._dropped[reason] > self._logged[reason] + (0 if reason in _LOGGED[2:] else 20):
                self._logged[reason] = self._dropped[reason]
                self._quiet.warn(reason, f"dropped {self._dropped[reason]} messages so far as {reason}")

    def _link_changed(self, connected: bool) -> None:
        set_healthy(connected)
        if connected:
            self.call(self._node.tick)


def on_stop_signal(action: Callable[[], None]) -> None:
    """Avoids the loop's own handlers: as the loop closes, they print a traceback and let a later signal kill us."""
    loop = asyncio.get_running_loop()

    def handle(*_: object) -> None:
        if not loop.is_closed():
            loop.call_soon_threadsafe(action)

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, handle)
