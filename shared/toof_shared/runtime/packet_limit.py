"""The broker's limit on packet size. An MQTT 3.1.1 client cannot ask for it, and is disconnected if it exceeds it."""

import asyncio
import logging

from toof_shared.limits import MAX_PACKET_BYTES, SMALLEST_PACKET_LIMIT
from toof_shared.runtime.address import BrokerAddress
from toof_shared.runtime.connection import connect

_HEADER_BYTES = 7  # The packet's type, its length and the topic's.
_TRIES = 2  # One hang-up may be chance.


def packet_bytes(topic: str, payload: bytes) -> int:
    return _HEADER_BYTES + len(topic) + len(payload)


class PacketLimit:
    """Packets up to `safe_bytes` pass, and those over `most_bytes` do not. A stated limit sets both."""

    def __init__(self, address: BrokerAddress) -> None:
        self.safe_bytes = address.max_packet_bytes or SMALLEST_PACKET_LIMIT
        self.most_bytes = address.max_packet_bytes or MAX_PACKET_BYTES
        self._address = address
        self._turn = asyncio.Lock()

    def cause(self, size: int) -> str:
        """Why a packet of this size cannot pass."""
        if self.most_bytes == (self._address.max_packet_bytes or MAX_PACKET_BYTES):
            return f"it takes {size:,} bytes, and the broker's packet limit is {self.most_bytes:,}"
        return f"it takes {size:,} bytes, and the broker hangs up on a packet of {self.most_bytes + 1:,}"

    async def send_separately(self, topic: str, payload: bytes) -> bool:
        """Sends a packet over a separate connection, where a disconnection harms no other task. True if it passed.

        Raises OSError if the broker cannot be reached, which shows nothing about the packet.
        """
        size = packet_bytes(topic, payload)
        async with self._turn:
            if size > self.most_bytes:
                return False
            for _ in range(_TRIES):
                async with connect(self._address) as connection:
                    connection.publish(topic, payload)
                    try:
                        await connection.flush()
                    except ConnectionError:
                        continue
                self.safe_bytes = max(self.safe_bytes, size)
                return True
            self.most_bytes = size - 1
            logging.getLogger("toof").warning(
                "%s keeps hanging up on a packet of %s bytes, so none that large is sent from now on; "
                "raise its packet limit, or state it with --max-packet-bytes",
                self._address,
                f"{size:,}",
            )
            return False
