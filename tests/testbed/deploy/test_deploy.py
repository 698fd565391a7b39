import os
from pathlib import Path

import pytest
import yaml

from rig import ROOT, toof, write_scenario


def test_the_checked_in_file_is_the_generated_one():
    assert toof("compose", "demo", cwd=ROOT).stdout == (ROOT / "docker-compose.yml").read_text(), "run `toof compose`"


def test_images_have_a_name_where_the_project_has_none():
    services = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
    assert {service["image"].rpartition("-")[0] for service in services.values()} == {"${COMPOSE_PROJECT_NAME:-toof}"}


def test_any_names_and_any_number_of_helpers(tmp_path):
    scenario = write_scenario(tmp_path, helpers=0, nodes={"on": {}, "12": {}, "helper": {}})
    services = yaml.safe_load(toof("compose", scenario).stdout)["services"]
    assert services.keys() == {"broker", "monitor", "task-node", "on", "12", "helper", "extra"}
    services = yaml.safe_load(toof("compose", write_scenario(tmp_path, helpers=200)).stdout)["services"]
    assert [s["command"].count("--name") for name, s in services.items() if name.startswith("helpers-")] == [25] * 8


def test_a_stack_gives_each_service_its_own_secret_and_keeps_them_between_writings(tmp_path):
    services = yaml.safe_load(toof("compose", "--swarm").stdout)["services"]
    assert [secret["source"] for secret in services["helper-3"]["secrets"]] == ["helper-3"]
    secret = tmp_path / "toof-secrets/secrets/helper-3"
    before = secret.read_text()
    toof("compose", "--swarm")
    assert (secret.read_text(), secret.stat().st_mode & 0o077) == (before, 0)


AWKWARD = "a $HOME \"b\" 'c'\n  privileged: true # @packet \u2028é"


@pytest.mark.parametrize("flags", [[], ["--swarm"]])
def test_a_service_gets_a_container_with_its_limits_and_no_password(tmp_path, flags):
    service = {"image": "my/${model}:1", "port": 81, "path": "/a$b;'c", "cpus": 0.25, "memory": "256m"}
    service |= {"command": ["run", AWKWARD, 4], "environment": {"build": AWKWARD, "on": "no"}}
    scenario = write_scenario(tmp_path, helpers=3, nodes={"on": {"service": service}})
    services = yaml.safe_load(toof("compose", scenario, "--containers", 1, *flags).stdout)["services"]
    own, text = services["on-service"], AWKWARD.replace("$", "$$")
    assert (own["image"], own["command"]) == ("my/$${model}:1", ["run", text, "4"])
    assert own["environment"] == {"build": text, "on": "no"}
    limits = own["deploy"]["resources"]["limits"] if flags else {"cpus": own["cpus"], "memory": own["mem_limit"]}
    assert limits == {"cpus": "0.25", "memory": "256m"}
    assert own.keys().isdisjoint({"volumes", "secrets", "configs", "ports", "privileged"})
    assert (own["networks"], services["on"]["networks"]) == (["services"], ["default", "services"])
    assert services["on"]["command"][-2:] == ["--name=on", "--service=http://on-service:81/a$$b;'c"]
    assert services["helpers-1"]["command"].count("--name") == 3


@pytest.mark.parametrize(
    ("nodes", "flags", "message"),
    [
        ({"a": {"service": {"build": "."}}}, [], "is not a folder with a Dockerfile"),
        ({"a": {"service": {"build": "."}}}, ["--swarm"], "Swarm builds nothing"),
        ({"a": {"service": {"image": "x"}}, "a-service": {}}, [], "the container of a needs that name"),
    ],
)
def test_a_container_that_cannot_be_had_is_refused(tmp_path, nodes, flags, message):
    assert message in toof("compose", write_scenario(tmp_path, nodes=nodes), *flags, code=2).stderr


def test_a_url_on_dockers_machine(tmp_path):
    def written(host):
        return toof("compose", write_scenario(tmp_path, helpers=1, service={"url": f"http://{host}:8000/"}))

    assert "write host.docker.internal" in written("127.0.0.1").stderr
    helper = yaml.safe_load(written("host.docker.internal").stdout)["services"]["helper-1"]
    assert helper["extra_hosts"] == ["host.docker.internal:host-gateway"]


def test_a_stack_carries_the_payload_files_in_their_order(tmp_path):
    os.mkdir("photos")
    for name in "ba":
        Path("photos", name).write_text(name)
    stack = yaml.safe_load(toof("compose", write_scenario(tmp_path, workload={"payloads": "photos"}), "--swarm").stdout)
    folder = yaml.safe_load(Path("toof-secrets/scenario.yaml").read_text())["workload"]["payloads"]
    files = {
        each["target"]: stack["configs"][each["source"]]["file"] for each in stack["services"]["task-node"]["configs"]
    }
    assert [Path(files[target]).read_text() for target in sorted(files) if target.startswith(f"{folder}/")] == [
        "a",
        "b",
    ]


def test_the_clone_is_found_from_a_folder_inside_it(tmp_path):
    (tmp_path / "testbed/toof").mkdir(parents=True)
    (tmp_path / "Dockerfile").touch()
    (tmp_path / "examples/lab").mkdir(parents=True)
    assert f'context: "{tmp_path}"' in toof("compose", "demo", cwd=tmp_path / "examples/lab").stdout
