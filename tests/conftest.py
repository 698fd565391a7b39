import os

import pytest

pytest.register_assert_rewrite("rig", "compose_rig")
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


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The heavy testbeds run one at a time, so that two cores are enough. Other files each keep to one worker."""
    heavy = {"test_api", "test_compose", "test_dashboard", "test_faults", "test_real_work", "test_up"}
    for item in items:
        item.add_marker(pytest.mark.xdist_group("testbeds" if item.path.stem in heavy else item.path.stem))
    slow = {"test_fault_sim", "test_long_runs", "test_reference_model"}  # Begun last, they would leave a core idle.
    items.sort(key=lambda item: (item.path.stem not in heavy, item.path.stem not in slow))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome, report.longrepr = "failed", f"CI must skip nothing. {report.longrepr[2]}"
    return report
