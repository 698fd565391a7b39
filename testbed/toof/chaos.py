"""Faults on a Compose testbed's containers, each undone when it ends."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from fnmatch import fnmatchcase
from pathlib import Path

import docker
from docker.errors import APIError, DockerException
from docker.models.containers import Container

from toof.deploy.layout import SERVICE_OF
from toof.http import Busy, Monitor, Unreachable
from toof_shared.errors import InputError, ToofError, suggest, warn

_COMPOSE = "com.docker.compose"
_OURS = "toof.testbed"  # The Dockerfile's label.
_PERIOD_US = 100_000
_CALL_S, _RETRY_S, _RESTART_S = 3, 0.3, 30


@contextmanager
def fault(kind: str, target: str, project: str | None, cpus: float) -> Iterator[list[str]]:
    """Holds the fault on the services that match `target`, and yields their names."""
    faults: dict[str, Callable[[Container, ExitStack], None]] = {
        "pause": _pause,
        "kill": _kill,
        "disconnect": _disconnect,
        "throttle": lambda container, undo: _throttle(container, undo, cpus),
    }
    if kind not in faults:
        raise InputError(f"unknown fault {kind!r}; {suggest(kind, faults)}")
    try:
        with ExitStack() as undo:
            testbed = _testbed(docker.from_env(), project)
            containers = _targets(testbed, target)
            undo.enter_context(_recorded(kind, containers, testbed))
            for container in containers:
                faults[kind](container, undo)
            yield [_service(container) for container in containers]
    except APIError as error:
        raise ToofError(f"Docker refused: {error.explanation}") from None
    except (DockerException, OSError) as error:
        raise ToofError(f"no Docker engine answers; run this on the host, not in a container ({error})") from None


@contextmanager
def _recorded(kind: str, containers: list[Container], testbed: list[Container]) -> Iterator[None]:
    """Tells the testbed's monitor of the fault. If that fails, the fault is caused all the same."""
    nodes = sorted({node for container in containers for node in _nodes(container)})
    body = {"kind": kind, "services": list(map(_service, containers)), "nodes": nodes}
    try:
        monitor = _monitor_of(testbed)
        path = f"/api/faults/{monitor.call('POST', '/api/faults', body, _CALL_S)['id']}/end"
    except ToofError as error:
        warn(f"the run's record will not show this fault: {error}")
        yield
        return
    began = time.monotonic()
    try:
        yield
    finally:
        _record_end(monitor, path, time.monotonic() - began)


def _record_end(monitor: Monitor, path: str, duration_s: float) -> None:
    """The monitor may be starting again, or waiting for the broker or the task node to do so."""
    give_up_at = time.monotonic() + _RESTART_S
    while True:
        try:
            monitor.call("POST", path, {"duration_s": duration_s}, _CALL_S)
            return
        except ToofError as error:
            if not isinstance(error, Busy | Unreachable) or time.monotonic() > give_up_at:
                return warn(f"the run's record will not show that this fault has ended: {error}")
        time.sleep(_RETRY_S)


def _monitor_of(testbed: list[Container]) -> Monitor:
    """By its own port and token, as the usual address may be that of another testbed."""
    for container in testbed:
        if _service(container) == "monitor" and (published := container.ports.get("8080/tcp")):
            variables = dict(entry.partition("=")[::2] for entry in container.attrs["Config"]["Env"])
            host = published[0]["HostIp"].replace("0.0.0.0", "127.0.0.1")
            return Monitor(f"http://{host}:{published[0]['HostPort']}", variables.get("TOOF_TOKEN"))
    raise ToofError("its monitor is not running, or has no published port")


def _nodes(container: Container) -> list[str]:
    """The helpers that the container hosts, or whose service it is."""
    if SERVICE_OF in container.labels:
        return [container.labels[SERVICE_OF]]
    return [word.removeprefix("--name=") for word in container.attrs["Config"]["Cmd"] if word.startswith("--name=")]


def _testbed(client: docker.DockerClient, project: str | None) -> list[Container]:
    composed = client.containers.list(all=True, filters={"label": f"{_COMPOSE}.oneoff=False"}, ignore_removed=True)
    ours = [c for c in composed if _OURS in c.labels or SERVICE_OF in c.labels]
    if not project:
        here = {os.path.realpath(folder) for folder in (Path.cwd(), *Path.cwd().parents)}
        folder = f"{_COMPOSE}.project.working_dir"
        projects = {_project(c) for c in ours if c.status != "exited" and os.path.realpath(c.labels[folder]) in here}
        if len(projects) != 1:
            found = f"several are running here ({', '.join(sorted(projects))})" if projects else "none is running here"
            raise InputError(f"which Compose testbed? {found}; run this in its folder, or give --project")
        project = projects.pop()
    inside = [c for c in ours if _project(c) == project]
    if not inside:
        raise InputError(f"no testbed has the project name {project!r}; {suggest(project, set(map(_project, ours)))}")
    return inside


def _targets(inside: list[Container], target: str) -> list[Container]:
    chosen = sorted((c for c in inside if _is_meant(c, target)), key=_service)
    if not chosen:
        raise InputError(f"unknown service {target!r}; {suggest(target, sorted(map(_service, inside)))}")
    if idle := [f"{_service(c)} is {c.status}" for c in chosen if c.status != "running"]:
        raise ToofError(f"{', '.join(idle)}, so nothing was changed")
    return chosen


def _is_meant(container: Container, target: str) -> bool:
    """A helper's name also means the container of its service."""
    names = _service(container), container.labels.get(SERVICE_OF)
    return any(name and fnmatchcase(name, target) for name in names)


def _project(container: Container) -> str:
    return str(container.labels[f"{_COMPOSE}.project"])


def _service(container: Container) -> str:
    return str(container.labels[f"{_COMPOSE}.service"])


def _pause(container: Container, undo: ExitStack) -> None:
    container.pause()
    undo.callback(container.unpause)


def _kill(container: Container, undo: ExitStack) -> None:
    container.kill()  # Docker treats this as a deliberate stop, so the restart policy does not apply.
    undo.callback(container.start)


def _disconnect(container: Container, undo: ExitStack) -> None:
    assert container.client
    for name, settings in container.attrs["NetworkSettings"]["Networks"].items():
        network = container.client.networks.get(name)
        network.disconnect(container)
        undo.callback(network.connect, container, aliases=settings["Aliases"])  # Other services use these names.


def _throttle(container: Container, undo: ExitStack, cpus: float) -> None:
    limits = container.attrs["HostConfig"]
    if limits["NanoCpus"]:
        _set_nano_cpus(container, min(limits["NanoCpus"], round(cpus * 1e9)))
        undo.callback(_set_nano_cpus, container, limits["NanoCpus"])
        return
    container.update(cpu_period=_PERIOD_US, cpu_quota=round(cpus * _PERIOD_US))
    undo.callback(container.update, cpu_period=limits["CpuPeriod"] or _PERIOD_US, cpu_quota=limits["CpuQuota"] or -1)


def _set_nano_cpus(container: Container, nano_cpus: int) -> None:
    """A limit from `cpus` can be changed only in that form, which the library's `update` does not offer."""
    assert container.client
    api = container.client.api
    url = f"{api.base_url}/v{api.api_version}/containers/{container.id}/update"
    response = api.post(url, json={"NanoCpus": nano_cpus})
    if not response.ok:
        raise ToofError(f"Docker refused: {response.text}")
