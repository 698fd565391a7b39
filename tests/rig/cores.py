"""A helper's core and a task node's core, for tests that feed them messages by hand."""

from toof import scenarios
from toof_helper.protocol.core import HelperCore
from toof_helper.protocol.device_queues import DeviceQueues
from toof_shared.protocol.messages import Inject, Offer, Status
from toof_shared.protocol.roster import Roster
from toof_shared.scenario.injection import Injection
from toof_task.journal.device_policies import DevicePolicies
from toof_task.journal.ledger import Ledger
from toof_task.protocol.clocks import RealClock
from toof_task.protocol.core import TaskCore
from toof_task.protocol.state import Change


def helper(seed=0, **node):
    scenario = scenarios.load({"seed": seed, "nodes": {"h": {"cpu_ghz": 1, "cqi": 8, "load": 0, **node}}})
    return HelperCore(scenario, "h", run="r", boot="b", lockstep=False)


def offer(task, size_kb=10.0, complexity=1000.0):
    """80 ms at 1 GHz."""
    return Offer("h", "b", "r", task, 1, size_kb, complexity)


def only(kind, said):
    return [message for message in said if isinstance(message, kind)]


def inject(core, now, id_="i", **changes):
    assert core.apply(Inject("h", id_, Injection(**changes)), now) == ""


def core_on(scenario, ledger):
    return TaskCore(scenario, "r", ledger, DeviceQueues(scenario, run="r", boot="own", lockstep=False))


def begun(nodes=None, **keys):
    """The devices run nothing themselves, unless `nodes` says so."""
    scenario = scenarios.load({"nodes": {"local": {"capacity": 0}} | (nodes or {"h": {}}), **keys})
    core = core_on(scenario, Ledger(scenario, DevicePolicies(scenario)))
    core.change(Change.BEGIN, 0)
    return core, RealClock(core, Roster(), 0)


def status(seq=1, room=8, node="h", queue_length=0):
    return Status(node, "b", seq, queue_length, room, cpu_ghz=1, cqi=9)


def times(core, kind):
    return [round(entry.time_s, 6) for entry in core.entries if entry.kind == kind]
