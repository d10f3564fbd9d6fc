from contextlib import closing, nullcontext

import pytest

from mri_rffast.workflow.batch import run
from mri_rffast.workflow.batch.work import attempt
from tests.cli.conftest import cli  # noqa: F401
from tests.workflow.batch.studies import QUICK, Faults


@pytest.fixture
def source(tmp_path):
    (tmp_path / "in").mkdir()
    return tmp_path / "in"


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def batch(cli, monkeypatch):  # noqa: F811
    """Runs `mri-rffast batch in -o out` with every step in this process, which is quicker."""

    def here(step, tasks, watcher):
        return ((task, attempt(step, task, 1)) for task in tasks)

    monkeypatch.setattr(run, "local_runner", lambda cores: nullcontext(here))
    return lambda *options, of="in", to="out": cli("batch", of, "-o", to, *QUICK, *options)


@pytest.fixture
def faults(tmp_path):
    with closing(Faults(tmp_path / "faults")) as faults:
        yield faults
