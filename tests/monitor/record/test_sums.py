"""The monitor's sums, on worked examples."""

import pytest

from toof_monitor.record.radio_use import RadioUse
from toof_monitor.record.rates import Rates
from toof_monitor.record.sums import Sums
from toof_shared.model.latency import PARTS, is_on_time
from toof_shared.model.task_row import TaskRow


def test_each_part_of_latency_has_its_own_mean():
    sums = Sums()
    for stale_s, parts in ((0.1, [1, 2, 3, 4, 5, 6, 7]), (0.3, [0] * 7)):
        named = dict(zip(PARTS, parts, strict=True))
        sums.add(TaskRow(task=1, time_s=0, node="a", stale_s=stale_s, outcome="done", latency_s=sum(parts), **named))
    summary = sums.summary()
    assert [summary[f"mean_{part}"] for part in PARTS] == [0.5, 1, 1.5, 2, 2.5, 3, 3.5]
    assert (summary["mean_latency_s"], summary["mean_staleness_s"]) == pytest.approx((14, 0.2))
    assert summary["latency_p50_s"] < 1e-8


def test_losses_from_before_causes_were_kept_are_counted():
    stored = {"outcomes": {"done": 5, "failed": 3}, "causes": {"timed out": 1}, "latencies": {}}
    assert Sums.load(stored).summary()["lost_by_cause"] == {"not recorded": 2, "timed out": 1}


def test_a_year_into_a_run_rounding_still_makes_no_task_late():
    arrival_s = 3e7 + 0.1
    latency_s = (arrival_s + 0.1) - arrival_s
    assert latency_s > 0.1 + 1e-9
    assert is_on_time(arrival_s, 0.1, latency_s)


def test_a_device_that_is_still_to_come_adds_no_time_to_the_radios_share():
    use = RadioUse.load({"airtime_s": {"a": 1}})
    assert use.busy(["a", "b"], 4, {"b": (6, 8)}) == 0.25


def test_a_measure_that_an_earlier_version_did_not_sum_stays_unknown():
    sums = Sums.load({"outcomes": {"done": 2}, "latencies": {"0": 2}, "latency_s": 2.0})
    sums.add(TaskRow(task=3, time_s=0, node="a", outcome="done", latency_s=4))
    summary = Sums.load(sums.dump()).summary()
    assert (summary["mean_latency_s"], summary["latency_p50_s"]) == (2, 1)
    assert summary["offloaded_rate"] is summary["mean_latency_with_lost_s"] is None
    rates = Rates({})
    rates.add(TaskRow(task=3, time_s=0, device="a", outcome="done", latency_s=4))
    rates.note_arrival()
    assert Rates(rates.dump()).summary(["a"], arrivals_s=5) == {"throughput": None}
