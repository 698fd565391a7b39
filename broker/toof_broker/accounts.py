"""Credentials on disk: FOLDER/ACCOUNT/password, so that a container can be given one account's folder and no more."""

import json
import os
import secrets
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from toof_shared.errors import InputError, ToofError
from toof_shared.scenario.fields import node_order

LOADED = ".loaded"
SPARE = ".spare"  # Accounts for helpers that do not know their names in advance.
AUTHORITY = ".authority.pem"  # The certificate that clients trust, with its key beside it.
_OF_A_DEVICE = "device-"  # Begins a device's password, so that an account and its kind are written in one step.


class Account(NamedTuple):
    password: str
    is_device: bool


class Running(NamedTuple):
    """What a running broker announces about itself."""

    port: int
    public_url: str  # Empty unless it has a --host.
    accounts: list[str]


def ensure_secret(path: Path, prefix: str = "") -> str:
    """The secret in this file, which is made if it is not there."""
    try:
        if not path.exists():
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            draft = path.with_suffix(f".{os.getpid()}")
            write_private(draft, prefix + secrets.token_hex(24))
            draft.replace(path)  # No reader ever sees half of it.
        return path.read_text(encoding="utf-8").strip()
    except OSError as error:
        raise ToofError(f"{path}: cannot keep a password there: {error.strerror}") from None


def ensure_account(folder: Path, account: str) -> str:
    return ensure_secret(folder / account / "password")


def ensure_login(folder: Path, name: str, *, is_device: bool) -> str:
    """The password of an account of this kind. A name never changes its kind, since its holder keeps the password."""
    known = read_accounts(folder).get(name)
    if known and known.is_device and not is_device:
        raise InputError(f"{name!r} is a device's account; add --device, or give the helper another name")
    if known and is_device and not known.is_device:
        raise InputError(f"{name!r} is a helper's account; give the device another name")
    return ensure_secret(folder / name / "password", _OF_A_DEVICE if is_device else "")


def read_accounts(folder: Path) -> dict[str, Account]:
    paths = [*sorted(folder.glob(f"{SPARE}/*/password")), *sorted(folder.glob("*/password"))]
    accounts = {}
    for path in paths:
        with suppress(FileNotFoundError):  # It is being deleted.
            password = path.read_text(encoding="utf-8").strip()
            accounts[path.parent.name] = Account(password, is_device=password.startswith(_OF_A_DEVICE))
    return accounts


def claim_spare(folder: Path) -> str:
    """The first spare account that no running helper holds. The lock lasts as long as this process."""
    import fcntl  # Not at the top, since `toof compose` needs this module on Windows too.

    for path in sorted(folder.glob("*/password"), key=lambda path: node_order(path.parent.name)):
        lock = os.open(path, os.O_RDONLY)
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(lock)
        else:
            return path.parent.name
    raise ToofError(f"no spare account is free in {folder}; raise the broker's --spare")


def announce(folder: Path, running: Running) -> None:
    draft = folder / f"{LOADED}.new"
    draft.write_text(json.dumps(running), encoding="utf-8")
    draft.replace(folder / LOADED)


def announced(folder: Path) -> Running | None:
    try:
        return Running(*json.loads((folder / LOADED).read_text(encoding="utf-8")))
    except (FileNotFoundError, ValueError):  # A killed broker of an earlier release has left other text.
        return None


def write_private(path: Path, text: str) -> None:
    with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "w", encoding="utf-8") as file:
        file.write(text)
