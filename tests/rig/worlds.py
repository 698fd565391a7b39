"""Seeded scenarios over every key that the direct engine covers, and all that a run of one shows."""

import random
import warnings
from dataclasses import asdict, fields
from pathlib import Path

import numpy as np

import toof
from toof import scenarios
from toof.simulator import Simulation, simulation_warnings
from toof_task.policies.loading.building import BUILT_IN
from toof_task.policies.loading.factory import TOP_LEVEL

FEATURES = ["size_kb", "complexity", "queue_length", "cpu_ghz", "cqi"]
FEEDBACK = "def judge(facts):\n    return min(1, facts['deadline_s'] / (facts['expected_s'] + 0.01) / 2)\n"


class Witness:
    """Notes all that a policy is told. Every digit of that has a say in its choice."""

    def __init__(self):
        self.told = []

    def choose(self, nodes, features, context):
        facts = {each.name: _plain(getattr(context, each.name)) for each in fields(context)}
        self.told.append(("choose", nodes, features.tolist(), facts))
        draw = random.Random(repr(self.told[-2:])).random()
        return toof.REJECT if draw < 0.03 else int(draw * 997) % len(nodes)

    def learn(self, node, features, happy):
        self.told.append(("learn", node, features.tolist(), happy))

    def observe(self, outcome):
        self.told.append(("observe", asdict(outcome)))


def _plain(value):
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    return np.nan_to_num(value, nan=-1).tolist() if isinstance(value, np.ndarray) else value


def _begin(world, engine, witness):
    sources = {TOP_LEVEL: witness} if world["policy"]["name"] == "witness" else {}
    return Simulation(scenarios.load(world), sources, engine=engine)


def play(world, engine):
    """Each task's row and the time of its end, what the witness was told, and the summary."""
    witness, ends, rows = Witness(), [], []
    with warnings.catch_warnings(action="ignore"):
        simulation = _begin(world, engine, witness)
        simulation_warnings(simulation.scenario)  # No key may break their checks.
        summary = simulation.run(
            on_end=lambda _, time_s: ends.append(time_s), on_row=lambda row: rows.append(asdict(row))
        )
    assert summary.pop("engine") == engine
    return list(zip(ends, rows, strict=True)), witness.told, [summary]


def first_difference(world):
    """None if the two engines agree in every digit."""
    for direct, protocol in zip(play(world, "direct"), play(world, "protocol"), strict=True):
        for ours, theirs in zip(direct, protocol, strict=False):
            if ours != theirs:
                return {"direct": ours, "protocol": theirs}
        if len(direct) != len(protocol):
            return {"direct": len(direct), "protocol": len(protocol)}
    return None


def make_world(seed):
    """It writes the files that it names into the current folder."""
    return _Maker(seed).world()


class _Maker:
    """A third of the worlds have only round numbers, so that many events fall on the same time."""

    def __init__(self, seed):
        self.seed, self.random = seed, random.Random(seed)
        self.is_round = self.chance(1 / 3)
        self.has_radio = self.chance(0.6)
        self.has_logit = self.chance(0.6)
        self.use = self.random.sample(FEATURES, self.random.randint(2, 5)) if self.chance(0.3) else FEATURES
        self.extras = {"heat": self.signal(0, 1)} if self.chance(0.2) else None
        self.use = [*self.use, "heat"] if self.extras and self.chance(0.5) else self.use

    def chance(self, chance):
        return self.random.random() < chance

    def one_of(self, *options):
        return self.random.choice(options)

    def some_of(self, chance, **makers):
        return {key: make() for key, make in makers.items() if self.chance(chance)}

    def number(self, low, high, whole=False):
        if whole:
            return self.random.randint(low, high)
        return low + (high - low) * self.random.randint(0, 4) / 4 if self.is_round else self.random.uniform(low, high)

    def seconds(self, most):
        return self.random.randint(1, round(20 * most)) / 20 if self.is_round else self.random.uniform(0.01, most)

    def trace(self, low, high, whole=False, timed=False):
        path = Path(f"trace-{self.seed}-{self.random.randrange(10**9)}.csv")
        times_s = np.cumsum([0] + [self.seconds(0.5) * self.chance(0.8) for _ in range(10)] + [0.25])
        path.write_text("t,v\n" + "".join(f"{at:.6f},{self.number(low, high, whole)}\n" for at in times_s))
        return {"trace": str(path.resolve()), "column": "v"} | ({"time_column": "t"} if timed else {})

    def signal(self, low, high, whole=False, by_task=False):
        if self.chance(0.7 if self.is_round else 0.3):
            return self.number(low, high, whole)
        if self.chance(0.15):
            return self.trace(low, high, whole, timed=not by_task and self.chance(0.5))
        spec = self.one_of(
            {"choice": [self.number(low, high, whole) for _ in range(3)]},
            {"uniform": [low, high]},
            {"walk": [low, high], "step": 1 if whole else (high - low) / 4},
            {"exponential": (low + high) // 2 if whole else (low + high) / 2},
            {"lognormal": [(low + high) // 2 if whole else (low + high) / 2, 0.5]},
            {"percentiles": {0: low, 80: (low + high) // 2 if whole else (low + high) / 2, 100: high}},
        )
        if not by_task and self.chance(0.6):
            spec["period_s"] = self.seconds(1)
        elif not by_task and "walk" not in spec and self.chance(0.5):
            spec["once"] = True
        return spec

    def weights(self):
        return [self.number(-2, 2) for _ in self.use]

    def node(self, chance, is_helper=True):
        node = self.some_of(
            chance,
            cpu_ghz=lambda: self.signal(1, 3),
            cqi=lambda: self.signal(1, 15, whole=True),
            load=lambda: self.one_of(0, 0, self.signal(0, 1)),
            capacity=lambda: self.one_of(1, 1, 2, 3, 8, 1000),
            cores=lambda: self.number(1, 3, whole=True),
            deadline_s=lambda: self.signal(0.02, 0.2),
        )
        node |= self.some_of(
            chance / 3,
            queue_length=lambda: self.signal(0, 10, whole=True),
            weights=self.weights,
            signs=lambda: "any",
            slowdown=lambda: self.signal(1, 3),
            kappa=lambda: 3e-28,
            running_time=lambda: {
                "base_s": self.seconds(0.1),
                "per_kb_s": 0.001,
                "spread": self.signal(0, 2, by_task=True),
            },
        )
        if not isinstance(spread := node.get("running_time", {}).get("spread"), float | None):
            node["running_time"]["spread"] = spread if spread.keys().isdisjoint(["walk", "trace"]) else 1
        if is_helper:
            node |= self.some_of(
                chance / 2,
                link_mbps=lambda: self.signal(0 if self.has_radio and self.chance(0.3) else 2, 10),
                refresh_s=lambda: self.seconds(0.5),
            )
        return node

    def workload(self, chance):
        workload = self.some_of(
            chance,
            arrivals=self.arrivals,
            size_kb=lambda: self.signal(2.5, 12.5, by_task=True),
            complexity=lambda: self.signal(500, 2500, by_task=True),
            deadline_s=lambda: self.signal(0.05, 0.45, by_task=True),
            late=lambda: self.one_of("drop", "drop", "finish"),
        )
        return workload | self.some_of(chance / 2, result_kb=lambda: self.signal(0, 20, by_task=True))

    def arrivals(self):
        if self.chance(0.2):
            trace = self.trace(0, 1)
            return {"trace": trace["trace"], "time_column": "t", "speedup": self.one_of(1, 5, 10)}
        return "even" if self.is_round else self.one_of("even", "poisson", "poisson")

    def payloads(self):
        folder = Path(f"payloads-{self.seed}")
        folder.mkdir(exist_ok=True)
        for size in (2500, 5000, 12_000):
            (folder / str(size)).write_bytes(bytes(size))
        return str(folder.resolve())

    def feedback(self):
        Path("judge.py").write_text(FEEDBACK)
        return self.one_of("deadline", "none", f"{Path('judge.py').resolve()}:judge")

    def policy(self, *more):
        return {"name": self.one_of(*BUILT_IN, "fastest", "toof", *more)}

    def group(self):
        group = self.some_of(
            0.5,
            count=lambda: self.number(1, 4, whole=True),
            rate=lambda: self.one_of(5, 10, 20),
            workload=lambda: self.workload(0.3),
            local=lambda: self.node(0.4, is_helper=False),
        )
        return group | self.some_of(0.25, policy=self.policy, backlog=lambda: self.one_of(0, 2))

    def event(self, nodes):
        timing = {"at": self.one_of(0, self.seconds(2), self.seconds(2), self.seconds(5))}
        timing |= {"for": self.seconds(1)} if self.chance(0.8) else {}
        if self.chance(0.15):
            devices = [name for name in nodes if name.startswith(("device", "phone"))]
            whose = {"node": devices[0]} if devices and self.chance(0.7) else {}
            return timing | whose | {"rate": self.one_of(10, 20, 100, 100 / 3)}
        changes = {
            "offline": True,
            "load": self.number(0, 2),
            "cpu_ghz": self.number(0.5, 2.5),
            "slowdown": self.number(1, 5),
            "burst": self.number(1, 9, whole=True),
            "cqi": self.number(1, 15, whole=True),
            "link_mbps": self.number(0 if self.has_radio else 1, 4),
        }
        if self.has_logit:
            changes["preferences"] = self.one_of("new", "reversed", self.weights())
        keys = ["offline"] if self.chance(0.3) else self.random.sample(sorted(changes), self.one_of(1, 1, 2))
        return timing | {"node": self.one_of(*nodes)} | {key: changes[key] for key in keys}

    def world(self):
        """Tries again where the keys do not fit together, such as a learner and no bits."""
        for _ in range(100):
            world = self._try_world()
            try:
                with warnings.catch_warnings(action="ignore"):
                    _begin(world, "protocol", Witness())
                return world
            except toof.InputError as error:
                refusal = error
        raise refusal

    def _try_world(self):
        helpers = self.number(1, 4, whole=True)
        names = [f"helper-{number + 1}" for number in range(helpers)]
        world = {
            "name": "generated",
            "seed": self.seed,
            "helpers": helpers,
            "rate": self.one_of(2, 10, 20, 20, 40, 100, 2000),
            "uplink": self.one_of("queued", "shared") if self.has_radio else "free",
            "policy": self.policy(*["witness"] * 12, *["optimal"] * self.has_logit),
            "defaults": self.node(0.6) | ({"extras": self.extras} if self.extras else {}),
            "nodes": {name: self.node(0.25) for name in names if self.chance(0.5)},
            "workload": self.workload(0.7),
            "features": {"use": self.use} | self.some_of(0.2, centred=lambda: False, queue_length=lambda: [0, 2]),
        }
        world["features"] |= {"heat": [0, 0.8]} if "heat" in self.use else {}
        world["nodes"]["local"] = self.node(0.3, is_helper=False) | self.some_of(0.2, capacity=lambda: 0)
        world |= self.one_of({"tasks": 150}, {"tasks": 300}, {"tasks": 300, "duration_s": self.seconds(6)})
        world |= self.some_of(
            0.25,
            node_seed=lambda: 5,
            weight_norm=lambda: 1,
            bandwidth_mhz=lambda: self.one_of(1, 5, 20),
            send_w=lambda: 2,
            backlog=lambda: self.one_of(0, 1, 5),
            max_offers=lambda: self.one_of(1, 2),
            timeout_s=lambda: self.seconds(1.5),
            warmup_s=lambda: self.seconds(2),
        )
        world |= self.some_of(0.2, clock=lambda: "lockstep", work=lambda: "cpu", status_hz=lambda: 2)
        world["workload"] |= self.some_of(
            0.1,
            payloads=self.payloads,
            background_size_kb=lambda: self.signal(1, 5, by_task=True),
            background_complexity=lambda: self.signal(100, 900, by_task=True),
        )
        if not self.has_logit:
            world["defaults"]["feedback"] = self.feedback()
        elif self.chance(0.1) and world["policy"]["name"] != "optimal":
            world["nodes"].setdefault("helper-1", {})["feedback"] = "deadline"
        targets = [*names, *names, "local", "helper-*", "*"]
        if self.chance(0.3):
            world["devices"] = self.one_of(1, 2, 5, 12)
            targets.append("device-1")
        elif self.chance(0.4):
            world["devices"] = {"phone": self.group(), "camera": self.group()}
            targets.append("phone*")
        world["events"] = [self.event(targets) for _ in range(self.one_of(0, 1, 2, 6))]
        return world


def make_slotted_world(seed, *, may_mix=True):
    """The world of this seed, with several devices and slots. If it `may_mix`, a group may keep other arrivals."""
    world, rng = make_world(seed), random.Random(f"slots {seed}")
    world.setdefault("devices", rng.choice([1, 3, 8]))
    groups = list(world["devices"].values()) if isinstance(world["devices"], dict) else []
    highest = max(each.get("rate", 0) for each in [world, *groups, *world["events"]])
    slots = {"slot_s": rng.choice([1, 1, 0.5, 1 / 3]) / highest}
    world["workload"]["arrivals"] = slots
    for group in groups:
        if "arrivals" in group.get("workload", {}) and not (may_mix and rng.random() < 0.5):
            group["workload"]["arrivals"] = {"slot_s": slots["slot_s"] / rng.choice([1, 3])} if may_mix else slots
    return world
