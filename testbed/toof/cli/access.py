"""`toof credentials`."""

import shlex
import time
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from toof.cli import options as o
from toof_shared.errors import InputError, ToofError

_RELOAD_S = 10


def credentials(
    name: Annotated[
        str, Argument(help="`operator` reads all and injects; any other name is a helper's or a device's.")
    ] = "operator",
    device: Annotated[bool, Option("--device", help="It may only submit tasks and read their answers.")] = False,
    mosquitto: Annotated[bool, Option("--mosquitto", help="Print an options file for mosquitto_sub.")] = False,
    ca_file: Annotated[
        Path | None, Option(help="With --mosquitto: where TOOF_CA is saved on the machine that will use the options.")
    ] = None,
    broker: Annotated[str | None, Option(metavar="URL", help="The broker's address as you reach it.")] = None,
    credentials: o.Credentials = None,
    as_json: o.Json = False,
) -> None:
    """Print a login for the running broker, as shell exports. A new account is made on the spot."""
    from toof.cli.display import print_json
    from toof_broker.accounts import AUTHORITY, announced, ensure_login
    from toof_shared.runtime.address import BrokerAddress, credentials_folder
    from toof_shared.scenario.fields import check_helper_names

    if name != "operator" or device:
        check_helper_names([name])
    address = BrokerAddress.parse(broker) if broker else None
    folder = credentials or (credentials_folder(address.port) if address and not address.tls else _only_broker())
    if not (running := announced(folder)):
        raise ToofError(f"no running broker keeps its passwords in {folder}")
    if running.public_url and not (address and address.tls):
        address = BrokerAddress.parse(running.public_url)
    address = address or BrokerAddress("127.0.0.1", running.port)
    login = {"broker": address.url, "username": name, "password": ensure_login(folder, name, is_device=device)}
    if running.public_url:
        login["ca"] = (folder / AUTHORITY).read_text(encoding="ascii")
    _wait_until_loaded(folder, name)
    if as_json:
        print_json(login)
    elif mosquitto:
        print(f"-h {address.host}\n-p {address.port}\n-u {name}\n-P {login['password']}")
        if running.public_url:
            print(f"--cafile {ca_file or (folder / AUTHORITY).resolve()}")
    else:
        for key, value in login.items():
            print(f"export TOOF_{key.upper()}={shlex.quote(value)}")


def _wait_until_loaded(folder: Path, name: str) -> None:
    from toof_broker.accounts import announced

    deadline = time.monotonic() + _RELOAD_S
    while not ((running := announced(folder)) and name in running.accounts):
        if time.monotonic() > deadline:
            raise ToofError(f"the broker has not taken up the account {name!r}; is it still running?")
        time.sleep(0.1)


def _only_broker() -> Path:
    from toof_broker.accounts import announced
    from toof_shared.runtime.address import credentials_folder
    from toof_shared.runtime.ports import answers

    folders = {}  # By port.
    for folder in credentials_folder(0).parent.glob("credentials-*"):
        if found := announced(folder):
            folders[found.port] = folder
    ports = sorted(port for port in folders if answers("127.0.0.1", port))
    if not ports:
        raise ToofError("no broker is running here; under Compose, use `docker compose exec broker toof credentials`")
    if len(ports) > 1:
        raise InputError(f"several brokers are running; give --broker 127.0.0.1:PORT, with one of {ports}")
    return folders[ports[0]]
