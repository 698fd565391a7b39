"""A node's queue alone, on worked examples. Its cores run at 1 GHz, so a job is given in seconds."""

import math

import pytest

from toof import scenarios
from toof_helper.model.background import BackgroundTasks
from toof_helper.model.queue import FifoQueue, Job


def queue(**keys):
    """Each of its own tasks takes a second."""
    scenario = scenarios.load({"workload": {"size_kb": 125, "complexity": 1000}, "nodes": {"h": keys}})
    return FifoQueue(scenario.node("h"), BackgroundTasks(scenario, "h"))


def add(fifo, seconds, now=0, **keys):
    fifo.add(job := Job(1e9 * seconds, now, task=1, **keys))
    return job


def at_hz(hz):
    return lambda job: job.cycles / hz


def test_the_wait_that_it_foretells_is_the_wait_that_comes():
    fifo = queue(cores=2)
    add(fifo, 3, now=10)
    assert fifo.wait_s(10, at_hz(1e9)) == 0
    for seconds in (5, 4, 0.5, 6):  # The cores are free at 13 and 15, then 17 and 15, 17 and 15.5, 17 and 21.5.
        add(fifo, seconds, now=10)
    assert fifo.wait_s(11, at_hz(1e9)) == 6
    last = add(fifo, 1, now=11)
    fifo.run_until(99)
    assert last.started_s == 17


def test_real_work_is_expected_to_take_its_cycles_or_to_end_any_moment():
    fifo = queue(kappa=1e-27)
    job = add(fifo, 4, now=10, real=True)
    assert (fifo.wait_s(11, at_hz(2e9)), fifo.wait_s(13, at_hz(2e9))) == (1, 0)
    fifo.set_rates(13, cpu_ghz=2, slowdown=1, background_ghz=0)
    assert (job.finished_s, job.energy_j) == (math.inf, pytest.approx(4))


def test_real_work_that_is_dropped_has_used_the_energy_of_its_time():
    fifo = queue(kappa=1e-27)  # One watt.
    job = add(fifo, 4, now=10, real=True, drop_s=11.5)
    fifo.run_until(12)
    assert (job.finished_s, job.energy_j) == pytest.approx((11.5, 1.5))


def test_a_job_that_ends_at_its_deadline_but_for_rounding_is_done():
    fifo = queue()
    add(fifo, 0.1)
    job = add(fifo, 0.2, drop_s=0.3)
    fifo.run_until(1)
    assert 0.1 + 0.2 > 0.3 and job.error == ""


def test_jobs_with_one_deadline_are_dropped_in_the_order_they_came():
    fifo = queue()
    jobs = [add(fifo, 9, drop_s=1) for _ in range(3)]
    fifo.run_until(1)
    assert fifo.finished == jobs


def test_a_drop_comes_at_its_own_time_and_not_before():
    fifo = queue()
    add(fifo, 9, drop_s=5)
    assert fifo.next_end_s == 5
    fifo = queue()
    add(fifo, 2, drop_s=5)
    assert fifo.next_end_s == 2


def test_a_cleared_queue_has_nothing_to_finish_or_drop():
    fifo = queue()
    add(fifo, 9, drop_s=5)
    fifo.clear()
    assert (fifo.length, fifo.next_event_s) == (0, math.inf)


def test_a_lost_own_task_is_pushed_out_only_if_most_places_held_offloaded_ones():
    fifo = queue(capacity=4)
    assert fifo.background_counts == (0, 0, 0)
    for _ in range(3):
        add(fifo, 1)
    for _ in range(2):  # The second finds three of ours.
        fifo.add_background(0)
    assert fifo.background_counts == (2, 1, 1)
    fifo.run_until(1)
    for _ in range(2):  # Now two of the four.
        fifo.add_background(1)
    assert fifo.background_counts == (4, 2, 1)
    fifo.run_until(9)
    for _ in range(3):
        add(fifo, 1, now=9)
    for _ in range(2):
        fifo.add_background(9)
    assert fifo.background_counts == (6, 3, 2)
