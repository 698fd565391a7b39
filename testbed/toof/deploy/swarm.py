"""A scenario's stack for Docker Swarm. Passwords go as secrets and files as configs, so nothing is bind-mounted."""

import hashlib
import json
from pathlib import Path, PurePosixPath
from typing import Any

import yaml

from toof import scenarios
from toof.deploy import layout
from toof.deploy.layout import files_of, helper_services, literal
from toof_broker.access import SERVICE_ACCOUNTS
from toof_broker.accounts import ensure_secret
from toof_monitor.record.runs import make_folder
from toof_shared.errors import InputError, warn
from toof_shared.files.payload_folder import list_files
from toof_shared.files.text import read_bytes
from toof_shared.files.traces.patterns import files_matching, is_pattern
from toof_shared.limits import MAX_PACKET_BYTES
from toof_shared.scenario.scenario import Scenario
from toof_shared.scenario.service_spec import ServiceSpec

TOKEN = "monitor.token"  # No node can have this name.
_CONFIG_BYTES = 500_000
_UID = "10001"


def stack_file(source: str, private: Path, containers: int, image: str) -> str:
    """Writes the secrets and the resolved scenario under `private`; passwords that are there already are kept."""
    scenario, private = scenarios.load(source), private.resolve()
    with_container = scenario.containers()
    for name, spec in with_container.items():
        if spec.build:
            raise InputError(f"nodes.{name}.service.build: Swarm builds nothing; build it, and name it as `image`")
    layout.service_hosts(scenario)
    if packages := " ".join(layout.packages_for(scenario)):
        warn(f'the traces need more packages, so build the image {image}-node with --build-arg PACKAGES="{packages}"')
    make_folder(private)
    (private / ".gitignore").write_text("*\n", encoding="utf-8")
    configs = _configs(scenario, private)
    accounts = [*SERVICE_ACCOUNTS, *scenario.helper_names()]
    for name in (*accounts, TOKEN):
        ensure_secret(private / "secrets" / name)

    def service(command: str, logins: list[str], *, stage: str = "node", data: str = "") -> dict[str, Any]:
        deploy = _deploy()
        found = {
            "image": literal(f"{image}-{stage}"),
            "command": f"toof {command}",
            "environment": {
                "TOOF_BROKER": "mqtt://broker:1883",
                "TOOF_MAX_PACKET_BYTES": str(MAX_PACKET_BYTES),
                "TOOF_SCENARIO": "/work/scenario.yaml",
            },
            "cap_drop": ["ALL"],
            "configs": [{"source": name, "target": target} for name, (_, target) in configs.items()],
            "secrets": [_secret(name, f"/credentials/{name}/password") for name in logins],
            "deploy": deploy,
        }
        if data:  # A volume stays on its machine, so its service must too.
            found["volumes"] = [f"{data}:/data"]
            deploy["placement"] = {"constraints": ["node.role == manager"]}
        return found

    monitor = service("monitor --runs /data/runs --host 0.0.0.0", ["monitor"], data="records")
    monitor["environment"]["TOOF_TOKEN_FILE"] = "/run/secrets/token"
    monitor["secrets"].append(_secret(TOKEN, "token"))
    monitor["ports"] = [{"target": 8080, "published": "${TOOF_PORT:-8080}", "mode": "host"}]
    services = {
        "broker": service("broker --mosquitto --listen 0.0.0.0", accounts, stage="broker"),
        "monitor": monitor,
        "task-node": service("task-node --journal /data --wait 60", ["task-node"], data="journal"),
    }
    services["broker"]["ulimits"] = {"nofile": 8192}  # A connection for each node; the default may be 1,024.
    for name, hosted in helper_services(scenario, containers).items():
        services[name] = service("helper " + " ".join(f"--name={each}" for each in hosted), hosted)
    for name, spec in with_container.items():
        container = layout.container_name(scenario, name)
        services[name]["command"] = ["toof", "helper", f"--name={name}", layout.service_flag(container, spec)]
        services[name]["networks"] = ["default", layout.SERVICES_NETWORK]
        services[container] = _container(spec)
    stack = {
        "version": "3.8",
        "services": services,
        "volumes": {"records": {}, "journal": {}},
        "secrets": {name: {"file": literal(private / "secrets" / name)} for name in (*accounts, TOKEN)},
        "configs": {name: {"file": literal(path)} for name, (path, _) in configs.items()},
    }
    if with_container:
        stack["networks"] = {layout.SERVICES_NETWORK: {}}
    return "# Written by `toof compose --swarm`.\n" + yaml.safe_dump(
        stack, sort_keys=False, default_flow_style=None, width=200
    )


def _deploy() -> dict[str, Any]:
    return {
        "endpoint_mode": "dnsrr",  # One replica needs no load balancer, and some kernels have none.
        "restart_policy": {"condition": "on-failure", "delay": "1s", "max_attempts": 10, "window": "60s"},
    }


def _container(service: ServiceSpec) -> dict[str, Any]:
    limits = {"cpus": service.cpus and f"{service.cpus:g}", "memory": service.memory}
    resources = {"limits": {key: value for key, value in limits.items() if value}}
    return layout.container_keys(service) | {"deploy": _deploy() | {"resources": resources}}


def _secret(name: str, target: str) -> dict[str, Any]:
    return {"source": name, "target": target, "uid": _UID, "mode": 0o400}


def _configs(scenario: Scenario, private: Path) -> dict[str, tuple[Path, str]]:
    """Each config's path here and in a container. Swarm cannot change a config, so its name has a content hash."""
    text, places = json.dumps(scenario.resolved(), indent=1), {}
    for number, path in enumerate(files_of(scenario), 1):
        places[path] = f"/work/file{number}.py" if path.suffix == ".py" else f"/work/file{number}"
        places[path] += "/*" if is_pattern(path) else ""
        for end in ('"', ":"):
            text = text.replace(json.dumps(str(path))[:-1] + end, f'"{places[path]}{end}')
    sets = {Path(folder): list(list_files(folder)) for folder in scenario.payload_folders()}
    sets |= {path: files_matching(path) for path in places if is_pattern(path)}
    sources = {target: path for path, target in places.items() if path not in sets}
    for path, files in sets.items():  # The numbers keep the files' order, by which tasks and nodes get them.
        sources |= {f"{places[path].removesuffix('/*')}/{number:06}": file for number, file in enumerate(files)}
    (private / "scenario.yaml").write_text(text, encoding="utf-8")
    configs = {}
    for target, path in {"/work/scenario.yaml": private / "scenario.yaml", **sources}.items():
        if len(content := read_bytes(path, 1 << 30)) > _CONFIG_BYTES:
            raise InputError(f"{path}: Swarm carries files of up to 500 kB; gzip it, or cut it to the columns in use")
        name = "-".join(PurePosixPath(target).with_suffix("").parts[2:])
        configs[f"{name}-{hashlib.sha256(content).hexdigest()[:10]}"] = path, target
    return configs
