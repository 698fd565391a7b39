"""A helper's client for its node's service.

Each request has a connection of its own to the named address. So no proxy or redirect is ever followed, and closing
the connection tells the service that its task was dropped.
"""

import asyncio
import os
import socket
import ssl
from collections.abc import Callable
from typing import NamedTuple
from urllib.parse import urlsplit

import h11

from toof_helper.work.worker_process import POLL_S
from toof_shared.errors import one_line
from toof_shared.limits import MAX_PAYLOAD_BYTES

_PROBE_TIMEOUT_S = 2.0
_NOT_READY = (502, 503, 504)  # From a server that is still loading, or from a proxy in front of one.
_SHOWN_BYTES = 200  # Of an error's body.
_READ_BYTES = 1 << 18


class _Response(NamedTuple):
    status: int
    body: bytes


class _Failed(Exception):
    """No usable response came. The text continues a sentence that begins with the service's name."""


class HttpService:
    """Posts a task's payload to a URL. The response's body is the result."""

    def __init__(self, url: str, content_type: str) -> None:
        self._url, self._content_type = urlsplit(url), content_type
        self._tls = ssl.create_default_context() if self._url.scheme == "https" else None
        self._name = f"the service at {self._url.netloc}"

    async def post(self, payload: bytes, timeout_s: float, is_wanted: Callable[[], bool]) -> tuple[bytes, str]:
        """The result, and the error if there was one. The request is closed once the task is no longer wanted."""
        request = asyncio.ensure_future(self._request("POST", payload, timeout_s))
        try:
            while not request.done():
                if not is_wanted():
                    return b"", ""
                await asyncio.wait([request], timeout=POLL_S)
            response = request.result()
        except _Failed as failure:
            return b"", f"{self._name} {failure}"
        finally:
            request.cancel()
        if 200 <= response.status < 300:
            return response.body, ""
        return b"", self._describe(response)

    async def probe(self) -> str:
        """Why the service cannot take work. Empty if it answers, even if only to say that it has no such method."""
        try:
            response = await self._request("HEAD", b"", _PROBE_TIMEOUT_S)
        except _Failed as failure:
            return f"{self._name} {failure}"
        return self._describe(response) if response.status in _NOT_READY else ""

    def _describe(self, response: _Response) -> str:
        if 300 <= response.status < 400:
            return f"{self._name} answered {response.status}, and redirects are not followed"
        text = " ".join(one_line(response.body[:_SHOWN_BYTES].decode(errors="replace")).split())
        return f"{self._name} answered {response.status}" + (f": {text}" if text else "")

    async def _request(self, method: str, body: bytes, timeout_s: float) -> _Response:
        url, writer = self._url, None
        try:
            async with asyncio.timeout(timeout_s):
                port = url.port or (443 if self._tls else 80)
                reader, writer = await asyncio.open_connection(url.hostname, port, ssl=self._tls)
                connection = h11.Connection(h11.CLIENT)
                for event in (self._head(method, len(body)), h11.Data(body), h11.EndOfMessage()):
                    writer.write(connection.send(event) or b"")
                return await _read_response(connection, reader)
        except TimeoutError:
            raise _Failed(f"did not answer within {timeout_s:g} s") from None
        except OSError as error:
            what = "broke the connection" if writer else "cannot be reached"
            raise _Failed(f"{what} ({_cause_of(error)})") from None
        finally:
            if writer:
                writer.transport.abort()

    def _head(self, method: str, length: int) -> h11.Request:
        url = self._url
        headers = {"Host": url.netloc, "Connection": "close", "Accept-Encoding": "identity"}
        if method == "POST":
            headers |= {"Content-Type": self._content_type, "Content-Length": str(length)}
        target = (url.path or "/") + (f"?{url.query}" if url.query else "")
        return h11.Request(method=method, target=target, headers=list(headers.items()))


async def _read_response(connection: h11.Connection, reader: asyncio.StreamReader) -> _Response:
    status, body, is_closed = 0, bytearray(), False
    while True:
        try:
            event = connection.next_event()
        except h11.RemoteProtocolError:
            what = "closed the connection before it had answered" if is_closed else "did not answer in HTTP"
            raise _Failed(what) from None
        if event is h11.NEED_DATA:
            data = await reader.read(_READ_BYTES)
            is_closed = not data
            connection.receive_data(data)
        elif isinstance(event, h11.Response):
            status = event.status_code
        elif isinstance(event, h11.Data):
            body += event.data
            if len(body) > MAX_PAYLOAD_BYTES:
                raise _Failed(f"answered with more than the limit of {MAX_PAYLOAD_BYTES >> 20} MiB")
        elif isinstance(event, h11.EndOfMessage):
            return _Response(status, bytes(body))


def _cause_of(error: OSError) -> str:
    if error.errno and not isinstance(error, ssl.SSLError | socket.gaierror):
        return os.strerror(error.errno)  # asyncio's own text only repeats the address.
    return error.strerror or str(error)
