"""HTTP services on loopback, for helpers to call."""

import threading
import time
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from toof_shared.limits import MAX_PAYLOAD_BYTES
from toof_shared.runtime.ports import free_port


class Reverser:
    """Answers with the payload reversed after `takes_s(payload)`, unless the payload names a fault."""

    def __init__(self, takes_s=lambda _: 0):
        self.port, self.takes_s = free_port(), takes_s
        self.url = f"http://127.0.0.1:{self.port}/"
        self.requests, self.closed, self.is_loading = [], [], False
        self._server = None

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()

    def start(self):
        self._server = ThreadingHTTPServer(("127.0.0.1", self.port), _Handler)
        self._server.owner = self
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()

    def stop(self):
        if self._server:
            self._server.shutdown()
            self._server.server_close()
            self._server = None


class _Handler(BaseHTTPRequestHandler):
    def do_HEAD(self):
        self.answer(503 if self.server.owner.is_loading else 405, b"")

    def do_POST(self):
        owner, body = self.server.owner, self.rfile.read(int(self.headers["Content-Length"]))
        owner.requests.append((self.path, self.headers["Content-Type"], body))
        if body == b"hang":
            with suppress(ConnectionError):
                self.rfile.read(1)
            owner.closed.append(body)
        elif body == b"die":
            owner.stop()
        elif body == b"error":
            self.answer(500, b"out of\nmemory\x1b[2J")
        elif body == b"redirect":
            self.answer(307, b"", Location=f"{owner.url}elsewhere")
        elif body == b"much":
            self.answer(200, bytes(MAX_PAYLOAD_BYTES + 1))
        elif body == b"short":
            self.answer(200, b"abc", **{"Content-Length": 9})
        elif body == b"junk":
            self.wfile.write(b"SSH-2.0\r\n\r\n")
        elif body == b"chunks":
            self.wfile.write(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nab\r\n1\r\nc\r\n0\r\n\r\n")
        else:
            time.sleep(owner.takes_s(body))
            self.answer(200, body[::-1])

    def answer(self, status, body, **headers):
        with suppress(ConnectionError):
            self.send_response(status)
            for name, value in headers.items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(body)

    def log_message(self, *_):
        pass
