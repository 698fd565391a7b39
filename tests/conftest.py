import fcntl
import os

import pytest

pytest.register_assert_rewrite("rig")
os.environ["OPENBLAS_NUM_THREADS"] = "1"


@pytest.fixture(scope="session", autouse=True)
def clean_environment(tmp_path_factory):
    """The developer's own settings and passwords stay out of the tests."""
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("TOOF_") and name != "TOOF_BASE_IMAGE"]:
            patch.delenv(name)
        patch.setenv("XDG_STATE_HOME", str(tmp_path_factory.mktemp("state")))
        patch.setenv("COLUMNS", "160")
        yield


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def no_figures(monkeypatch):
    """A comparison's report takes seconds to draw, which tests of other things can spare."""
    monkeypatch.setattr("toof.experiments.report.report_comparison", lambda *_: None)


@pytest.fixture(autouse=True)
def turn_on_the_machine(request, tmp_path_factory):
    """A test marked `alone` runs while no other worker runs one."""
    with (tmp_path_factory.getbasetemp().parent / "machine.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX if request.node.get_closest_marker("alone") else fcntl.LOCK_SH)
        yield
        fcntl.flock(lock, fcntl.LOCK_UN)  # Closing is not enough while a forked child has the file open.


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The heavy testbeds run one at a time, so that two cores are enough. Other files each keep to one worker."""
    heavy = {"test_api", "test_compose", "test_faults", "test_real_work", "test_up", "test_devices_live"}
    # Chromium aborts its requests when a network interface comes or goes, as one does with each container.
    # So every test with a browser runs before those of Docker, on the same worker.
    heavy |= {item.path.stem for item in items if "browser" in item.fixturenames}
    for item in items:
        item.add_marker(pytest.mark.xdist_group("testbeds" if item.path.stem in heavy else item.path.stem))
    # Begun last, these would leave a core idle.
    early = {"test_fault_sim", "test_message_fuzz", "test_time", "test_long_runs", "test_reference_model"}
    early |= {"test_host", "test_payloads"}
    last = "test_compose"  # It ends with a test that runs alone, and by then the other worker is usually done.
    items.sort(key=lambda item: (item.path.stem not in heavy, item.path.stem not in early, item.path.stem == last))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome, report.longrepr = "failed", f"CI must skip nothing. {report.longrepr[2]}"
    return report
