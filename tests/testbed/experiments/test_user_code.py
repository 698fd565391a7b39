"""A user's code in a comparison, in a saved policy and as feedback. Each script runs as a user's would."""

import json
import random
import subprocess
import sys
import textwrap
from pathlib import Path

import gymnasium
import numpy as np
import pytest

import toof
import toof.gym
from rig import ROOT, exported, write_scenario
from rig import toof as cli

BEGINNING = """
import json, toof
def row_of(policy, scenario={"uplink": "free"}, **options):
    (case,) = toof.compare(scenario, policies=[policy], **{"seeds": 1, "tasks": 2} | options)["policies"].values()
    return [int(node.removeprefix("helper-")) - 1 for node in case["share"]]
def say(*values):
    print(json.dumps(values))
"""


def script(text, code=0, **modules):
    for name, source in modules.items():
        Path(f"{name}.py").write_text(textwrap.dedent(source))
    Path("script.py").write_text(BEGINNING + textwrap.dedent(text))
    done = subprocess.run([sys.executable, "-B", "script.py"], capture_output=True, text=True)
    assert done.returncode == code, done.stderr
    return json.loads(done.stdout or "null"), done.stderr


COUNTS = """
import beside
made = []
class Counts:
    def __init__(self):
        type(self).times = getattr(self, "times", 0) + 1
        made.append(1)
        beside.times += 1
    def choose(self, nodes, features):
        return self.times + len(made) + beside.times
"""


def test_nothing_passes_from_seed_to_seed_or_back_to_the_caller_however_the_policy_is_given():
    text = """
        import rules
        ways = [rules.Counts, "rules:Counts", "rules.py:Counts", {"name": rules.Counts}]
        say([row_of(way, seeds=2, jobs=1) for way in ways], rules.made)
    """
    assert script(text, rules=COUNTS, beside="times = 0")[0] == [[[3]] * 4, []]


RULES = """
import dataclasses, enum, functools, logging, threading
import settings
from settings import TABLE, register
ROW, MISSING, LOCK, LOG = 0, object(), threading.Lock(), logging.getLogger("rules")
class Mood(enum.Enum):
    CALM = 0
@dataclasses.dataclass
class Options:
    row: int = 0
OPTIONS = Options()
def offset(given=MISSING):
    assert given is MISSING
    return 0
@register
class Mine:
    row = 0
    @functools.cached_property
    def mood(self): return Mood.CALM.value
    @classmethod
    def of_class(cls): return cls.row
    def choose(self, nodes, features):
        import late
        assert TABLE is settings.TABLE and settings.KNOWN == [Mine]
        return ROW + self.of_class() + self.mood + TABLE["row"] + OPTIONS.row + offset() + late.ROW
"""
SETTINGS = """
TABLE, KNOWN = {"row": 0}, []
def register(kind):
    KNOWN.append(kind)
    return kind
"""


def test_what_was_set_before_the_call_holds():
    text = """
        import late, rules, settings
        rules.ROW = rules.Mine.row = settings.TABLE["row"] = rules.OPTIONS.row = late.ROW = 1
        found = [row_of(rules.Mine)]
        rules.offset = lambda: 2
        say(*found, row_of(rules.Mine()), row_of("rules:Mine"))
    """
    found, errors = script(text, rules=RULES, settings=SETTINGS, late="ROW = 0")
    assert (found, errors) == ([[5], [7], [7]], "")


PREFS = """
import settings
PREFS = {"row": 0}
CONFIG = {"prefs": PREFS}
class Mine:
    def __init__(self, held=None):
        self.held = held
    def choose(self, nodes, features):
        import late
        %s["row"] += 1
        return %s["row"]
"""


@pytest.mark.parametrize(
    ("alias", "written", "read"),
    [
        ("pass", "PREFS", 'CONFIG["prefs"]'),
        ("settings.ALL = [rules.PREFS]", "PREFS", "settings.ALL[0]"),
        (
            "settings.ALL = [{'row': 2}]; rules.CONFIG = {'prefs': settings.ALL[0]}",
            'CONFIG["prefs"]',
            "settings.ALL[0]",
        ),
        ("late.PREFS = rules.PREFS", "PREFS", "late.PREFS"),
        ("policy.held = rules.PREFS", "self.held", "PREFS"),
    ],
)
def test_an_object_that_is_reached_in_two_ways_stays_one(alias, written, read):
    text = f"""
        import late, rules, settings
        rules.PREFS["row"], policy = 2, rules.Mine()
        {alias}
        say(row_of(policy, tasks=1), list(toof.simulate(policy=policy, tasks=1)["share"]))
    """
    found, _ = script(text, rules=PREFS % (written, read), settings="ALL = []", late="PREFS = {'row': 2}")
    assert found == [[3], ["helper-4"]]


def test_a_run_imports_only_what_it_needs_and_leaves_a_librarys_objects_alone():
    rules = """
        import dataclasses
        from dataclasses import MISSING
        TABLE = {}
        def choose(nodes, features): return int(MISSING is dataclasses.MISSING)
    """
    unused = "from dataclasses import MISSING\nfrom rules import TABLE\nopen('imports', 'a').write('x')"
    assert script("import rules, unused\nsay(row_of(rules.choose))", rules=rules, unused=unused) == ([[1]], "")
    assert Path("imports").read_text() == "x"


@pytest.mark.parametrize("source", ["random", "numpy.random"])
def test_a_function_taken_from_a_global_generator_follows_the_runs_seed(source):
    text = """
        import rules
        world = {"uplink": "free"}
        (case,) = toof.compare(world, policies=[rules.choose], seeds=1, tasks=30)["policies"].values()
        say(case["share"], toof.simulate(world, policy=rules.choose, tasks=30)["share"])
    """
    rules = f"from {source} import random\ndef choose(nodes, features): return int(random() * len(nodes))"
    (compared, simulated), _ = script(text, rules=rules)
    assert compared == simulated and len(compared) > 3


SIMPLE = "ROW = 0\ndef choose(nodes, features): return ROW\n"


def test_a_variable_holds_though_its_file_has_also_been_run_as_a_policy():
    text = """
        import rules
        rules.ROW = 4
        toof.simulate(policy="rules.py:choose", tasks=1)
        say(row_of(rules.choose), row_of("rules.py:choose"))
    """
    assert script(text, rules=SIMPLE)[0] == [[4], [0]]


def test_a_notebooks_variable_holds_at_each_call():
    text = """
        class Cell:
            def choose(self, nodes, features): return ROW
        found = []
        for ROW in (1, 2):
            found += row_of(Cell)
        say(*found)
    """
    assert script(text)[0] == [1, 2]


def test_a_file_that_was_edited_after_its_import_runs_as_it_was_imported_or_is_refused():
    text = """
        import rules
        for source in ("ROW = 5\\ndef choose(nodes, features): return 6", "def pick(): pass"):
            open("rules.py", "w").write(source)
            say(row_of(rules.choose))
    """
    found, errors = script(text, code=1, rules=SIMPLE)
    assert found == [[0]]
    assert "InputError: rules.choose.__code__ cannot be set" in errors and "import it again" in errors


def test_what_cannot_be_copied_is_named():
    text = """
        import sqlite3, rules
        say(row_of(rules.choose))
        rules.MODEL = sqlite3.connect(":memory:")
        row_of(rules.choose)
    """
    found, errors = script(text, code=1, rules=SIMPLE + "import sqlite3\nMODEL, DB = None, sqlite3.connect(':memory:')")
    assert found == [[0]]
    assert "ToofWarning: rules.DB cannot be copied" in errors
    assert "InputError: rules.MODEL holds a Connection that cannot be copied" in errors


def test_a_run_that_kills_its_process_gets_a_plain_message():
    Path("mine.py").write_text("import os\ndef choose(nodes, features): os._exit(3)")
    errors = cli("compare", "--policies", "mine.py:choose", "--seeds", 1, code=1).stderr
    assert "a worker process died" in errors and "Traceback" not in errors


def shortest(nodes, features, context, margin=0):
    return np.lexsort((-context.cpu_ghz, context.queue_length))[margin]


def test_a_plain_function_is_a_policy_and_a_factory_still_is_one():
    def share(policy):
        return toof.simulate({"uplink": "free"}, policy=policy, tasks=100)["share"]

    expected = share("shortest-queue")
    assert share(shortest) == share(lambda seed, radius: toof.make_policy("shortest-queue")) == expected
    assert share({"name": shortest, "margin": 1}) != expected
    assert share(lambda nodes, features: len(nodes) - 1).keys() >= {"local"}
    compared = toof.compare({"uplink": "free"}, policies=[shortest], seeds=1, tasks=100)
    assert compared["policies"]["shortest"]["share"] == expected
    assert toof.make_policy(lambda nodes, features: 1).choose(["a", "b"], np.zeros((2, 5))) == 1


LEARNS = """
import store
TABLE, steps = {{}}, 0
def table(): return TABLE
class Base:
    scores = {{}}
class Mine(Base):
    def __init__(self): self.rate = 0.1
    def choose(self, nodes, features):
        return max(range(len(nodes)), key=lambda row: {0}.get(nodes[row], 1))
    def learn(self, node, features, happy):
        {0}[node] = 0.9 * {0}.get(node, 1) + self.rate * happy
"""


@pytest.mark.parametrize("where", ["self.scores", "Base.scores", "TABLE", "table()", "store.TABLE"])
def test_what_a_policy_learns_outside_its_instance_is_saved(where):
    text = """
        def favourite(**keys):
            return toof.simulate({"uplink": "free"}, policy="mine.py:Mine", **keys)["share"]
        favourite(tasks=300, save_policy="first.json")
        favourite(tasks=1, start_from="first.json", frozen=True, save_policy="second.json")
        say(*(favourite(tasks=1, frozen=True, start_from=file) for file in (None, "first.json", "second.json")))
    """
    (untrained, first, second), errors = script(text, mine=LEARNS.format(where), store="TABLE = {}")
    assert untrained == {"helper-1": 1} != first == second
    assert not errors


class Slotted:
    __slots__ = ("count", "never_set")

    def choose(self, nodes, features):
        self.count = getattr(self, "count", 0) + 1
        return 0


class PartlySlotted(Slotted):
    def learn(self, node, features, happy):
        self.last = node


@pytest.mark.parametrize("kind", [Slotted, PartlySlotted])
def test_a_policy_with_slots_is_saved(kind):
    toof.simulate({"uplink": "free"}, policy=kind, tasks=5, save_policy="saved.json")
    policy = toof.make_policy(kind, start_from="saved.json")
    assert policy.count == 5 and not hasattr(policy, "never_set")
    assert hasattr(policy, "last") == (kind is PartlySlotted)


def test_devices_that_share_a_default_argument_get_a_warning():
    class Positional:
        def __init__(self, table={}):  # noqa: B006
            self.table = table

        def choose(self, nodes, features):
            self.table[len(self.table)] = 1
            return 0

    class ByKeyword(Positional):
        def __init__(self, *, table={}):  # noqa: B006
            self.table = table

    for kind in (Positional, ByKeyword):
        with pytest.warns(toof.ToofWarning, match=f"shares a default argument of .*{kind.__name__}.__init__"):
            toof.simulate({"devices": 3, "rate": 2}, policy=kind, tasks=30)


def test_a_policy_saved_in_format_2():
    folder = ROOT / "tests/data/format-2/policies"
    policy = toof.make_policy(f"{folder}/table.py:Table", start_from=folder / "table.json")
    assert (policy.seen, sum(policy.tries.values())) == (20, 20)


def test_saving_nothing_is_never_silent():
    hidden = []

    class Forgets:
        def choose(self, nodes, features):
            return 0

    class Hides(Forgets):
        def learn(self, node, features, happy):
            hidden.append(happy)

    class HidesBeside(Hides):
        def __init__(self):
            self.rate = 0.1

    class SaysNothing(Hides):
        state, restore = lambda self: {}, lambda self, state: None

    with pytest.raises(toof.ToofError, match=r"not saved.*state\(\)"):
        toof.simulate(policy=Hides, tasks=1, save_policy="saved.json")
    assert not Path("saved.json").exists()
    for policy in (Forgets, HidesBeside, SaysNothing):
        with pytest.warns(toof.ToofWarning, match="holds nothing"):
            toof.simulate(policy=policy, tasks=1, save_policy="saved.json")


MOODY = """
import random
import numpy as np
BIAS, calls = random.random() / 10 + np.random.random() / 10, []
def judge(task):
    calls.append(1)
    return random.random() + np.random.random() + BIAS < 1 and len(calls) <= 60
"""


def test_a_feedback_function_that_draws_gives_one_result_under_any_policy_and_on_any_clock(tmp_path):
    Path("moody.py").write_text(MOODY)
    nodes = {"edge": {"capacity": 100}, "local": {"capacity": 0}}
    world = write_scenario(tmp_path, feedback="moody.py:judge", nodes=nodes, helpers=0, tasks=60, rate=5, uplink="free")

    def bits(out, **keys):
        toof.simulate(world, out=out, **keys)
        return [row["happy"] == "1" for row in exported(out)]

    before, first = random.getstate(), bits("first")
    assert 10 < sum(first) < 50 and random.getstate() == before
    assert first == bits("again") == bits("draws", policy=lambda nodes, features: int(random.random()))
    assert first != bits("other", seed=1)
    cli("up", world, "--clock", "lockstep", "--port", 0, "--out", "live")
    assert exported("live") == exported("first")
    env = gymnasium.make("Offload-v0", scenario=world)
    env.reset(seed=0)
    assert [env.step(int(random.random()))[1] for _ in first] == first


LEAVES_TRACES = """
import atexit, os, numpy


class Untidy:
    def __init__(self):
        self.is_first = not hasattr(numpy, "visited") and "VISITED" not in os.environ
        numpy.visited = os.environ["VISITED"] = "yes"
        self.log = open(f"log-{os.getpid()}", "w")
        atexit.register(print, "ended", file=self.log)

    def choose(self, nodes, features):
        print(self.is_first, os.getppid(), file=self.log)
        return 0
"""


def test_each_run_has_a_process_that_begins_clean_and_ends_as_a_program_does(no_figures):
    Path("untidy.py").write_text(LEAVES_TRACES)
    toof.compare(policies=["untidy.py:Untidy"], seeds=3, tasks=1, jobs=1)
    logs = [path.read_text().split() for path in Path().glob("log-*")]
    runs = [log for log in logs if len(log) > 1]  # The dry run decides nothing.
    assert runs == [["True", runs[0][1], "ended"]] * 3
