"""TLS in front of the embedded broker, which can listen for MQTT at only one address."""

import asyncio
import socket
import ssl
import threading
from contextlib import suppress
from pathlib import Path

from toof_broker.public import Public
from toof_shared.runtime.ports import listen

_HANDSHAKE_S = 10
_READ_BYTES = 1 << 18


def start(public: Public, certificate: Path, host: str, port: int) -> None:
    """Passes each connection on to the broker at this host and port, for as long as the process lives."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate)
    listener = listen(public.bound_to, public.port, "the broker")
    threading.Thread(target=asyncio.run, args=(_serve(listener, context, host, port),), daemon=True).start()


async def _serve(listener: socket.socket, context: ssl.SSLContext, host: str, port: int) -> None:
    async def join(from_client: asyncio.StreamReader, to_client: asyncio.StreamWriter) -> None:
        try:
            to_client.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            from_broker, to_broker = await asyncio.open_connection(host, port)
        except OSError:
            to_client.close()
            return
        await asyncio.gather(_copy(from_client, to_broker), _copy(from_broker, to_client))

    server = await asyncio.start_server(join, sock=listener, ssl=context, ssl_handshake_timeout=_HANDSHAKE_S)
    await server.serve_forever()


async def _copy(source: asyncio.StreamReader, target: asyncio.StreamWriter) -> None:
    with suppress(OSError):
        while data := await source.read(_READ_BYTES):
            target.write(data)
            await target.drain()
    target.close()
