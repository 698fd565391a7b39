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
