"""The dashboard in Chromium, on simulated runs, which make the same page each time."""

import re

import pytest
from playwright.sync_api import expect

from rig import wait_for
from rig.pages import assert_apart, boxes, traces
from rig.viewer import recorded, viewing

pytestmark = pytest.mark.slow
SIZES = {"desktop": {"width": 1400, "height": 900}, "phone": {"width": 360, "height": 740}}


def move_to(page, time_s):
    page.fill("#time", str(time_s))
    page.press("#time", "Enter")


def test_a_finished_run_is_moved_through_and_its_event_and_node_are_picked(page):
    events = [{"at": 10, "node": "helper-1", "load": 3, "for": 10}, {"at": 25, "rate": 0.02}]
    world = {"helpers": 2, "rate": 20, "duration_s": 90, "defaults": {"capacity": 32}, "events": events}
    with viewing(recorded(world, policy="shortest-queue")) as view:
        page.goto(view.url)
        expect(page.locator("#connection")).to_have_text("a recorded run")
        for part in ("#steer", "#node", "#splitter", "#weights"):
            expect(page.locator(part)).to_be_hidden()
        move_to(page, 18)
        expect(page.locator("#why-title")).to_contain_text("task 361 went")
        expect(page.locator("#nodes tr[data-key=helper-1]")).to_contain_text("⚡")
        expect(page.locator("#why")).to_contain_text(
            re.compile(r"helper-1\s*3[01] \(8\)|Not on offer: helper-1 \(full\)")
        )
        assert "Happy" not in page.inner_text("#headline")  # This policy does not aim at bits.
        move_to(page, 5)
        expect(page.locator("#why-title")).to_contain_text("task 101 went")
        move_to(page, 60)
        expect(page.locator("#headline")).to_contain_text("Latency p50, last 5 s–no task has ended")

        page.get_by_role("button", name="helper-1: load 3").click()
        expect(page.locator("#effect-text")).to_contain_text(re.compile(r"The work moved after 0\.\d s"))
        expect(page.locator("#effect tr[data-key=share]")).to_contain_text(
            re.compile(r"Share of helper-1\d\d%[01]%\d+%")
        )
        page.get_by_role("button", name="helper-1", exact=True).click()
        queues = dict(wait_for(lambda: traces(page, "node-queue")))["one sample"]
        assert max(queues[:10]) < 8 and min(queues[13:20]) > 25
        page.get_by_role("button", name="Close").click()
        expect(page.locator("#node")).to_be_hidden()
        page.goto("about:blank")


def test_an_overloaded_learner_does_not_lead_with_its_regret(page):
    events = [{"at": 8, "rate": 400}]
    with viewing(recorded({"helpers": 1, "rate": 10, "duration_s": 10, "events": events})) as view:
        page.goto(view.url)
        expect(page.locator("#headline")).to_contain_text(re.compile("Latency.*Regret.*with little choice"))
        expect(page.locator("#left-out")).to_contain_text("(full)")
        move_to(page, 7)
        expect(page.locator("#headline")).to_contain_text(re.compile("Happy.*Regret.*over the run.*Latency"))
        page.goto("about:blank")


@pytest.mark.parametrize("size", SIZES)
def test_twenty_events_and_several_groups_stay_readable(page, size):
    events = [{"at": 1 + at * at / 20, "node": "helper-1", "cqi": 1, "for": 0.5} for at in range(20)]
    devices = {"a-phone-with-a-long-name": {"count": 1000, "rate": 0.02, "policy": "fastest"}, "camera": {"rate": 9}}
    world = {"helpers": 2, "defaults": {"load": 0}, "duration_s": 21, "devices": devices, "events": events}
    with viewing(recorded(world)) as view:
        page.set_viewport_size(SIZES[size])
        page.goto(view.url)
        expect(page.locator("#event-list li")).to_have_count(20)
        labels = wait_for(lambda: boxes(page, "#chart-latency .annotation-text"))
        assert_apart(labels)
        numbers = [[int(end) for end in text.split()[0].split("–")] for text, _ in labels]
        assert [number for ends in numbers for number in range(ends[0], ends[-1] + 1)] == list(range(1, 21))
        assert len(labels) >= {"desktop": 13, "phone": 6}[size]

        page.check("#split")
        wait_for(
            lambda: (
                [name for name, _ in traces(page, "latency")] == ["a-phone-with-a-long-name (fastest)", "camera (toof)"]
            )
        )
        assert page.evaluate(
            "(({scrollWidth, clientWidth}) => scrollWidth <= clientWidth)(document.querySelector('#devices .scroll'))"
        )
        assert page.evaluate("document.documentElement.scrollWidth") <= SIZES[size]["width"]
        page.goto("about:blank")
