import os
import shutil
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

# A test that uses one of these reads outside scans or runs an outside program.
SLOW_FIXTURES = {"scans", "program"}


def pytest_configure(config):
    config.addinivalue_line(
        "markers", "slow: takes about half a second or more, so `make quick` leaves it out"
    )


def pytest_itemcollected(item):
    if SLOW_FIXTURES & {*item.fixturenames}:
        item.add_marker("slow")


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="Count a skipped test as a failure.")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.skipped and item.config.getoption("--no-skips"):
        report.outcome = "failed"
    return report


@pytest.fixture(scope="session")
def scans():
    """The folder of outside scans."""
    if not os.environ.get("MRI_RFFAST_DATA"):
        pytest.skip("set MRI_RFFAST_DATA to the folder of scans")
    return Path(os.environ["MRI_RFFAST_DATA"]).resolve()


@pytest.fixture(scope="session")
def program():
    """Finds an outside program by name, and skips the test without it."""

    def find(name):
        if name == "dcm2niix":  # Its makers' own build: a system's may be years behind.
            return pytest.importorskip(name).bin
        return shutil.which(name) or pytest.skip(f"{name} is not installed")

    return find
