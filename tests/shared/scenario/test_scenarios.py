import pytest

from toof import InputError, scenarios


def load(tmp_path, text, encoding="utf-8"):
    path = tmp_path / "mine.yaml"
    path.write_bytes(text.encode(encoding))
    return scenarios.load(path)


def test_nodes_merge_by_name_into_the_scenario_extended(tmp_path):
    scenario = load(tmp_path, "extends: paper\nseed: 7\nnodes: {helper-1: {cpu_ghz: 2.4}, phone: {load: 0.5}}")
    assert scenario.node_names() == [*(f"helper-{n}" for n in range(1, 10)), "phone", "local"]
    assert (scenario.seed, scenario.tasks, scenario.node("helper-1").cpu_ghz) == (7, 2000, 2.4)
    assert scenario.node("helper-1").queue_length.uniform == (0, 10)


@pytest.mark.parametrize("name", scenarios.BUILT_IN)
def test_a_resolved_scenario_reads_back_the_same(name):
    scenario = scenarios.load(name)
    assert scenarios.load(scenario.resolved()).resolved() == scenario.resolved()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_any_usual_encoding_and_line_end(tmp_path, encoding):
    scenario = load(tmp_path, "# café\r\nrate: 1e2\r\nseed: 010\r\ntimeout_s: 2m\r\n", encoding)
    assert (scenario.rate, scenario.seed, scenario.timeout_s) == (100, 10, 120)


BOMB = "a: &a [1,1,1,1,1,1,1,1,1]\n" + "".join(
    f"{name}: &{name} [{','.join(['*' + last] * 9)}]\n" for last, name in zip("abcdefgh", "bcdefghi", strict=True)
)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sede: 1", "sede: unknown key; did you mean 'seed'?"),
        ("nodes: {a: {cpu_gz: 1}}", "nodes.a.cpu_gz: unknown key; did you mean 'cpu_ghz'?"),
        ("nodes: {a: {cqi: {unifrom: [1, 2]}}}", "did you mean 'uniform'?"),
        ("nodes: {a: {cqi: 16}}", "nodes.a.cqi: expected values from 1 to 15, got 16"),
        ("nodes: {a: {weights: [1, 2]}}", "nodes.a.weights: List should have at least 5 items"),
        ("nodes: {A/b: {}}", "a node's name is 1 to 64 of a-z"),
        ("nodes: {monitor: {}}", "that name belongs to a service"),
        ("rate: fast", "rate: expected a valid number"),
        ("rate: .nan", "rate: expected a valid number"),
        ("rate: yes", "rate: expected a number"),
        ("extends: dem", "did you mean 'demo'?"),
        ("events: [{at: soon, node: local, load: 1}]", "events.0.at: expected a duration such as"),
        ("events: [{at: 1, node: helper-33, load: 1}]", "no node matches 'helper-33'; did you mean 'helper-3'?"),
        ("workload: {size_kb: {walk: [1, 9], period_s: 2}}", "there is no period to set"),
        ("seed: 1\nseed: 2", "line 2: the key 'seed' is given twice"),
        ("nodes:\n\ta: {}", "indent with spaces"),
        ("", "the file is empty"),
        ("seed: !!python/object/apply:os.getpid []", "line 1: could not determine a constructor"),
        ("a: &a [*a]", "an alias that contains itself"),
        pytest.param(BOMB, "values, counting aliases", id="aliases"),
        pytest.param("a: " + "[" * 5000, "nested deeper than the limit", id="nesting"),
        pytest.param("#" * (2 << 20), "larger than the limit", id="size"),
    ],
)
def test_a_mistake_gets_the_file_the_key_and_what_was_expected(tmp_path, text, message):
    with pytest.raises(InputError) as raised:
        load(tmp_path, text)
    assert "mine.yaml: " in str(raised.value)
    assert message in str(raised.value)


def test_a_rate_of_zero_turns_the_generator_off_and_another_turns_it_on():
    assert scenarios.load("demo", {"rate": 0}).workload.arrivals == "none"
    assert scenarios.load({"rate": 0}, {"rate": 5}).workload.arrivals == "even"
