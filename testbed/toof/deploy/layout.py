"""What Compose and Swarm have in common: which container hosts which helpers, and which files they need."""

from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from toof_shared.errors import InputError, warn
from toof_shared.files import plugins
from toof_shared.files.traces.formats import libraries_for
from toof_shared.scenario.scenario import Scenario
from toof_shared.scenario.service_spec import ServiceSpec

SERVICES_NETWORK = "services"  # Users' containers are only on this network, so they reach neither broker nor monitor.
SERVICE_OF = "toof.service-of"  # The label of a user's container. Its value is the helper's name.
DOCKER_HOST_NAME = "host.docker.internal"

_OWN_CONTAINER_UP_TO = 32
_SHARED_CONTAINERS = 8
_LONGEST_HOST_NAME = 63


def helper_services(scenario: Scenario, containers: int) -> dict[str, list[str]]:
    """Each service's helpers. A service with a single helper has that helper's name.

    A helper whose own service is a container is always alone, so that a fault on the pair reaches no other node.
    """
    alone = scenario.containers()
    names = [name for name in scenario.helper_names() if name not in alone]
    count = containers or (len(names) if len(names) <= _OWN_CONTAINER_UP_TO else _SHARED_CONTAINERS)
    if count >= len(names):
        return {name: [name] for name in scenario.helper_names()}
    shared = {f"helpers-{first + 1}": names[first::count] for first in range(count)}
    return shared | {name: [name] for name in alone}


def container_name(scenario: Scenario, helper: str) -> str:
    """The name of a helper's own service, which is also its host name."""
    name = f"{helper}-service"
    if name in scenario.helper_names():
        raise InputError(f"nodes.{name}: the container of {helper} needs that name; give the helper another one")
    if len(name) > _LONGEST_HOST_NAME:
        raise InputError(f"nodes.{helper}: the name is too long for a container's host name; shorten it")
    return name


def service_flag(name: str, service: ServiceSpec) -> str:
    """The argument that tells a helper where the container of this name is."""
    return literal(f"--service=http://{name}:{service.port}{service.path}")


def container_keys(service: ServiceSpec) -> dict[str, Any]:
    """The keys of a user's container that Compose and Swarm write in the same way."""
    keys: dict[str, Any] = {"networks": [SERVICES_NETWORK]}
    if service.image:
        keys["image"] = literal(service.image)
    if service.command is not None:
        keys["command"] = list(map(literal, service.command))
    if service.environment:
        keys["environment"] = {name: literal(value) for name, value in service.environment.items()}
    return keys


def service_hosts(scenario: Scenario) -> set[str]:
    """The hosts in the services' URLs. It warns of those that a container cannot reach."""
    urls = {key: node.service.url for key, node in scenario.specs().items() if node.service and node.service.url}
    hosts = {key: urlsplit(url).hostname or "" for key, url in urls.items()}
    for key in [key for key, host in hosts.items() if host in ("localhost", "::1") or host.startswith("127.")][:1]:
        warn(
            f"{key}.service.url: in a container, {hosts[key]} is that container itself; for a server on Docker's "
            f"machine, write {DOCKER_HOST_NAME}, and let the server listen on that address"
        )
    return set(hosts.values())


def files_of(scenario: Scenario) -> list[Path]:
    references = [*scenario.plugins(), *(node.handler or "" for node in scenario.specs().values())]
    traces = [Path(trace.trace) for trace in scenario.traces()]
    return sorted(
        {*plugins.files_of(references), *scenario.policy_files(), *traces, *map(Path, scenario.payload_folders())}
    )


def packages_for(scenario: Scenario) -> list[str]:
    """The libraries that the image needs for the scenario's traces."""
    return libraries_for(file for trace in scenario.traces() for file in trace.files())


def literal(text: object) -> str:
    """Escapes `$`, as Docker substitutes $NAME anywhere in the file."""
    return str(text).replace("$", "$$")
