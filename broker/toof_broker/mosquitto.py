"""Mosquitto's configuration."""

import base64
import hashlib
import os
import secrets
import shutil
from pathlib import Path

from toof_broker.access import rights
from toof_broker.accounts import Account, write_private
from toof_broker.public import CERTIFICATE, Public
from toof_shared.errors import InputError
from toof_shared.limits import MAX_PACKET_BYTES

_ITERATIONS = 101  # Mosquitto's own default; these passwords are random, so stretching adds nothing.


def find() -> str | None:
    return shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin:/usr/local/sbin:/opt/homebrew/sbin")


def configure(work: Path, accounts: dict[str, Account], host: str, port: int, public: Public | None) -> list[str]:
    """Writes the files, and returns the command that runs the broker on them."""
    program = find()
    if not program:
        raise InputError("Mosquitto is not installed; the embedded broker needs no package")
    rules = []
    for name, account in accounts.items():
        allowed = rights(name, is_device=account.is_device)
        rules += [f"user {name}", *(f"topic read {t}" for t in allowed.reads)]
        rules += [f"topic write {t}" for t in allowed.writes]
    write_private(work / "acl", "\n".join(rules) + "\n")
    write_private(work / "passwords", "".join(f"{name}:{_hash(each.password)}\n" for name, each in accounts.items()))
    settings = [
        f"listener {port} {host}",
        "allow_anonymous false",
        f"password_file {work / 'passwords'}",
        f"acl_file {work / 'acl'}",
        "set_tcp_nodelay true",
        f"max_packet_size {MAX_PACKET_BYTES}",
        "persistence false",
        "log_type error",
        "log_type warning",
        # Started by root, it would switch to a user who cannot read these files.
        *(["user root"] if os.getuid() == 0 else []),
    ]
    if public:
        certificate = work / CERTIFICATE
        settings += [f"listener {public.port} {public.bound_to}", f"certfile {certificate}", f"keyfile {certificate}"]
    write_private(work / "mosquitto.conf", "\n".join(settings) + "\n")
    return [program, "-c", str(work / "mosquitto.conf")]


def _hash(password: str) -> str:
    salt = secrets.token_bytes(12)
    digest = hashlib.pbkdf2_hmac("sha512", password.encode(), salt, _ITERATIONS)
    return f"$7${_ITERATIONS}${base64.b64encode(salt).decode()}${base64.b64encode(digest).decode()}"
