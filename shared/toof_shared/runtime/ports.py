"""TCP ports: listening with a clear error when a port is taken, probing a port, and finding a free one."""

import errno
import socket
from contextlib import suppress

from toof_shared.errors import ToofError


def listen(host: str, port: int, who: str) -> socket.socket:
    try:
        return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            raise ToofError(
                f"port {port} is already in use, so {who} cannot start; stop what has it, or choose another port"
            ) from None
        raise ToofError(f"{who} cannot listen on {host}:{port}: {error.strerror}") from None


def answers(host: str, port: int) -> bool:
    try:
        socket.create_connection(("127.0.0.1" if host == "0.0.0.0" else host, port), timeout=3).close()
    except OSError:
        return False
    return True


def first_free_port(host: str, usual: int) -> int:
    """The usual port, or the next one that is free. So it stays the same from one start to the next."""
    for port in range(usual, usual + 100):
        with suppress(ToofError), listen(host, port, "toof"):
            return port
    raise ToofError(f"none of the ports {usual} to {usual + 99} is free on {host}")


def free_port() -> int:
    """A port that the kernel will give to no one else for a minute, though a server may ask for it by number."""
    with listen("127.0.0.1", 0, "toof") as probe, socket.create_connection(probe.getsockname()):
        probe.accept()[0].close()  # The side that closes first is left in TIME_WAIT, which holds the port.
        return int(probe.getsockname()[1])
