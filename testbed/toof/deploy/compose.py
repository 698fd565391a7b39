"""A scenario's Compose file. It is filled in from a template, so that it keeps its comments and anchors."""

import json
import logging
import math
import os
import re
from pathlib import Path
from typing import Any

import yaml

from toof import scenarios
from toof.deploy import layout
from toof.deploy.layout import files_of, helper_services, literal
from toof_shared.errors import InputError
from toof_shared.limits import MAX_PACKET_BYTES
from toof_shared.scenario.scenario import Scenario
from toof_shared.scenario.service_spec import ServiceSpec

_EXTRA_HOSTS = f'  extra_hosts: ["{layout.DOCKER_HOST_NAME}:host-gateway"]\n'  # Linux's Docker lacks that name.
_HELPER = """  {key}:
    <<: *node
    command: toof helper --if-listed {names}
    volumes: [*work, testbed:/testbed:ro, {mounts}]

"""
_HELPER_WITH_CONTAINER = """  {key}:
    <<: *node
    command: {command}
    volumes: [*work, testbed:/testbed:ro, key-{name}:/credentials/{name}:ro]
    networks: [default, {network}]
    depends_on: [broker, {container}]

  {container}:
{keys}
"""


def compose_file(source: str, folder: Path, containers: int, context: Path | None) -> str:
    """`folder` is where the file will be saved."""
    scenario = scenarios.load(source)
    services, names = helper_services(scenario, containers), scenario.helper_names()
    with_container, hosts = scenario.containers(), layout.service_hosts(scenario)
    if source in scenarios.BUILT_IN:
        chosen, work = f"${{TOOF_SCENARIO:-{source}}}", "${TOOF_DIR:-.}:/work:ro"
    else:
        path = Path(source).resolve()
        root = Path(os.path.commonpath([each.resolve().parent for each in (path, *files_of(scenario))]))
        root = folder if root.is_relative_to(folder) else root
        chosen = json.dumps(literal(f"./{path.relative_to(root).as_posix()}"))
        work = json.dumps({"type": "bind", "source": _seen_from(folder, root), "target": "/work", "read_only": True})
    parts = {
        "scenario": chosen,
        "work": work,
        "packages": "".join(f"{library} " for library in layout.packages_for(scenario)),
        "packet": str(MAX_PACKET_BYTES),
        "context": json.dumps(_seen_from(folder, _checkout(context) or folder)),
        "extra": next(name for name in ("helper", "extra", "extra.helper") if name not in services),
        "broker_keys": "".join(f"      - key-{name}:/credentials/{name}\n" for name in names),
        "waits": "".join(f"      - {_key(service)}\n" for service in services),
        "keys": "".join(f"  key-{name}: *memory\n" for name in names),
        "helpers": "".join(
            _with_container(scenario, service, with_container[service], folder)
            if service in with_container
            else _helpers(service, hosted)
            for service, hosted in services.items()
        ),
        "wait": "60" if with_container else "20",  # A user's container may be slow to start.
        "hosts": _EXTRA_HOSTS if layout.DOCKER_HOST_NAME in hosts else "",
        "networks": f"networks:\n  {layout.SERVICES_NETWORK}: {{}}\n\n" if with_container else "",
    }
    template = Path(__file__).with_name("compose.template").read_text(encoding="utf-8")
    return re.sub(r"@(\w+)@?", lambda found: parts[found[1]], template)


def _helpers(service: str, names: list[str]) -> str:
    return _HELPER.format(
        key=_key(service),
        names=" ".join(f"--name={name}" for name in names),
        mounts=", ".join(f"key-{name}:/credentials/{name}:ro" for name in names),
    )


def _with_container(scenario: Scenario, name: str, service: ServiceSpec, folder: Path) -> str:
    """A helper and its service. The service has no volume, so no password or file of the testbed."""
    container = layout.container_name(scenario, name)
    keys: dict[str, Any] = layout.container_keys(service)
    if service.build:
        if not Path(service.build, "Dockerfile").is_file():
            raise InputError(f"nodes.{name}.service.build: {service.build} is not a folder with a Dockerfile")
        keys["build"] = {"context": _seen_from(folder, Path(service.build)), "args": ["TOOF_BASE_IMAGE"]}
    keys |= {
        "cpus": service.cpus and f"{service.cpus:g}",
        "mem_limit": service.memory,
        "labels": {layout.SERVICE_OF: name},
    }
    keys |= {"restart": "on-failure:10", "stop_grace_period": "2s"}
    return _HELPER_WITH_CONTAINER.format(
        key=_key(name),
        name=name,
        command=_inline(["toof", "helper", f"--name={name}", layout.service_flag(container, service)]),
        network=layout.SERVICES_NETWORK,
        container=_key(container),
        keys="".join(f"    {key}: {_inline(value)}\n" for key, value in keys.items() if value is not None),
    )


def _inline(value: Any) -> str:
    """YAML on one line, in which any text stays text."""
    return yaml.safe_dump(value, default_style='"', default_flow_style=True, width=math.inf).strip()


def _checkout(given: Path | None) -> Path | None:
    likely = [given] if given else [Path.cwd(), *Path.cwd().parents, Path(__file__).parents[3]]
    for folder in likely:
        if (folder / "Dockerfile").is_file() and (folder / "testbed" / "toof").is_dir():
            return folder.resolve()
    if given:
        raise InputError(f"--context: {given} is not a clone of TOOF, which the images are built from")
    logging.warning("the images are built from TOOF's source, so use this file in a clone of it, or give --context")
    return None


def _seen_from(folder: Path, path: Path) -> str:
    return "." if path == folder else literal(path)


def _key(name: str) -> str:
    """YAML would not read `on` or `12` as a name."""
    return name if re.fullmatch(r"[a-z]+-\d+", name) else json.dumps(name)
