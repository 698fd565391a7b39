"""Each field of each kind of message is changed on its way between running nodes, and no node may stop."""

import json
from contextlib import suppress
from dataclasses import replace

import pytest

import fault_sim
from rig.calm_world import CalmWorld
from toof import InputError
from toof_shared.protocol import wire
from toof_shared.protocol.messages import Ack, Chunk, Control, Evict, Inject, Reset, Slot, Step, Submit, Turn
from toof_shared.scenario.injection import Injection
from toof_task.protocol.controls import Controls

ODD = [None, True, False, 0, 1, 15, 10**9, 1e-300, 0.5, -1, "", "x", "local", "lost", "AAAA", [], {}, ["x"], {"x": 1}]
LOCKSTEP = (Slot, Turn, Step)


def paths(data, above=()):
    """To every value in it. Of a list's items, to the first of each shape."""
    if isinstance(data, list):
        inner = {tuple(item) if isinstance(item, dict) else (): (at, item) for at, item in [*enumerate(data)][::-1]}
    for key, value in inner.values() if isinstance(data, list) else data.items() if isinstance(data, dict) else ():
        yield (*above, key)
        if key != "scenario":
            yield from paths(value, (*above, key))


def field_of(path):
    return tuple("item" if isinstance(key, int) else key for key in path)


def changed(message, path, value):
    """None if the wire refuses it."""
    fields, newline, raw = wire.encode(message).partition(b"\n")  # A chunk's bytes follow its fields.
    data = parent = json.loads(fields)
    for key in path[:-1]:
        parent = parent[key]
    parent[path[-1]] = value
    with suppress(wire.Unreadable):
        return wire.decode(wire.topic_of(message), json.dumps(data).encode() + newline + raw)


class Fuzzed(CalmWorld):
    """Changes one field of one kind, to each odd value in turn. The true message follows the changed one."""

    def __init__(self, kind, field):
        still = {"cqi": 9, "load": 0, "position": [1, 1], "extras": {"x": 1}}
        clock = "lockstep" if kind in LOCKSTEP else "real"
        # With an end, since a lockstep run that needs no helper takes no time on this clock.
        super().__init__(clock=clock, rate=4, tasks=300, policy="fastest", defaults=still)
        self.kind, self.field, self.values, self.fields, self.delivered = kind, field, list(ODD), {}, 0
        for number in range(20):
            injection = Injection(cqi=3, preferences=[1, 1, 1, 1, 1], duration_s=9)
            requests = [
                Inject("helper-1", f"i{number}", injection),
                Reset("helper-1", f"r{number}", f"i{number}"),
                Control(f"c{number}", paused=False, rate=4, policy="fastest"),
                Submit(f"s{number}", size_kb=1, complexity=100, payload=b"text"),
                Evict("helper-1", "another"),
            ]
            if issubclass(kind, Chunk | Ack):
                large = Submit(f"l{number}", size_kb=1, complexity=100, payload=bytes(9000))
                self.at(1.5 + number / 10, self.send, fault_sim.USER, [large])
            wanted = [request for request in requests if isinstance(request, kind)]
            self.at(1.5 + number / 10, self.send, fault_sim.USER, requests if number == 0 else wanted)

    def send(self, sender, messages):
        for message in messages:
            assert wire.decode(wire.topic_of(message), wire.encode(message))
            if isinstance(message, self.kind):
                found = {field_of(path): path for path in paths(json.loads(wire.encode(message).split(b"\n")[0]))}
                self.fields |= found
                while self.field in found and self.values:
                    if odd := changed(message, found[self.field], self.values.pop()):
                        self.delivered += 1
                        super().send(sender, [odd])
                        break
            super().send(sender, [message])

    def play(self):
        self.run_until(lambda: not self.values or self.now > (8 if self.field else 3), "time")
        end_s = self.now + 0.6
        self.run_until(lambda: self.now > end_s, "time")
        return self


@pytest.mark.slow
@pytest.mark.parametrize("kind", wire.TOPICS)
def test_a_message_with_any_one_field_changed_stops_no_node(kind):
    fields = Fuzzed(kind, None).play().fields
    assert {field[0] for field in fields} == kind.__dataclass_fields__.keys() - {"data"}
    assert sum(Fuzzed(kind, field).play().delivered for field in fields) >= len(kind.__dataclass_fields__)


def test_a_planted_fault_is_found(monkeypatch):
    validation_error = Controls._validation_error
    monkeypatch.setattr(
        Controls, "_validation_error", lambda self, request: validation_error(self, replace(request, policy=None))
    )
    with pytest.raises(InputError, match="unknown policy"):
        Fuzzed(Control, ("policy",)).play()
