"""Calls to a running monitor."""

import json
import os
from http.client import HTTPException
from pathlib import Path
from typing import Any
from urllib.error import HTTPError
from urllib.request import ProxyHandler, Request, build_opener

from toof_shared.errors import InputError, ToofError


def default_url() -> str:
    return os.environ.get("TOOF_URL") or f"http://127.0.0.1:{os.environ.get('TOOF_PORT') or 8080}"


def read_token() -> str:
    """From TOOF_TOKEN, or the file that TOOF_TOKEN_FILE names, as a Swarm secret is given."""
    file = os.environ.get("TOOF_TOKEN_FILE")
    token = os.environ.get("TOOF_TOKEN", "")
    if not token and file:
        token = Path(file).read_text(encoding="utf-8-sig", errors="replace")
    token = token.strip()
    if not (token.isascii() and token.isprintable()):
        raise InputError("TOOF_TOKEN: expected printable ASCII, which is all that an HTTP header can carry")
    return token


class Busy(ToofError):
    """The same call may succeed later."""


class Unreachable(ToofError):
    """No monitor answered."""


class Monitor:
    def __init__(self, url: str | None = None, token: str | None = None) -> None:
        url = url or default_url()
        self.url = (url if "://" in url else f"http://{url}").rstrip("/")
        if not self.url.startswith(("http://", "https://")):
            raise InputError(f"{url}: expected a URL such as http://127.0.0.1:8080")
        self._token = token or read_token()
        self._opener = build_opener(ProxyHandler({}))  # A proxy for the web cannot reach a testbed.

    def call(self, method: str, path: str, body: Any = None, timeout_s: float = 15) -> Any:
        headers = {"Content-Type": "application/octet-stream" if isinstance(body, bytes) else "application/json"}
        if self._token:
            headers["Authorization"] = f"Bearer {self._token}"
        data = body if body is None or isinstance(body, bytes) else json.dumps(body).encode()
        try:
            with self._opener.open(Request(self.url + path, data, headers, method=method), timeout=timeout_s) as answer:
                return json.load(answer)
        except HTTPError as error:
            raise _refusal(error) from None
        except (OSError, HTTPException) as error:
            cause = getattr(error, "reason", error)
            raise Unreachable(
                f"no monitor answers at {self.url} ({getattr(cause, 'strerror', None) or cause}); "
                "is the testbed up? --url or TOOF_URL gives another address"
            ) from None
        except ValueError:
            raise ToofError(f"what answers at {self.url} is not a TOOF monitor") from None


def _refusal(error: HTTPError) -> ToofError:
    try:
        text = str(json.load(error)["detail"])
    except (ValueError, LookupError, TypeError):
        text = f"{error.url} answered {error.code} {error.reason}"
    if error.code in (429, 503, 504):
        return Busy(text)
    return InputError(text) if error.code in (404, 413, 422) else ToofError(text)
