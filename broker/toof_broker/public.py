"""The address at which other machines reach the broker, with TLS."""

import ipaddress
import logging
import re
from typing import NamedTuple

from toof_shared.errors import InputError, ToofError
from toof_shared.runtime.address import BrokerAddress, is_loopback
from toof_shared.runtime.ports import first_free_port, listen

USUAL_PORT = 8883
CERTIFICATE = "broker.pem"  # With its key, in the running broker's own folder.
ALL_ADDRESSES = ("0.0.0.0", "::")


class Public(NamedTuple):
    """The broker's listener with TLS."""

    host: str  # As other machines know it: an address or a name.
    port: int
    bound_to: str  # The address that it listens on.

    @classmethod
    def at(cls, host: str, port: int | None, *, bound_to: str | None = None) -> "Public":
        """Raises unless the broker can listen there. With no port, it takes the first free one from 8883 on."""
        host = host.strip("[]")
        if host in ALL_ADDRESSES or not (as_address(host) or re.fullmatch(r"[A-Za-z0-9.-]{1,253}", host)):
            raise InputError(
                f"--host {host!r:.80}: expected the one address or name at which other machines reach this one, "
                "with no port, such as 192.0.2.10"
            )
        try:
            with listen(bound_to or host, 0, "the broker") as probe:
                bound_to = str(probe.getsockname()[0])
        except ToofError:
            raise InputError(
                f"--host {host}: that is not an address or a name of this machine; `ip address` lists its addresses"
            ) from None
        if is_loopback(bound_to) and not is_loopback(host):
            logging.getLogger("toof").warning(
                "%s stands for %s here, which no other machine can reach; give --host an address", host, bound_to
            )
        port = port or first_free_port(bound_to, USUAL_PORT)
        listen(bound_to, port, "the broker").close()
        return cls(host, port, bound_to)

    @property
    def url(self) -> str:
        return BrokerAddress(self.host, self.port, tls=True).url


def as_address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None
