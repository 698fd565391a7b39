"""Where the broker is, and how to log in to it."""

import ipaddress
import os
import ssl
from dataclasses import dataclass, field, replace
from pathlib import Path
from urllib.parse import unquote, urlsplit

from toof_shared.errors import InputError
from toof_shared.limits import MAX_PACKET_BYTES


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host == "localhost"


def credentials_folder(port: int) -> Path:
    """Where a broker on this machine keeps its passwords: outside the run's folder, which people publish."""
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state", "toof", f"credentials-{port}")


@dataclass(frozen=True)
class BrokerAddress:
    host: str
    port: int
    tls: bool = False
    ca_file: Path | None = None
    ca: str | None = field(default=None, repr=False)  # The authority's certificate itself, in place of a file.
    credentials: Path | None = None  # A folder with ACCOUNT/password for each account.
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    account: str = ""  # Whose password file to use.
    max_packet_bytes: int | None = None  # The broker's limit, if it is known.

    @classmethod
    def parse(
        cls, url: str, ca_file: Path | None = None, credentials: Path | None = None, max_packet_bytes: int | None = None
    ) -> "BrokerAddress":
        try:
            parts = urlsplit(url if "://" in url else f"mqtt://{url}")
            tls = parts.scheme == "mqtts"
            port = parts.port or (8883 if tls else 1883)
            if parts.scheme not in ("mqtt", "mqtts", "tcp") or not parts.hostname:
                raise ValueError
        except ValueError:
            # The URL is not repeated: it may hold a password.
            raise InputError("--broker: expected mqtt://HOST[:PORT] or mqtts://HOST[:PORT]") from None
        if ca_file:
            if not tls:
                raise InputError("--ca-file needs an mqtts:// broker")
            try:
                ssl.create_default_context(cafile=ca_file)
            except OSError as error:
                raise InputError(f"{ca_file}: not a readable CA file: {error.strerror}") from None
        ca = os.environ.get("TOOF_CA") if tls and not ca_file else None
        if ca:
            try:
                ssl.create_default_context(cadata=ca)
            except (OSError, TypeError, ValueError):
                raise InputError(
                    "TOOF_CA is not a certificate as PEM text; paste all the lines that `toof credentials` prints, "
                    "or give a file with --ca-file"
                ) from None
        username = unquote(parts.username) if parts.username else os.environ.get("TOOF_USERNAME")
        password = unquote(parts.password) if parts.password else os.environ.get("TOOF_PASSWORD")
        return cls(
            parts.hostname,
            port,
            tls=tls,
            ca_file=ca_file,
            ca=ca or None,
            credentials=credentials,
            username=username or None,
            password=password or None,
            max_packet_bytes=max_packet_bytes and min(max_packet_bytes, MAX_PACKET_BYTES),
        )

    def as_account(self, account: str) -> "BrokerAddress":
        return replace(self, account=account)

    def login(self) -> tuple[str | None, str | None]:
        """The username and password. Read for each connection, as the broker may write the file after we start."""
        folder = self.credentials
        if not (folder or self.username) and is_loopback(self.host):
            local = credentials_folder(self.port)
            folder = local if (local / self.account).is_dir() else None
        if folder:
            return self.account, (folder / self.account / "password").read_text(encoding="utf-8").strip()
        return self.username, self.password

    def tls_context(self) -> ssl.SSLContext:
        context = ssl.create_default_context(cafile=self.ca_file, cadata=self.ca)
        if self.ca_file or self.ca:  # Python 3.13 would refuse a private authority made by Mosquitto's own recipe.
            context.verify_flags &= ~ssl.VERIFY_X509_STRICT
        return context

    def environment(self) -> dict[str, str]:
        """This address as environment variables for a child process, since anyone can read a command line."""
        values: dict[str, object] = {"BROKER": self.url, "CA_FILE": self.ca_file, "CREDENTIALS": self.credentials}
        values |= {"USERNAME": self.username, "PASSWORD": self.password, "MAX_PACKET_BYTES": self.max_packet_bytes}
        return {f"TOOF_{name}": str(value or "") for name, value in values.items()}

    def describe_login(self) -> str:
        if username := self.login()[0]:
            return f"the password of {username!r}; for a built-in broker, `toof credentials` prints the right one"
        return "clients without a password; set TOOF_USERNAME and TOOF_PASSWORD (see `toof credentials`)"

    @property
    def url(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'mqtts' if self.tls else 'mqtt'}://{host}:{self.port}"

    def __str__(self) -> str:
        return f"the broker at {self.url}"
