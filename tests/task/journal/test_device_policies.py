"""Each device's policy: what it can know, how it is made, and how it is saved."""

import json
import warnings
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest

import toof
from rig import ROOT
from rig.cores import begun, status
from toof_shared.protocol.entries import Note
from toof_shared.protocol.messages import Bit, Result, Submit
from toof_task.journal.device_policies import DevicePolicies
from toof_task.journal.ledger import Ledger

STILL = {"load": 0, "capacity": 1000, "cpu_ghz": 2, "link_mbps": 10}
SAMPLE = ROOT / "tests/data/format-3/policies"

pytestmark = pytest.mark.filterwarnings("ignore:.*clipped")


class Spy:
    """Keeps all that it is told. It sends everything to the first node."""

    def __init__(self, seed=0):
        self.seed, self.contexts, self.outcomes, self.bits = seed, [], [], []

    def choose(self, nodes, features, context):
        self.contexts.append(context)
        return 0

    def learn(self, node, features, happy):
        self.bits.append(happy)

    def observe(self, outcome):
        self.outcomes.append(outcome)


def spies(world, **keys):
    made = []

    def make(seed):
        made.append(Spy(seed))
        return made[-1]

    toof.simulate(world, policy=make, **keys)
    return made


def test_a_policy_hears_only_of_its_own_device():
    made = spies({"devices": 5, "rate": 20, "helpers": 1, "defaults": STILL, "uplink": "shared"}, tasks=300)
    assert len({spy.seed for spy in made}) == len(made) == 5
    for number, spy in enumerate(made, 1):
        assert {(each.device, each.devices) for each in spy.contexts} == {(f"device-{number}", 5)}
        assert {each.device for each in spy.outcomes} == {f"device-{number}"}
        assert sorted(each.task for each in spy.outcomes) == [each.task for each in spy.contexts]
        assert len(spy.bits) == len(spy.contexts)
        for context in spy.contexts:
            ours = sum(each.task < context.task and each.now_s > context.now_s for each in spy.outcomes)
            assert (context.in_flight[0], context.link_mbps[0]) == (ours, 10)


def test_what_no_status_shows_of_the_others_changes_nothing_that_a_policy_sees():
    """The helper has a core for every task, and never reads its queue again."""

    def seen(others):
        world = {"devices": {"me": {}, "them": {"count": others, "rate": 40}}, "rate": 30, "policy": "all-remote"}
        world["nodes"] = {"edge": STILL | {"cores": 1000, "refresh_s": 1000, "link_mbps": 2}}
        world["devices"]["me"]["policy"] = spy = Spy()
        toof.simulate(world | {"timeout_s": 1e4}, tasks=150 * (1 + others))
        names = [each.name for each in fields(toof.Context) if each.name not in ("task", "devices", "age_s")]
        return [[np.asarray(getattr(context, name)).tolist() for name in names] for context in spy.contexts[:100]]

    alone = seen(0)
    assert seen(3) == alone
    assert len(alone) == 100


@pytest.mark.parametrize(("clock", "seen"), [("lockstep", [0, 3]), ("real", [7, 9])])
def test_an_answer_tells_other_devices_of_the_queue_only_where_statuses_are_paced(clock, seen):
    core, _ = begun(devices=2, rate=1, uplink="free", clock=clock)
    core.lockstep = False  # So that it takes submitted tasks.

    def question_of(device):
        assert not core.submit(Submit(f"t{core.ledger.tasks}", 1, 1, b"", device=device), 0)
        return core.question()

    core.receive(status(seq=1, room=1), 0)
    core.decide(question_of("device-1"), 0)
    core.receive(Bit("h", "r", task=1, attempt=1, happy=True, room=0, queue_length=7, seq=1), 0)
    assert question_of("device-1") is None
    question = question_of("device-2")
    assert (question.context().device, *question.context().queue_length) == ("device-2", seen[0])
    core.decide(question, 0)
    core.receive(Bit("h", "r", task=3, attempt=1, happy=True, room=1, queue_length=3, seq=1), 0)
    core.receive(Result("h", "r", 1, 1, 0, 0, 0, queue_length=9, seq=1), 0)
    assert list(question_of("device-2").context().queue_length) == seen[1:]


def test_a_node_is_set_aside_only_by_the_device_that_it_has_failed():
    core, _ = begun(devices=2, rate=0, uplink="free", nodes={"a": {}, "b": {}})
    for name in "ab":
        core.receive(status(node=name), 0)
    offered = []
    for task, device in enumerate(["device-1"] * 6 + ["device-2"], 1):
        core.submit(Submit(f"t{task}", 1, 1, b"", device=device), 0)
        offered.append((question := core.question()).candidates.names)
        core.receive(Result(core.decide(question, 0).node, "r", task, 1, 0, 0, 0, True, error="broken"), 0)
    assert offered[4:] == [["a", "b"], ["b"], ["a", "b"]]


def test_an_instance_serves_all_the_devices_that_it_is_given_for():
    pooled, other = Spy(), Spy()
    groups = {"a": {"count": 2}, "b": {"policy": other, "count": 2}, "c": {"policy": pooled}}
    toof.simulate({"devices": groups, "rate": 5}, policy=pooled, tasks=100)
    assert {each.device for each in pooled.outcomes} == {"a-1", "a-2", "c"}
    assert {each.device for each in other.outcomes} == {"b-1", "b-2"}


def test_an_instance_in_a_file_pools_learning_as_one_in_a_program_does():
    Path("pooled.py").write_text("import toof\nlearner = toof.make_policy('toof', radius=4)\n")
    world = {"devices": 8, "rate": 4, "tasks": 600}
    in_a_file = toof.simulate(world, policy="pooled.py:learner", save_policy="pooled.json")
    in_a_program = toof.simulate(world, policy=toof.make_policy("toof", radius=4))
    assert in_a_file | {"policy": ""} == in_a_program | {"policy": ""}
    assert json.loads(Path("pooled.json").read_text())["state"]["bits"] == 600


def test_a_class_attribute_that_devices_learn_into_is_named():
    class Leaky(Spy):
        table = {}  # noqa: RUF012

        def learn(self, node, features, happy):
            self.table[node] = happy

    with pytest.warns(toof.ToofWarning, match="every device's policy shares table"):
        toof.simulate({"devices": 2, "rate": 5}, policy=Leaky, tasks=20)
    with warnings.catch_warnings(action="error"):
        for policy, devices in ((Leaky, 1), (Leaky(), 2), (Spy, 2)):
            Leaky.table = {}
            toof.simulate({"devices": devices, "rate": 5}, policy=policy, tasks=20)


MIXED = {"rate": 5, "helpers": 3, "devices": {"phone": {"count": 3}, "camera": {"policy": "linucb"}}}


def states_in(path):
    return {device: saved["state"] for device, saved in json.loads(Path(path).read_text())["devices"].items()}


def test_each_device_is_saved_and_starts_from_its_own_state_and_all_can_be_frozen():
    trained = toof.simulate(MIXED, tasks=800, save_policy="trained.json")
    again = toof.simulate(MIXED, tasks=200, start_from="trained.json", frozen=True, save_policy="frozen.json")
    toof.simulate(MIXED, tasks=200, start_from="trained.json", save_policy="more.json")
    before, more = states_in("trained.json"), states_in("more.json")
    assert states_in("frozen.json") == before
    assert len({json.dumps(state) for state in before.values()}) == 4
    assert [more[f"phone-{n}"]["bits"] for n in (1, 2, 3)] == [250] * 3
    assert more["camera"] != before["camera"]
    assert again["mean_regret"] < trained["mean_regret"]


def test_more_devices_than_were_saved_take_their_groups_states_in_turn():
    toof.simulate(MIXED, tasks=200, save_policy="few.json")
    bigger = MIXED | {"devices": MIXED["devices"] | {"phone": {"count": 5}}}
    with pytest.warns(toof.ToofWarning, match="holds no state for phone-4"):
        toof.simulate(bigger, tasks=100, start_from="few.json", frozen=True, save_policy="many.json")
    few, many = states_in("few.json"), states_in("many.json")
    assert many == few | {"phone-4": few["phone-1"], "phone-5": few["phone-2"]}


def test_one_state_is_copied_to_each_device_and_leaves_another_policy_alone():
    toof.simulate({"helpers": 3, "uplink": "free"}, tasks=100, save_policy="one.json")
    with pytest.warns(toof.ToofWarning, match="no state of LinUcb, so the group camera starts untrained"):
        toof.simulate(MIXED, tasks=80, start_from="one.json", save_policy="each.json")
    assert [states_in("each.json")[f"phone-{n}"]["bits"] for n in (1, 2, 3)] == [120] * 3


def test_a_pooled_policy_is_saved_as_one():
    toof.simulate({"devices": 3, "rate": 5}, policy=toof.make_policy("toof"), tasks=90, save_policy="pooled.json")
    assert toof.make_policy("toof", start_from="pooled.json").state()["bits"] == 90


def test_saved_states_in_format_3():
    toof.simulate(SAMPLE / "scenario.yaml", start_from=SAMPLE / "states.json", frozen=True, out="run")
    assert "".join(node[0] for node in toof.read_tasks("run")["node"]) == (SAMPLE / "decisions.txt").read_text().strip()
    with pytest.warns(toof.ToofWarning, match="starts from that of phone-1"):
        assert toof.make_policy("toof", start_from=SAMPLE / "states.json").state()["bits"] == 20


@pytest.mark.parametrize("devices", [None, [], {}, {"a": 1}])
def test_a_damaged_file_of_states_is_refused(devices):
    Path("bad.json").write_text(json.dumps({"what": "toof policy state", "format": 3, "devices": devices}))
    with pytest.raises(toof.InputError, match="damaged"):
        toof.simulate(MIXED, start_from="bad.json")


@pytest.mark.parametrize(
    ("name", "nodes", "chosen"),
    [
        ("all-local", ["a", "b", "local"], {"local"}),
        ("all-local", ["a", "b"], {"a", "b"}),
        ("all-remote", ["a", "b", "local"], {"a", "b"}),
        ("all-remote", ["local"], {"local"}),
    ],
)
def test_a_baseline_that_a_users_code_calls_always_returns_a_row(name, nodes, chosen):
    policy = toof.make_policy(name)
    assert {nodes[policy.choose(nodes, np.zeros((len(nodes), 5)))] for _ in range(40)} == chosen


def test_a_snapshot_keeps_each_devices_rate_and_policy():
    core, _ = begun(devices=3, rate=2)
    core.log(Note(0, "rate", "7", "device-2"))
    core.log(Note(0, "policy", "random", "device-3"))
    recovered = Ledger(core.scenario, DevicePolicies(core.scenario))
    recovered.recover(json.loads(json.dumps(core.ledger.snapshot())), lambda _: [])
    assert [(each.rate, each.policy_name) for each in recovered.devices.values()] == [
        (2, "toof"),
        (7, "toof"),
        (2, "random"),
    ]
