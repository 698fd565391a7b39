"""A slow link on loopback, which needs no root: a TCP relay that paces the bytes and counts them."""

import socket
import threading
import time
from contextlib import suppress


class SlowLink:
    """For a `with` block. Clients connect to `port`. All their connections share one rate in each direction."""

    def __init__(self, to_port, mbps):
        self.bytes = {"to the client": 0, "from the client": 0}
        self._to_port, self._byte_s = to_port, 8e-6 / mbps
        self._free_at = dict.fromkeys(self.bytes, 0.0)
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._sockets, self._lock = [], threading.Lock()
        self.port = self._listener.getsockname()[1]

    def __enter__(self):
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *_):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
        self.cut()

    def cut(self):
        """Ends every connection. What was on its way is lost."""
        while self._sockets:
            _close(self._sockets.pop())

    def _accept(self):
        with suppress(OSError):
            while True:
                client = self._listener.accept()[0]
                try:
                    server = socket.create_connection(("127.0.0.1", self._to_port))
                except OSError:
                    client.close()
                    continue
                self._sockets += [client, server]
                for ends in ((client, server, "from the client"), (server, client, "to the client")):
                    ends[1].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self._carry, args=ends, daemon=True).start()

    def _carry(self, source, target, direction):
        with suppress(OSError):
            while data := source.recv(8192):
                with self._lock:
                    self.bytes[direction] += len(data)
                    # The 10 ms make up for a sleep that was too long.
                    begins_at = max(self._free_at[direction], time.monotonic() - 0.01)
                    arrives_at = self._free_at[direction] = begins_at + len(data) * self._byte_s
                time.sleep(max(0, arrives_at - time.monotonic()))
                target.sendall(data)
        _close(target)


def _close(connection):
    with suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)
    connection.close()
