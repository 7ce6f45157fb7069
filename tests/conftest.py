import os
import shutil
import sys
from pathlib import Path

import pytest
from hypothesis import settings

pytest.register_assert_rewrite("tests.processes", "tests.influx", "tests.wire", "tests.heater")
pytest_plugins = ["tests.processes", "tests.influx", "tests.wire", "tests.browser", "tests.heater"]

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the tests already fill the cores
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each of many processes compiles the source

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

if sys.platform != "win32":
    collect_ignore = ["service/test_windows_endings.py"]


# They are begun first, so that no core is left waiting for one of them at the end.
LONGEST_FILES = {
    *("test_docs", "test_install", "test_ekf", "test_published", "test_machine_code"),
    *("test_calibrate", "test_calibration", "test_more_rigs", "test_plant_forms", "test_display"),
    *("test_switching_off", "test_survival", "test_servers", "test_end_to_end", "test_commands"),
}


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="count a skipped test as failed")
    parser.addoption("--slow", action="store_true", help="also run the tests marked slow")
    parser.addoption("--long", action="store_true", help="run all tests, and at full length")
    parser.addoption("--installs", action="store_true", help="also install into a new venv")


def pytest_ignore_collect(collection_path, config):
    """That test needs a package index, which the others do without."""
    return (
        collection_path.name == "test_install.py" and not config.getoption("--installs")
    ) or None


def pytest_collection_modifyitems(config, items):
    items.sort(key=lambda item: item.path.stem not in LONGEST_FILES)
    if config.getoption("--long"):
        return
    marks = {"long"} if config.getoption("--slow") else {"long", "slow"}
    left_out = {item for item in items if any(map(item.get_closest_marker, marks))}
    config.hook.pytest_deselected(items=list(left_out))
    items[:] = [item for item in items if item not in left_out]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.skipped and item.config.getoption("--no-skips"):
        report.outcome = "failed"
    return report


def pytest_runtest_setup(item):
    if item.get_closest_marker("posix") and sys.platform == "win32":
        pytest.skip("needs POSIX")
    for mark in item.iter_markers("needs"):
        for program in mark.args:
            if not shutil.which(program):
                pytest.skip(f"{program} is not installed")


@pytest.fixture(scope="session")
def rig_data():
    folder = os.environ.get("SOFTSENSE_RIG_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("SOFTSENSE_RIG_DATA does not name the folder of rig logs (docs/real-rigs.md)")
    return Path(folder)


@pytest.fixture
def long(request):
    return request.config.getoption("--long")
