"""Credentials on disk: FOLDER/ACCOUNT/password, so that a container can be given one account's folder and no more."""

import os
import secrets
from collections.abc import Iterable
from pathlib import Path

from toof_shared.errors import ToofError
from toof_shared.model.fields import node_order

LOADED = ".loaded"
SPARE = ".spare"  # Accounts for helpers that do not know their names in advance.


def ensure_secret(path: Path) -> str:
    """The secret in this file, which is made if it is not there."""
    try:
        if not path.exists():
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            draft = path.with_suffix(f".{os.getpid()}")
            write_private(draft, secrets.token_hex(24))
            draft.replace(path)  # No reader ever sees half of it.
        return path.read_text(encoding="utf-8").strip()
    except OSError as error:
        raise ToofError(f"{path}: cannot keep a password there: {error.strerror}") from None


def ensure_account(folder: Path, account: str) -> str:
    return ensure_secret(folder / account / "password")


def read_accounts(folder: Path) -> dict[str, str]:
    paths = [*sorted(folder.glob(f"{SPARE}/*/password")), *sorted(folder.glob("*/password"))]
    return {path.parent.name: path.read_text(encoding="utf-8").strip() for path in paths}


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


def announce(folder: Path, port: int, accounts: Iterable[str]) -> None:
    """Notes the running broker's port and the accounts that it has loaded."""
    draft = folder / f"{LOADED}.new"
    draft.write_text(" ".join([str(port), *accounts]), encoding="utf-8")
    draft.replace(folder / LOADED)


def announced(folder: Path) -> tuple[int, list[str]] | None:
    try:
        port, *accounts = (folder / LOADED).read_text(encoding="utf-8").split()
    except FileNotFoundError:
        return None
    return int(port), accounts


def write_private(path: Path, text: str) -> None:
    with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "w", encoding="utf-8") as file:
        file.write(text)
