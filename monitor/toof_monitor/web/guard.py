"""Access control for the monitor. The guard wraps the whole app, so it covers every route."""

import base64
import hmac
import re
from collections.abc import Sequence

from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from toof_shared.errors import InputError
from toof_shared.limits import MAX_REQUEST_BYTES
from toof_shared.runtime.address import is_loopback

_TOO_LARGE = f"the request is larger than the limit of {MAX_REQUEST_BYTES >> 20} MiB"


class Access:
    def __init__(self, host: str, token: str, behind_loopback: bool, names: Sequence[str]) -> None:
        exposed = not (is_loopback(host) or behind_loopback)
        if exposed and not token:
            raise InputError(f"on {host}, anyone who can reach the monitor could steer the run; set TOOF_TOKEN first")
        self._token = token.encode()
        # An exposed monitor cannot know its names, and its token already defeats DNS rebinding.
        self._names = None if exposed and not names else {name.lower() for name in names}

    def refusal(self, path: str, headers: Headers) -> tuple[int, str] | None:
        host = headers.get("host", "").lower()
        name = re.sub(r":\d+$", "", host)
        if self._names is not None and name not in self._names and not is_loopback(name):
            return 403, "the Host header is not this monitor's; --allow-host adds a name"
        if headers.get("origin", f"http://{host}").lower() not in (f"http://{host}", f"https://{host}"):
            return 403, "requests from other sites are refused"
        if self._token and path != "/healthz" and not hmac.compare_digest(_presented(headers), self._token):
            return 401, "this monitor needs its token: set TOOF_TOKEN, or in a browser give it as the password"
        length = headers.get("content-length", "0")
        if len(length) > 18 or int(length) > MAX_REQUEST_BYTES:  # `int` refuses a very long number.
            return 413, _TOO_LARGE
        return None


def _presented(headers: Headers) -> bytes:
    scheme, _, value = headers.get("authorization", "").partition(" ")
    if scheme.lower() == "basic":  # The one scheme that a browser asks its user for.
        try:
            return base64.b64decode(value).partition(b":")[2]
        except ValueError:
            return b""
    return value.strip().encode("latin-1") if scheme.lower() == "bearer" else b""


def guard(app: ASGIApp, access: Access) -> ASGIApp:
    async def guarded(scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await send({"type": "websocket.close"})  # The monitor offers none.
            return
        if refusal := access.refusal(scope["path"], Headers(scope=scope)):
            ask = {"WWW-Authenticate": 'Basic realm="TOOF"'} if refusal[0] == 401 else {}
            await JSONResponse({"detail": refusal[1]}, refusal[0], ask)(scope, receive, send)
            return
        size = 0

        async def counted() -> Message:
            """A chunked body states no length."""
            nonlocal size
            message = await receive()
            size += len(message.get("body", b""))
            if size > MAX_REQUEST_BYTES:
                raise HTTPException(413, _TOO_LARGE)
            return message

        await app(scope, counted, send)

    return guarded
