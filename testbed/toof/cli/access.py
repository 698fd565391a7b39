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
    name: Annotated[str, Argument(help="`operator` reads all and injects; any other name is a helper's.")] = "operator",
    mosquitto: Annotated[bool, Option("--mosquitto", help="Print an options file for mosquitto_sub.")] = False,
    broker: Annotated[str | None, Option(metavar="URL", help="The broker's address as you reach it.")] = None,
    credentials: o.Credentials = None,
    as_json: o.Json = False,
) -> None:
    """Print a login for the running broker, as shell exports. A new helper's account is made on the spot."""
    from toof.cli.display import print_json
    from toof_broker.accounts import announced, ensure_account
    from toof_shared.model.fields import check_helper_names
    from toof_shared.runtime.address import BrokerAddress, credentials_folder

    if name != "operator":
        check_helper_names([name])
    address = BrokerAddress.parse(broker) if broker else None
    folder = credentials or (credentials_folder(address.port) if address else _only_broker())
    if not (running := announced(folder)):
        raise ToofError(f"no running broker keeps its passwords in {folder}")
    address, password = address or BrokerAddress("127.0.0.1", running[0]), ensure_account(folder, name)
    deadline = time.monotonic() + _RELOAD_S
    while not ((running := announced(folder)) and name in running[1]):
        if time.monotonic() > deadline:
            raise ToofError(f"the broker has not taken up the account {name!r}; is it still running?")
        time.sleep(0.1)
    if as_json:
        print_json({"broker": address.url, "username": name, "password": password})
    elif mosquitto:
        print(f"-h {address.host}\n-p {address.port}\n-u {name}\n-P {password}")
    else:
        for key, value in (("BROKER", address.url), ("USERNAME", name), ("PASSWORD", password)):
            print(f"export TOOF_{key}={shlex.quote(value)}")


def _only_broker() -> Path:
    from toof_broker.accounts import announced
    from toof_shared.runtime.address import credentials_folder
    from toof_shared.runtime.ports import answers

    folders = {}  # By port.
    for folder in credentials_folder(0).parent.glob("credentials-*"):
        if found := announced(folder):
            folders[found[0]] = folder
    ports = sorted(port for port in folders if answers("127.0.0.1", port))
    if not ports:
        raise ToofError("no broker is running here; under Compose, use `docker compose exec broker toof credentials`")
    if len(ports) > 1:
        raise InputError(f"several brokers are running; give --broker 127.0.0.1:PORT, with one of {ports}")
    return folders[ports[0]]
