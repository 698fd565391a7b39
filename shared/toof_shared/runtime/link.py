"""The MQTT link: one connection that comes back by itself. The only module that knows the client library.

Everything goes at QoS 0 and nothing is retained: delivery rests on the nodes' own ids and repeats, which they need
anyway to survive a broker's restart. paho is driven straight from the event loop, since aiomqtt's futures and queues
around it were what limited the task node's rate.
"""

import asyncio
import secrets
import socket
import ssl
from collections import Counter
from collections.abc import Callable, Sequence
from typing import cast

import paho.mqtt.client as mqtt
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from toof_shared.errors import ToofError
from toof_shared.limits import MAX_MESSAGE_BYTES
from toof_shared.protocol import wire
from toof_shared.protocol.messages import Message
from toof_shared.protocol.timings import FIRST_RECONNECT_S, KEEPALIVE_S, LONGEST_RECONNECT_S
from toof_shared.runtime.address import BrokerAddress
from toof_shared.runtime.quiet_log import QuietLog

_REFUSALS = 8  # A broker may refuse for a moment while it loads a new account.
_READING_S = 0.2  # At a stretch, so that heartbeats go out even under a flood.
_OUTBOX_BYTES = 64 << 20
_NOT_AUTHORISED = (134, 135)
_outage = QuietLog()  # For the whole process, which may host a hundred helpers.


class _Refused(ConnectionError):
    """The broker does not accept the login."""


class _Forbidden(_Refused):
    """The login may not read this topic."""


class _Connection:
    """One attempt. Nothing waits here to be read: a node that is behind leaves its messages in the socket."""

    def __init__(self, client: mqtt.Client, topics: Sequence[str], hear: Callable[[mqtt.MQTTMessage], None]) -> None:
        self._client, self._topics, self._hear = client, topics, hear
        self._loop = asyncio.get_running_loop()
        self._socket = cast(socket.socket, client.socket())
        self._heard: list[mqtt.MQTTMessage] = []
        self._error: OSError = ConnectionError("the connection was lost")
        self.unsent_bytes = 0
        self.on_ready: Callable[[], None] = lambda: None
        self._is_ready = self._said_ready = False
        self._closed = asyncio.Event()
        client.on_connect = lambda _client, _data, _flags, code, _properties: self._answered(code)
        client.on_subscribe = lambda _client, _data, _id, codes, _properties: self._subscribed(codes)
        client.on_message = lambda _client, _data, packet: self._heard.append(packet)
        client.on_socket_close = lambda *_: self._forget_socket()
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._loop.add_reader(self._socket, self._read)

    async def keep_alive(self) -> None:
        """Raises when the connection ends."""
        try:
            while not self._closed.is_set():
                try:
                    await asyncio.wait_for(self._closed.wait(), 1)
                except TimeoutError:
                    self._client.loop_misc()
                    self._write()
            raise self._error
        finally:
            if not self._closed.is_set():
                self._client.disconnect()
                self._forget_socket()
                self._socket.close()

    def publish(self, topic: str, payload: bytes) -> None:
        self._client.publish(topic, payload)
        if self._client.want_write() and not self._closed.is_set():
            self.unsent_bytes += len(payload)
            self._loop.add_writer(self._socket, self._write)

    def _answered(self, code: ReasonCode) -> None:
        if code.is_failure:
            self._error = _Refused(str(code)) if code.value in _NOT_AUTHORISED else ConnectionError(str(code))
        else:
            self._client.subscribe([(topic, 0) for topic in self._topics])

    def _subscribed(self, codes: list[ReasonCode]) -> None:
        if refused := [topic for topic, code in zip(self._topics, codes, strict=False) if code.is_failure]:
            self._error = _Forbidden(refused[0])
            self._client.disconnect()
        else:
            self._is_ready = True

    def _read(self) -> None:
        """All that is waiting, before timers make more work: a node that is behind must slow down, not speed up."""
        until = self._loop.time() + _READING_S
        while self._read_one() and not self._closed.is_set() and self._loop.time() < until:
            pass

    def _read_one(self) -> bool:
        self._client.loop_read()
        while not self._closed.is_set() and isinstance(self._socket, ssl.SSLSocket) and self._socket.pending():
            self._client.loop_read()  # Already decrypted, so the event loop cannot see it.
        if self._is_ready and not self._said_ready:
            self._said_ready = True
            self.on_ready()
        heard = bool(self._heard)
        # Outside paho's callbacks, where an answer is written at once.
        while self._heard:
            self._hear(self._heard.pop(0))
        if not self._said_ready:
            self._write()
        return heard

    def _write(self) -> None:
        if self._client.want_write() and not self._closed.is_set():
            self._client.loop_write()
        if self._closed.is_set():
            return
        if self._client.want_write():
            self._loop.add_writer(self._socket, self._write)
        else:
            self.unsent_bytes = 0
            self._loop.remove_writer(self._socket)

    def _forget_socket(self) -> None:
        if not self._closed.is_set():
            self._closed.set()
            self._loop.remove_reader(self._socket)
            self._loop.remove_writer(self._socket)


class Link:
    """One account's connection, subscribed to `topics`. What it cannot pass on is counted in `dropped`."""

    def __init__(
        self, address: BrokerAddress, topics: Sequence[str], dropped: Counter[str], will: Message | None = None
    ) -> None:
        self._address = address
        self._topics = topics
        self._dropped = dropped
        self._will = will and (wire.topic_of(will), wire.encode(will))
        self._connection: _Connection | None = None
        self._quiet = QuietLog()

    @property
    def connected(self) -> bool:
        return self._connection is not None

    def send(self, message: Message) -> None:
        """Never waits. While the link is down the message is lost, as it would be on the way."""
        if self._connection is None:
            self._dropped["link down"] += 1
            return
        topic, payload = wire.topic_of(message), wire.encode(message)
        if len(payload) > MAX_MESSAGE_BYTES:
            self._drop("oversized", topic, f"{len(payload)} bytes to send")
        elif self._connection.unsent_bytes > _OUTBOX_BYTES:
            self._drop("outbox full", topic, "the broker is not keeping up")
        else:
            self._connection.publish(topic, payload)

    async def run(self, deliver: Callable[[Message], None], changed: Callable[[bool], None]) -> None:
        """Stays connected until cancelled."""
        pause_s, refusals = FIRST_RECONNECT_S, 0
        while True:
            try:
                await self._connect(deliver, changed)
            except ssl.SSLCertVerificationError as error:
                mend = (
                    f"it does not check out against {self._address.ca_file}"
                    if self._address.ca_file
                    else "give --ca-file"
                )
                cause = f"its certificate is not trusted ({error.verify_message}); {mend}"
                raise ToofError(f"{self._address}: {cause}") from None
            except OSError as error:
                if self._connection:
                    self._connection, pause_s, refusals = None, FIRST_RECONNECT_S, 0
                    changed(False)
                refusals += isinstance(error, _Refused)
                if refusals > _REFUSALS and isinstance(error, _Forbidden):
                    user = self._address.login()[0]
                    raise ToofError(
                        f"{self._address} does not let {user!r} read {error}; is it the right login?"
                    ) from None
                if refusals > _REFUSALS:
                    raise ToofError(f"{self._address} refuses {self._address.describe_login()}") from None
                _outage.warn("link", f"waiting for {self._address}: {error}", after_s=3)
            await asyncio.sleep(pause_s)
            pause_s = min(2 * pause_s, LONGEST_RECONNECT_S)

    async def _connect(self, deliver: Callable[[Message], None], changed: Callable[[bool], None]) -> None:
        address = self._address
        # An id that is never the same twice, so that clients cannot kick each other.
        client = mqtt.Client(CallbackAPIVersion.VERSION2, f"toof-{secrets.token_hex(8)}", reconnect_on_failure=False)
        client.username_pw_set(*address.login())
        client.connect_timeout = KEEPALIVE_S
        if self._will:
            client.will_set(*self._will)
        if address.tls:
            context = ssl.create_default_context(cafile=address.ca_file)
            if address.ca_file:  # Python 3.13 would refuse a private authority made by Mosquitto's own recipe.
                context.verify_flags &= ~ssl.VERIFY_X509_STRICT
            client.tls_set_context(context)
        await asyncio.to_thread(client.connect, address.host, address.port, KEEPALIVE_S)
        if client.socket() is None:
            raise ConnectionError("the connection was closed at once")
        connection = _Connection(client, self._topics, lambda packet: self._hear(packet, deliver))

        def ready() -> None:
            self._connection = connection
            _outage.forget("link")
            changed(True)

        connection.on_ready = ready
        await connection.keep_alive()

    def _hear(self, packet: mqtt.MQTTMessage, deliver: Callable[[Message], None]) -> None:
        try:
            if packet.retain:
                raise wire.Unreadable("stale", "nothing in this protocol is retained")
            message = wire.decode(packet.topic, bytes(packet.payload))
        except wire.Unreadable as error:
            self._drop(error.reason, packet.topic, str(error))
        else:
            deliver(message)

    def _drop(self, reason: str, topic: str, detail: str) -> None:
        self._dropped[reason] += 1
        self._quiet.warn(reason, f"dropped a message on {topic!r:.120} ({reason}): {detail!r}")
