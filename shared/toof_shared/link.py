"""The MQTT link: one connection that comes back by itself. The only module that knows the client library.

Everything goes at QoS 0 and nothing is retained: delivery rests on the nodes' own ids and repeats, which they need
anyway to survive a broker's restart.
"""

import asyncio
import logging
import secrets
import socket
import ssl
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress

import aiomqtt

from toof_shared import wire
from toof_shared.address import BrokerAddress
from toof_shared.errors import ToofError
from toof_shared.limits import MAX_MESSAGE_BYTES
from toof_shared.messages import Message
from toof_shared.quiet_log import QuietLog

log = logging.getLogger("toof")
_client_log = logging.getLogger("toof.mqtt")
_client_log.setLevel(logging.CRITICAL)  # What matters of it is said here, once.

_KEEPALIVE_S = 3
_BACKOFF_S = (0.05, 1.0)
_REFUSALS = 8  # A broker may refuse for a moment while it loads a new account.
_BUFFER = 10_000
_BUFFER_BYTES = 64 << 20
_NOT_AUTHORISED = (4, 5, 134, 135)


class Link:
    def __init__(
        self, address: BrokerAddress, topics: Sequence[str], dropped: Counter[str], will: Message | None = None
    ) -> None:
        self.connected = False
        self._address = address
        self._topics = topics
        self._dropped = dropped
        self._will = aiomqtt.Will(wire.topic_of(will), wire.encode(will)) if will else None
        self._outbox: asyncio.Queue[tuple[str, bytes]] = asyncio.Queue()
        self._outbox_bytes = 0
        self._quiet = QuietLog()

    def send(self, message: Message) -> None:
        """Never waits. While the link is down the message is lost, as it would be on the way."""
        if not self.connected:
            return
        payload = wire.encode(message)
        if len(payload) > MAX_MESSAGE_BYTES:
            self._drop("oversized", wire.topic_of(message), f"{len(payload)} bytes to send")
        elif self._outbox.qsize() >= _BUFFER or self._outbox_bytes > _BUFFER_BYTES:
            self._drop("outbox full", wire.topic_of(message), "the broker is not keeping up")
        else:
            self._outbox_bytes += len(payload)
            self._outbox.put_nowait((wire.topic_of(message), payload))

    async def flush(self) -> None:
        with suppress(TimeoutError):
            await asyncio.wait_for(self._outbox.join(), 0.5)

    async def run(self, deliver: Callable[[Message], None], changed: Callable[[bool], None]) -> None:
        """Stays connected until cancelled."""
        pause_s, refusals = _BACKOFF_S[0], 0
        while True:
            try:
                async with self._client() as client:
                    await client.subscribe([(topic, 0) for topic in self._topics])
                    pause_s, refusals = _BACKOFF_S[0], 0
                    await self._exchange(client, deliver, changed)
            except (aiomqtt.MqttError, FileNotFoundError) as error:
                if "CERTIFICATE_VERIFY_FAILED" in str(error):
                    raise ToofError(f"{self._address}: its certificate is not trusted; give --ca-file") from None
                refusals += getattr(error, "rc", None) in _NOT_AUTHORISED
                if refusals > _REFUSALS:
                    raise ToofError(f"{self._address} refuses {self._address.describe_login()}") from None
                self._quiet.warn("link", f"waiting for {self._address}: {error}", after_s=3)
            await asyncio.sleep(pause_s)
            pause_s = min(2 * pause_s, _BACKOFF_S[1])

    def _client(self) -> aiomqtt.Client:
        address = self._address
        username, password = address.login()
        return aiomqtt.Client(
            address.host,
            address.port,
            username=username,
            password=password,
            identifier=f"toof-{secrets.token_hex(8)}",  # Never the same twice, so clients cannot kick each other.
            will=self._will,
            keepalive=_KEEPALIVE_S,
            timeout=_KEEPALIVE_S,
            tls_context=ssl.create_default_context(cafile=address.ca_file) if address.tls else None,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            queue_type=self._inbox_type(),
            logger=_client_log,
        )

    def _inbox_type(self) -> type[asyncio.Queue[aiomqtt.Message]]:
        drop = self._drop

        class Inbox(asyncio.Queue[aiomqtt.Message]):
            """aiomqtt's own bound drops messages without counting them."""

            def put_nowait(self, item: aiomqtt.Message) -> None:
                if self.qsize() < _BUFFER:
                    super().put_nowait(item)
                else:
                    drop("inbox full", item.topic.value, "this node is not keeping up")

        return Inbox

    async def _exchange(
        self, client: aiomqtt.Client, deliver: Callable[[Message], None], changed: Callable[[bool], None]
    ) -> None:
        jobs = [asyncio.create_task(self._read(client, deliver)), asyncio.create_task(self._write(client))]
        self.connected = True
        self._quiet.forget("link")
        try:
            changed(True)
            done, _ = await asyncio.wait(jobs, return_when=asyncio.FIRST_COMPLETED)
            done.pop().result()
        finally:
            self.connected = False
            changed(False)
            for job in jobs:
                job.cancel()
            await asyncio.gather(*jobs, return_exceptions=True)
            self._outbox, self._outbox_bytes = asyncio.Queue(), 0

    async def _read(self, client: aiomqtt.Client, deliver: Callable[[Message], None]) -> None:
        async for packet in client.messages:
            try:
                if packet.retain:
                    raise wire.Unreadable("stale", "nothing in this protocol is retained")
                message = wire.decode(packet.topic.value, packet.payload)
            except wire.Unreadable as error:
                self._drop(error.reason, packet.topic.value, str(error))
            else:
                deliver(message)

    async def _write(self, client: aiomqtt.Client) -> None:
        while True:
            topic, payload = await self._outbox.get()
            self._outbox_bytes -= len(payload)
            await client.publish(topic, payload)
            self._outbox.task_done()

    def _drop(self, reason: str, topic: str, detail: str) -> None:
        self._dropped[reason] += 1
        self._quiet.warn(reason, f"dropped a message on {topic!r:.120} ({reason}): {detail!r}")
