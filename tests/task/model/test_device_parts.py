"""A device's arrivals, view and distances, each alone on worked examples."""

import math
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from types import SimpleNamespace

import pytest

from rig.cores import status
from toof import scenarios
from toof_shared.limits import MAX_PAYLOAD_BYTES
from toof_shared.model.devices import plan_devices
from toof_shared.protocol.entries import Arrival
from toof_shared.protocol.messages import Bit
from toof_task.model.arrivals import MergedArrivals, RateEvents
from toof_task.model.decision_queue import DecisionQueue
from toof_task.model.distances import Distances
from toof_task.model.presence import Presence
from toof_task.model.radio import Radio
from toof_task.protocol.offers import payload_bytes
from toof_task.protocol.views import DeviceView, StatusTable

FLEET = {"trace": "stays.csv", "each": "id", "time_column": "t", "x": "x", "y": "y"}


@pytest.fixture(autouse=True)
def files(in_scratch_folder):
    Path("stays.csv").write_text("t,id,x,y\n0,a,0,0\n500,a,0,0\n100,b,0,0\n200,b,0,0\n")
    Path("at.csv").write_text("t,who\n0,other\n2,device-1\n3,device-1\n9,other\n")


def planned(**keys):
    scenario = scenarios.load(keys)
    return scenario, plan_devices(scenario)


def taken(sources, count):
    """The times of the next tasks."""
    times_s = []
    for _ in range(count):
        times_s.append(sources.next_s)
        sources.pop()
    return times_s


def test_traced_arrivals_speed_up_and_keep_their_place_in_the_file():
    arrivals = {"trace": "at.csv", "time_column": "t", "speedup": 2, "where": {"who": "{node}"}}
    # The four rows span 9 s, so with one mean gap they repeat every 12 s.
    assert taken(MergedArrivals(*planned(devices=1, workload={"arrivals": arrivals})), 4) == [1, 1.5, 7, 7.5]


def test_a_late_device_joins_traced_arrivals_where_they_have_got_to():
    arrivals = {"trace": "at.csv", "time_column": "t", "where": {"who": "{node}"}}
    local = {"position": FLEET | {"where": {"id": "b"}, "from": 1}}  # It comes at 99 s.
    # The run's time 0 is the files' time 1. So its tasks are at 1 s and 2 s, and repeat every 12 s.
    sources = MergedArrivals(*planned(devices={"device": {"local": local}}, workload={"arrivals": arrivals}))
    assert taken(sources, 3) == [109, 110, 121]


def test_a_device_that_plays_the_whole_trace_is_put_off_by_less_than_a_mean_gap():
    arrivals = {"trace": "at.csv", "time_column": "t"}
    first_s, *others_s = taken(MergedArrivals(*planned(devices={"phone": {}}, workload={"arrivals": arrivals})), 4)
    assert 0 < first_s < 3
    assert [time_s - first_s for time_s in others_s] == pytest.approx([2, 3, 9])


@pytest.mark.parametrize("arrivals", ["even", "poisson", {"trace": "at.csv", "time_column": "t"}])
@pytest.mark.parametrize("made", [0, 1, 5])
def test_after_a_restart_each_device_goes_on_as_it_would_have(arrivals, made):
    world = planned(devices={"phone": {}}, rate=2, workload={"arrivals": arrivals})
    whole, restarted = taken(MergedArrivals(*world), 8), MergedArrivals(*world)
    restarted.resume("phone", generated=made, last_s=whole[made - 1], rate=2)
    assert whole[0] > 0
    assert taken(restarted, 8 - made) == pytest.approx(whole[made:])


def test_poisson_gaps_vary_as_much_as_they_are_long():
    times_s = taken(MergedArrivals(*planned(rate=4, workload={"arrivals": "poisson"})), 2000)
    short = sum(b - a < 0.25 for a, b in pairwise(times_s)) / 1999
    assert short == pytest.approx(1 - 1 / math.e, abs=0.04)


def test_after_a_gap_a_device_begins_again_as_at_the_start():
    sources = MergedArrivals(*planned(devices={"phone": {}}, rate=1))
    lead_s = sources.next_s
    sources.skip_overdue(50)
    assert taken(sources, 2) == pytest.approx([50 + lead_s, 51 + lead_s])


def test_a_long_stall_puts_off_the_devices_that_are_there_and_no_others():
    world = planned(devices={"device": {"local": {"position": FLEET}}}, rate=0.1)
    sources = MergedArrivals(*world)
    appears_s = sources.each["device-2"].next_s
    sources.postpone(60)
    sources.pop()
    assert (sources.next_s, sources.each["device-2"].next_s) == (70, appears_s)


def test_a_long_stall_keeps_the_devices_in_their_order():
    world = planned(devices=2, rate=0.1)
    on_time, stalled = taken(MergedArrivals(*world), 4), MergedArrivals(*world)
    stalled.postpone(60)
    stalled.pop()
    assert taken(stalled, 3) == pytest.approx([60 + time_s for time_s in on_time[1:]])


def test_a_rate_holds_for_its_events_time():
    events = RateEvents(*planned(rate=5, events=[{"at": 10, "rate": 2, "for": 3}, {"at": 20, "rate": 7}]), start_s=0)
    changes = [(events.next_s, *events.pop().values()) for _ in range(3)]
    assert (changes, events.next_s) == ([(10, 2), (13, 5), (20, 7)], math.inf)


def test_a_task_is_sent_as_its_own_bytes_up_to_the_limit():
    computing = scenarios.load({"work": "cpu"})
    assert [payload_bytes(computing, Arrival(0, 1, size_kb, 1)) for size_kb in (2.5, 1e6)] == [2500, MAX_PAYLOAD_BYTES]


def test_a_device_counts_from_its_first_moment_to_before_its_last():
    presence = Presence(planned(devices={"car": {"local": {"position": FLEET}}})[1])
    assert [presence.count(now) for now in (99, 100, 199, 200)] == [1, 2, 2, 1]


def view_of(*statuses):
    helpers = StatusTable()
    for each in statuses:
        helpers.add(each, 0)
    return helpers, DeviceView("phone", helpers, StatusTable("phone"), None)


def test_a_node_that_begins_anew_is_there_once_and_can_fall_silent():
    helpers, view = view_of(status(), status())
    assert view.with_room().names == ["h"]
    assert helpers.silent_s["h"] == 2.5


def test_an_overtaken_status_is_ignored_but_a_will_never_is():
    helpers, view = view_of(status(seq=5, queue_length=1))
    assert helpers.update(status(seq=4, queue_length=7), 1) and view.find("h").queue_length == 1
    assert helpers.update(replace(status(seq=0), state="lost"), 1) is None


def test_new_weights_reach_the_next_decision():
    helpers, view = view_of(status())
    assert view.with_room().models == [""]
    helpers.update(replace(status(seq=2), model="new"), 1)
    assert view.with_room().models == ["new"]


def test_a_refusal_holds_until_a_status_from_after_it():
    helpers, view = view_of(status(seq=1))
    for seq, happy in ((1, True), (3, None)):  # Statuses 2 and 3 are still on their way.
        view.take_answer(Bit("h", "r", 1, 1, happy, room=5, seq=seq))
    for seq, names in ((2, []), (3, []), (4, ["h"])):
        helpers.update(status(seq=seq), 1)
        assert view.with_room().names == names


@pytest.mark.parametrize("order", ["abc", "cba"])
def test_the_oldest_waiting_task_goes_first_whoever_had_news_last(order):
    def has_room(_device):
        return SimpleNamespace(names=["h"])

    devices = {name: SimpleNamespace(name=name, backlog=[1], first_waiting=task) for task, name in enumerate(order)}
    for news in (order[:2], order[1:], order):
        waiting = DecisionQueue(devices, StatusTable().with_room)
        waiting.dirty_devices.update(news)
        assert waiting.first(has_room)[0].name == news[0]
    waiting.dirty_devices.add(order[-1])
    assert waiting.first(has_room)[0].name == order[0]


def test_distances_are_looked_at_ten_times_a_second_from_wherever_a_run_resumes():
    Path("drive.csv").write_text("t,id,x,y\n0,a,0,0\n100,a,1000,0\n")
    car = {"local": {"position": FLEET | {"trace": "drive.csv"}}}
    scenario, plans = planned(devices={"car": car}, nodes={"h": {"position": [0, 0]}})
    pairs, node = Distances(scenario, plans, 20.05), view_of(status())[0].known["h"]
    assert pairs.positions(["car-1"]) == {"car-1": (200, 0)}
    pairs.follow(60.05)
    assert (pairs.until_s, pairs.cqi("car-1", node), pairs.was_in_range) == (60.1, 1, {"h": True})
    pairs.follow(70)
    assert (pairs.cqi("car-1", node), pairs.was_in_range) == (0, {"h": True})


def test_pairs_are_followed_only_where_something_has_a_position():
    placed = {"position": [0, 0]}
    assert Distances.are_needed(planned(devices=2, defaults=placed, nodes={"local": placed})[0])
    assert not Distances.are_needed(planned(devices=2)[0])


def test_an_upload_that_is_through_keeps_its_end_and_holds_up_no_other():
    rates = {"a": 8}
    radio = Radio(rates.get)
    radio.add(1, "a", 1000, now=0)
    rates["a"] = 0.008
    radio.follow(3)
    assert (radio.done_s, radio.wait_s(3)) == (1, 0)
