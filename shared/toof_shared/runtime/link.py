"""The MQTT link: sends and receives messages over a connection that reconnects by itself."""

import asyncio
import ssl
import time
from collections import Counter, deque
from collections.abc import Callable, Sequence

from toof_shared.errors import ToofError
from toof_shared.protocol import wire
from toof_shared.protocol.messages import Chunk, Message
from toof_shared.protocol.timings import FIRST_RECONNECT_S, LONGEST_RECONNECT_S
from toof_shared.runtime.address import BrokerAddress, is_loopback
from toof_shared.runtime.connection import Connection, Forbidden, Packet, Refused, connect
from toof_shared.runtime.packet_limit import PacketLimit, packet_bytes
from toof_shared.runtime.quiet_log import QuietLog

_REFUSALS = 8  # A broker may refuse for a moment while it loads a new account.
_HANG_UPS, _HANG_UPS_WITHIN_S = 3, 60
_WRONG_NAME = (62, 64)  # OpenSSL's codes for a certificate of another name, and of another address.
_OUTBOX_BYTES = 64 << 20
_outage = QuietLog()  # For the whole process, which may host a hundred helpers.


class Link:
    """One account's connection, subscribed to `topics`. Messages that it cannot pass on are counted in `dropped`.

    With `rest_s`, the link pauses for that long between reads, which saves most of the process's wake-ups.
    """

    def __init__(
        self,
        address: BrokerAddress,
        topics: Sequence[str],
        dropped: Counter[str],
        *,
        will: Message | None = None,
        rest_s: float = 0.0,
    ) -> None:
        # Called some time after `send`, with a message that the broker cannot carry and the cause.
        self.on_too_large: Callable[[Message, str], None] = lambda _message, _cause: None
        self._address = address
        self._topics = topics
        self._dropped = dropped
        self._will = (wire.topic_of(will), wire.encode(will)) if will else None
        self._rest_s = rest_s
        self._connection: Connection | None = None
        self._has_connected = False
        self._limit = PacketLimit(address)
        self._untested: dict[tuple[str, bytes], asyncio.Task[None]] = {}  # Packets of a size that has not passed yet.
        self._hung_up_at: deque[float] = deque(maxlen=_HANG_UPS)
        self._quiet = QuietLog()

    @property
    def connected(self) -> bool:
        return self._connection is not None

    def send(self, message: Message) -> None:
        """Never waits. While the link is down the message is lost, as it could be in the network."""
        if self._connection is None:
            self._dropped["link down"] += 1
            return
        topic, payload = wire.topic_of(message), wire.encode(message)
        untested_bytes = sum(len(each) for _, each in self._untested) if self._untested else 0
        if self._connection.unsent_bytes + untested_bytes > _OUTBOX_BYTES:
            self._drop("outbox full", topic, "the broker is not keeping up")
        elif packet_bytes(topic, payload) <= self._limit.safe_bytes or isinstance(message, Chunk):  # Chunks always fit.
            self._connection.publish(topic, payload)
        elif (topic, payload) not in self._untested:
            self._untested[topic, payload] = asyncio.create_task(self._send_untested(message, topic, payload))

    async def run(self, deliver: Callable[[Message], None], changed: Callable[[bool], None]) -> None:
        """Stays connected until cancelled."""
        pause_s, refusals = FIRST_RECONNECT_S, 0
        while True:
            try:
                async with connect(self._address, self._will) as connection:
                    await connection.subscribe(self._topics)
                    self._connection, pause_s, refusals = connection, FIRST_RECONNECT_S, 0
                    self._has_connected = True
                    _outage.forget("link")
                    changed(True)
                    await connection.listen(lambda packet: self._receive(packet, deliver), rest_s=self._rest_s)
            except ssl.SSLCertVerificationError as error:
                raise self._certificate_error(error) from None
            except OSError as error:
                if self._connection:
                    self._connection = None
                    self._limit = PacketLimit(self._address)  # The broker may come back with another limit.
                    self._note_hang_up()
                    changed(False)
                refusals += isinstance(error, Refused)
                if refusals > _REFUSALS:
                    raise self._refusal(error) from None
                _outage.warn("link", f"waiting for {self._address}: {error}{self._advice(error)}", after_s=3)
            await asyncio.sleep(pause_s)
            pause_s = min(2 * pause_s, LONGEST_RECONNECT_S)

    async def _send_untested(self, message: Message, topic: str, payload: bytes) -> None:
        limit = self._limit
        try:
            has_passed = await limit.send_separately(topic, payload)
        except OSError as error:
            self._drop("link down", topic, f"no second connection to try its size on: {error}")
            return
        finally:
            del self._untested[topic, payload]
        if not has_passed:
            cause = limit.cause(packet_bytes(topic, payload))
            self._drop("oversized", topic, cause)
            self.on_too_large(message, cause)

    def _note_hang_up(self) -> None:
        now = time.monotonic()
        self._hung_up_at.append(now)
        if len(self._hung_up_at) == _HANG_UPS and now - self._hung_up_at[0] < _HANG_UPS_WITHIN_S:
            stated = "; is its packet limit lower than --max-packet-bytes?" if self._address.max_packet_bytes else ""
            _outage.warn("hang-ups", f"{self._address} keeps hanging up, and its log may say why{stated}")

    def _advice(self, error: OSError) -> str:
        """A hint for a user who has just typed the address. The broker may also just be restarting."""
        if isinstance(error, Refused) or self._has_connected:
            return ""
        if isinstance(error, ssl.SSLError):
            return "; if that port has no TLS, write mqtt:// in place of mqtts://"
        if isinstance(error, ConnectionError) and not isinstance(error, ConnectionRefusedError):
            return "; check the port, and whether it needs mqtt:// or mqtts://"
        if is_loopback(self._address.host):
            return "; start it, or for one on another machine paste what `toof credentials NAME` prints there"
        return "; check the address, that the broker was started with --host, and that no firewall blocks the port"

    def _certificate_error(self, error: ssl.SSLCertVerificationError) -> ToofError:
        authority = self._address.ca_file or (self._address.ca and "TOOF_CA")
        if error.verify_code in _WRONG_NAME:
            fix = "use the address that the certificate is for, which for a built-in broker is its --host"
        elif authority:
            fix = f"it does not check out against {authority}; for a built-in broker, run `toof credentials` again"
        else:
            fix = "set TOOF_CA as `toof credentials` prints it, or give --ca-file"
        return ToofError(f"{self._address}: its certificate is not trusted ({error.verify_message}); {fix}")

    def _refusal(self, error: OSError) -> ToofError:
        if isinstance(error, Forbidden):
            user = self._address.login()[0]
            return ToofError(f"{self._address} does not let {user!r} read {error}; is it the right login?")
        return ToofError(f"{self._address} refuses {self._address.describe_login()}")

    def _receive(self, packet: Packet, deliver: Callable[[Message], None]) -> None:
        try:
            topic = packet.topic
        except UnicodeDecodeError:
            return self._drop("malformed", "", "its topic is not UTF-8")
        try:
            if packet.retain:
                raise wire.Unreadable("stale", "nothing in this protocol is retained")
            message = wire.decode(topic, bytes(packet.payload))
        except wire.Unreadable as error:
            self._drop(error.reason, topic, str(error))
        else:
            deliver(message)

    def _drop(self, reason: str, topic: str, detail: str) -> None:
        self._dropped[reason] += 1
        self._quiet.warn(reason, f"dropped a message on {topic!r:.120} ({reason}): {detail!r}")
