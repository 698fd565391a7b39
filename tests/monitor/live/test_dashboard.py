"""The dashboard in Chromium, on a running testbed."""

import csv
import re

import pytest
from playwright.sync_api import expect

from rig import ROOT, Up, wait_for, write_scenario
from rig.pages import assert_apart, boxes, traces
from toof import Client

MARKUP = "<img src=x onerror=alert(1)>"


@pytest.fixture(scope="module")
def up(browser, tmp_path_factory):
    folder = tmp_path_factory.mktemp("dashboard")
    with Up(folder, write_scenario(folder, name=MARKUP), "--processes", 1) as up:
        yield up


def plotted(page, expression):
    return page.evaluate(f"() => {{ const chart = document.getElementById('chart-happy'); return {expression} }}")


def marked(page, text):
    return wait_for(
        lambda: any(text in mark for mark in plotted(page, "chart.layout?.annotations?.map(a => a.hovertext)") or ())
    )


def forgive_failed_requests(page):
    """Chromium logs each one itself."""
    page.errors[:] = [error for error in page.errors if "Failed to load resource" not in error]


def test_decisions_appear_and_one_can_be_picked_by_keyboard(up, page):
    requested = []
    page.on("request", lambda request: requested.append(request.url))
    page.goto(up.url)
    expect(page.locator("#connection")).to_contain_text("live")
    expect(page.locator("#nodes tr")).to_have_count(10)
    for kind in ("happy", "unhappy"):
        expect(page.locator(f"#stream path.{kind}")).to_have_attribute("d", re.compile("M"))
    page.locator("#stream").press("ArrowLeft")
    page.locator("#stream").press("ArrowLeft")
    expect(page.locator("#hold")).to_have_text("Resume stream")
    frozen = page.locator("#stream path.happy").get_attribute("d")
    up.shares(50)
    assert page.locator("#stream path.happy").get_attribute("d") == frozen
    expect(page.locator("#candidates")).to_contain_text("chosen")
    expect(page.locator("#candidates")).to_contain_text("best")
    page.get_by_role("button", name="helper-4", exact=True).press("Enter")
    expect(page.locator("#weights")).to_contain_text("What makes helper-4 happy")
    assert all(url.startswith(up.url) for url in requested)


def test_text_from_a_scenario_stays_text(up, page):
    page.goto(up.url)
    expect(page.locator("#run-name")).to_contain_text(MARKUP)
    page.fill("#target", "<img src=x>")
    page.get_by_role("button", name="Inject", exact=True).click()
    expect(page.locator("#inject-answer")).to_contain_text("unknown node '<img src=x>'")
    assert page.locator("img").count() == 0
    forgive_failed_requests(page)


def test_overloading_the_favourite_moves_its_share(up, page):
    up.until(lambda s: s["tasks"] > 400)
    page.goto(up.url)
    before = up.shares(200)
    favourite = max(before, key=before.get)
    page.get_by_role("button", name=favourite, exact=True).click()
    page.fill("#duration", "")
    page.get_by_role("button", name="Inject", exact=True).click()
    expect(page.locator("#injections")).to_contain_text(f"{favourite}: load 1.5, until reset")
    up.shares(100)
    assert up.shares(750)[favourite] < before[favourite] / 2
    cell = page.locator(f"#nodes tr[data-key={favourite}] td").nth(2)
    assert wait_for(lambda: int(cell.inner_text().strip("%")) < 50 * before[favourite])
    assert marked(page, "load 1.5")
    page.get_by_role("button", name="Cancel").click()
    expect(page.locator("#injections li")).to_have_count(0)
    page.get_by_role("button", name=f"{favourite}: load 1.5").click()
    expect(page.locator("#effect")).to_contain_text(
        re.compile(f"before.*during.*after.*Share of {favourite}", re.DOTALL)
    )
    assert max(filter(None, dict(wait_for(lambda: traces(page, "node-queue")))["one sample"])) >= 6


def test_the_run_is_controlled_from_the_page(up, page):
    page.goto(up.url)
    page.select_option("#policy", "greedy")
    page.fill("#rate", "30")
    page.press("#rate", "Enter")
    up.until(lambda s: (s["policy"], s["rate_asked"]) == ("greedy", 30))
    page.click("#pause")
    expect(page.locator("#connection")).to_have_text("paused")
    expect(page.locator("#headline")).to_contain_text("Happy, last 5 s–")
    page.get_by_role("button", name="Resume run").click()
    expect(page.locator("#connection")).to_contain_text("live")
    assert marked(page, "policy greedy")
    with page.expect_download() as download:
        page.get_by_role("link", name="Download CSV").click()
    assert {"toof", "greedy"} <= {
        row["policy"] for row in csv.DictReader(download.value.path().read_text().splitlines())
    }


def test_a_reload_keeps_history_and_a_restart_of_the_monitor_is_survived(up, page):
    def history():
        page.select_option("#span", "whole")
        return wait_for(lambda: plotted(page, "chart.data?.[1].x[0] === 1 && chart.data[1].y.slice(0, 3)"))

    up.until(lambda s: s["time_s"] > 6)
    page.goto(up.url)
    first = history()
    page.reload()
    assert history() == first
    assert page.errors == []

    up.service("monitor").kill()
    expect(page.locator("#connection")).to_contain_text("reconnecting")
    expect(page.locator("#connection")).to_contain_text("live")
    now_s = up.state()["time_s"]
    wait_for(lambda: plotted(page, "chart.data?.[1].x.at(-1) ?? 0") > now_s)
    assert history() == first
    forgive_failed_requests(page)


def test_two_hundred_nodes_fit_a_narrow_dark_window(page, tmp_path):
    with Up(tmp_path, ROOT / "examples/many.yaml", "--rate", 10) as many:
        page.set_viewport_size({"width": 400, "height": 800})
        page.emulate_media(color_scheme="dark")
        page.goto(many.url)
        expect(page.locator("#map i")).to_have_count(201)
        expect(page.locator("#nodes tr")).to_have_count(12)
        page.fill("#filter", "helper-187")
        expect(page.locator("#nodes tr")).to_have_count(1)
        expect(page.locator("html")).to_have_attribute("data-theme", "dark")
        assert page.evaluate("document.documentElement.scrollWidth") <= 400
        page.goto("about:blank")


def test_only_a_scenario_that_has_them_shows_the_map_deadlines_and_energy(up, page, tmp_path):
    page.goto(up.url)
    expect(page.locator("#headline > div")).to_have_count(6)
    expect(page.locator("#places")).to_be_hidden()
    scenario = write_scenario(tmp_path, extends="vehicles", helpers=3, send_w=0.2, rate=10, policy="fastest")
    with Up(tmp_path, scenario, "--processes", 1) as moving:
        page.goto(moving.url)
        expect(page.locator("#headline")).to_contain_text(re.compile(r"On time.*%.*Energy a task.*mJ"))
        for chart in ("deadline", "energy"):
            expect(page.locator(f"#chart-{chart} .main-svg").first).to_be_visible()
        expect(page.locator("#latency")).to_contain_text(
            re.compile(r"radio has been busy \d+%.*sending \d.*running \d", re.DOTALL)
        )
        expect(page.locator("#pins g")).to_have_count(4)
        expect(page.locator("#why-text")).to_contain_text(re.compile(r"fastest chose .*, expecting \d+ ms"))
        assert_apart(boxes(page, "#terrain text"))
        pin = page.locator("#pins g").first
        expect(pin).not_to_have_attribute("transform", pin.get_attribute("transform"))
        page.fill("#target", "local")
        page.select_option("#change", "slowdown")
        page.get_by_role("button", name="Inject", exact=True).click()
        expect(page.locator("#injections")).to_contain_text("slowdown 4")
        assert Client(moving.url).submit("late", deadline_s=0).on_time is False
        assert "toof_mean_device_energy_joules" in moving.http.get("/metrics").text
        page.goto("about:blank")
    forgive_failed_requests(page)


def test_a_thousand_devices_are_shown_by_group_and_one_is_not(up, page, tmp_path):
    page.goto(up.url)
    expect(page.locator("#connection")).to_contain_text("live")
    for part in ("#devices", "#crowd", "#whose"):
        expect(page.locator(part)).to_be_hidden()
    walking = {"position": {"waypoint": {"area_m": 600, "speed_mps": 20}}}
    devices = {"camera": {"rate": 5, "policy": "all-local"}, "phone": {"count": 999, "rate": 0.02, "local": walking}}
    world = {"helpers": 2, "defaults": {"position": [0, 0]}, "policy": "all-remote", "workload": {"deadline_s": 9}}
    with Up(tmp_path, write_scenario(tmp_path, devices=devices, **world), "--processes", 1) as town:
        page.set_viewport_size({"width": 400, "height": 800})
        page.goto(town.url)
        expect(page.locator("#devices-title")).to_have_text("1,000 devices")
        camera, phone = (page.locator(f"#groups tr[data-key={group}]") for group in devices)
        expect(camera).to_contain_text(re.compile(r"all-locallocal\d+ ms.*100%0%0%"))
        expect(phone).to_contain_text(re.compile(r"999all-remotehelper-1helper-2\d"))
        expect(page.locator("#why-title")).to_have_text(re.compile(r"Why (camera|phone-\d+) sent task"))
        dots = page.locator("#dots path[data-key=phone]")
        where = dots.get_attribute("d")
        assert where.count("M") == 999
        names = boxes(page, "#sites text")  # Both helpers are at one place.
        assert len(names) == 2
        assert_apart(names)
        expect(dots).not_to_have_attribute("d", where)
        assert page.evaluate("document.querySelectorAll('#devices *, #crowd *').length") < 200
        assert page.evaluate("document.documentElement.scrollWidth") <= 400

        page.select_option("#group", "camera")
        page.select_option("#policy", "random")
        expect(camera).to_contain_text("random")
        expect(phone).to_contain_text("all-remote")
        page.fill("#target", "phone")
        page.get_by_role("button", name="Inject", exact=True).click()
        expect(page.locator("#injections")).to_contain_text("999 devices: load 1.5")
        page.goto("about:blank")
    forgive_failed_requests(page)


def test_lost_background_tasks_are_counted_at_the_foot(page, tmp_path):
    scenario = write_scenario(tmp_path, helpers=1, events=[{"at": 0, "node": "helper-1", "burst": 100}])
    with Up(tmp_path, scenario) as up:
        page.goto(up.url)
        expect(page.locator("#dropped")).to_contain_text("background tasks at a full node (")


def test_a_run_with_no_feedback_shows_no_bits(page, tmp_path):
    with Up(tmp_path, write_scenario(tmp_path, feedback="none", policy="fastest"), "--processes", 1) as run:
        page.goto(run.url)
        expect(page.locator("#why-text")).to_contain_text("fastest chose")
        expect(page.locator("#chart-latency svg").first).to_be_visible()
        assert not re.search("happy|regret|truth", page.inner_text("body"), re.IGNORECASE)
        assert "toof" not in page.locator("#policy option").all_inner_texts()
