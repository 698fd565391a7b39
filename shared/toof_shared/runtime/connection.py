"""One MQTT connection, from login to disconnection. The only module that knows the client library.

Every message uses QoS 0 and none is retained. Delivery relies on the nodes' own ids and repeats, which the nodes need
anyway to survive a broker's restart. The event loop drives paho directly, because the futures and queues of a wrapper
such as aiomqtt limit the task node's rate.
"""

import asyncio
import secrets
import socket
import ssl
from collections import deque
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from typing import Any, cast

import paho.mqtt.client as mqtt
from paho.mqtt.enums import CallbackAPIVersion

from toof_shared.protocol.timings import KEEPALIVE_S
from toof_shared.runtime.address import BrokerAddress

Packet = mqtt.MQTTMessage

_READING_S = 0.2  # The longest time to read without a break, so that heartbeats go out even under a flood.
_NOT_AUTHORISED = (134, 135)


class Refused(ConnectionError):
    """The broker does not accept the login."""


class Forbidden(Refused):
    """The login may not read this topic."""


@asynccontextmanager
async def connect(address: BrokerAddress, will: tuple[str, bytes] | None = None) -> AsyncIterator["Connection"]:
    """A connection that is logged in. `will` is a topic and a payload."""
    # The id is unique, because a broker disconnects a client when another one uses its id.
    client = mqtt.Client(CallbackAPIVersion.VERSION2, f"toof-{secrets.token_hex(8)}", reconnect_on_failure=False)
    client.username_pw_set(*address.login())
    client.connect_timeout = KEEPALIVE_S
    if will:
        client.will_set(*will)
    if address.tls:
        client.tls_set_context(address.tls_context())
    await asyncio.to_thread(client.connect, address.host, address.port, KEEPALIVE_S)
    if client.socket() is None:
        raise ConnectionError("the connection was closed at once")
    connection = Connection(client)
    try:
        if (code := await connection.answer()).is_failure:
            raise Refused(str(code)) if code.value in _NOT_AUTHORISED else ConnectionError(str(code))
        yield connection
    finally:
        connection.close()


class Connection:
    """Keeps no backlog of received messages: a node that is behind leaves them in the socket."""

    def __init__(self, client: mqtt.Client) -> None:
        self.unsent_bytes = 0
        self._client = client
        self._loop = asyncio.get_running_loop()
        self._socket = cast(socket.socket, client.socket())
        self._received: deque[Packet] = deque()
        self._on_packet: Callable[[Packet], None] | None = None
        self._rest_s = 0.0
        self._is_open = True
        self._answers: asyncio.Queue[Any] = asyncio.Queue()  # The broker's answers. None: the connection closed.
        client.on_connect = lambda _client, _data, _flags, code, _properties: self._answers.put_nowait(code)
        client.on_subscribe = lambda _client, _data, _id, codes, _properties: self._answers.put_nowait(codes)
        client.on_unsubscribe = lambda _client, _data, _id, codes, _properties: self._answers.put_nowait(codes)
        client.on_message = lambda _client, _data, packet: self._received.append(packet)
        client.on_socket_close = lambda *_: self._forget_socket()
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._resume_reading()
        self._keep_alive()

    async def answer(self) -> Any:
        """The broker's answer to the last request. Raises if the connection ends first."""
        self._write()
        if (answer := await self._answers.get()) is None:
            raise ConnectionError("the connection was lost")
        return answer

    async def subscribe(self, topics: Sequence[str]) -> None:
        self._client.subscribe([(topic, 0) for topic in topics])
        for topic, code in zip(topics, await self.answer(), strict=False):
            if code.is_failure:
                raise Forbidden(topic)

    async def listen(self, receive: Callable[[Packet], None], *, rest_s: float) -> None:
        """Passes each message to `receive`, pausing `rest_s` between reads. Raises when the connection ends."""
        self._on_packet, self._rest_s = receive, rest_s
        self._deliver()
        while True:
            await self.answer()

    def publish(self, topic: str, payload: bytes) -> None:
        self._client.publish(topic, payload)
        if self._is_open and self._client.want_write():
            self.unsent_bytes += len(payload)
            self._loop.add_writer(self._socket, self._write)

    async def flush(self) -> None:
        """Returns once the broker has read all that was published. A broker answers even a no-op request in order."""
        self._client.unsubscribe("toof/nothing")
        await self.answer()

    def close(self) -> None:
        if self._is_open:
            self._client.disconnect()
            self._forget_socket()
            self._socket.close()

    def _keep_alive(self) -> None:
        if self._is_open:
            self._loop.call_later(1, self._keep_alive)
            self._client.loop_misc()
            self._write()

    def _resume_reading(self) -> None:
        if self._is_open:
            self._loop.add_reader(self._socket, self._read)

    def _read(self) -> None:
        """Reads all waiting messages before timers make more work, so that a node that is behind slows down."""
        until = self._loop.time() + _READING_S
        received = 0
        while self._is_open and self._read_one():
            received += 1
            if self._loop.time() >= until:
                return
        if self._rest_s and received and self._is_open:
            self._loop.remove_reader(self._socket)
            self._loop.call_later(self._rest_s, self._resume_reading)

    def _read_one(self) -> bool:
        self._client.loop_read()
        while self._is_open and isinstance(self._socket, ssl.SSLSocket) and self._socket.pending():
            self._client.loop_read()  # Already decrypted, so the event loop cannot see it.
        received = bool(self._received)
        self._deliver()
        return received

    def _deliver(self) -> None:
        """Runs outside paho's callbacks, because inside them paho would delay writing a reply."""
        while self._received and self._on_packet:
            self._on_packet(self._received.popleft())

    def _write(self) -> None:
        if self._is_open and self._client.want_write():
            self._client.loop_write()
        if not self._is_open:
            return
        if self._client.want_write():
            self._loop.add_writer(self._socket, self._write)
        else:
            self.unsent_bytes = 0
            self._loop.remove_writer(self._socket)

    def _forget_socket(self) -> None:
        if self._is_open:
            self._is_open = False
            self._answers.put_nowait(None)
            self._loop.remove_reader(self._socket)
            self._loop.remove_writer(self._socket)
