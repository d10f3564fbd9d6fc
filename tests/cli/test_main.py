import errno
import io
import os
import pty
import signal
import subprocess
import sys
from contextlib import suppress

import numpy as np
import pytest

from mri_rffast import __version__
from mri_rffast.io.scan import Scan
from mri_rffast.io.writing import write_scan
from mri_rffast.workflow.examples import head_scan

PROGRAM = [sys.executable, "-m", "mri_rffast.cli"]
HEAVY = {"matplotlib", "skimage", "pydicom", "h5py", "rich", "dask", "pypulseq"}


def packages_imported_by(*arguments, cwd=None):
    command = [sys.executable, "-X", "importtime", *PROGRAM[1:], *arguments]
    log = subprocess.run(command, cwd=cwd, capture_output=True, text=True, check=True).stderr
    return {line.split("|")[-1].strip().split(".")[0] for line in log.splitlines()}


def test_version_and_help(cli):
    assert cli("--version").out == f"mri-rffast {__version__}\n"
    for asked in cli(), cli("-h"):
        assert asked.status == 0
        assert all(f"  {name} " in asked.out for name in ("recon", "sweep", "info", "mask"))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["rekon"], "No such command 'rekon'"),
        (["recon", "a.nii"], "--output"),
        (["recon", "a.nii", "-o"], "requires an argument"),
        (["recon", "a.nii", "-o", "b.nii", "--accel", "fast"], "--accel"),
        (["recon", "a.nii", "-o", "b.nii", "--workers", "0"], "--workers"),
        (["info", "a.nii", "--bogus"], "mri-rffast info --help"),
        (["recon", "a.nii", "-o", "--json"], "--json is no name"),
        (["batch", "in", "-o", "-"], "- is no name"),
        (["recon", "a.nii", "-o", "b.nii", "--mask", ""], "'--mask': the name is empty"),
        (["demo", "-o", ""], "the name is empty"),
        (["info", ""], "the name is empty"),
        (["info", "."], "batch for a folder of scans"),
        (["mask", "8x8", "-o", "m.csv", "--centre", ""], "--centre is a number"),
        (["mask", "32x32", "-o", "m.csv", "--tr", "0.01"], "0.1 ms or more"),
    ],
)
def test_a_usage_error_is_one_line(cli, arguments, cause):
    assert cause in cli(*arguments).refusal


def test_markup_and_control_characters_in_a_name_stay_text(cli):
    line = cli("info", "[/red]a\n\x1b[2J\udcffé.nii").refusal
    assert r"[/red]a\n\x1b[2J\udcffé.nii: no such file" in line


@pytest.mark.slow
def test_a_full_disk_behind_the_output_is_one_line_and_behind_the_log_is_no_fault(cli, monkeypatch):
    class Full(io.StringIO):
        def write(self, text):
            raise OSError(errno.ENOSPC, "No space left")

    write_scan(head_scan(), "in/head.nii")
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", Full())
        assert "No space left" in cli("info", "in/head.nii").refusal
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", Full())
        assert cli("batch", "in", "-o", "out", "--accel", 1, "--json").json["done"] == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stream", "arguments", "status"),
    [
        ("stdout", ["--version"], 0),
        ("stdout", ["mask", "32x32", "-o", "mask.npy", "--json"], 0),
        ("stderr", ["rekon"], 2),
    ],
)
def test_a_reader_that_leaves_early_changes_no_status(tmp_path, stream, arguments, status):
    reading, writing = os.pipe()
    os.close(reading)
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, stream: writing}
    buffered = os.environ | {"PYTHONUNBUFFERED": ""}
    done = subprocess.run([*PROGRAM, *arguments], cwd=tmp_path, env=buffered, **streams)
    os.close(writing)
    assert done.returncode == status
    assert not done.stdout
    assert not done.stderr


@pytest.mark.slow
@pytest.mark.parametrize(("closed", "argument", "status"), [(1, "--version", 0), (2, "rekon", 2)])
def test_a_closed_stream_is_no_fault(closed, argument, status):
    done = subprocess.run(
        [*PROGRAM, argument], capture_output=True, preexec_fn=lambda: os.close(closed)
    )
    assert (done.returncode, done.stdout, done.stderr) == (status, b"", b"")


def test_help_imports_nothing_heavy():
    imported = packages_imported_by("recon", "--help")
    assert "typer" in imported
    assert not imported & {"numpy", *HEAVY}


@pytest.mark.slow
def test_a_command_imports_only_what_its_files_need(tmp_path):
    np.save(tmp_path / "in.npy", head_scan().data[0])
    recon = packages_imported_by("recon", "in.npy", "-o", "out.npy", "--accel", "1", cwd=tmp_path)
    assert not recon & HEAVY
    assert not packages_imported_by("info", "in.npy", cwd=tmp_path) & {"numba", *HEAVY}


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_terminal_shows_progress_and_stopping_leaves_no_output(tmp_path, stop):
    planes = np.repeat(head_scan().data[:, ::4, ::4], 3000, axis=0)
    write_scan(Scan(planes, ("slice", "y", "x")), tmp_path / "in.nii")
    screen, terminal = pty.openpty()
    with subprocess.Popen(
        [*PROGRAM, "recon", "in.nii", "-o", "out.nii", "--plane", "2", "--report", "run.html"],
        cwd=tmp_path,
        env=os.environ | {"TERM": "xterm", "COLUMNS": "100"},
        stderr=terminal,
        # A shell starts background jobs, and so their tests, with Ctrl-C ignored.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        os.close(terminal)
        shown = b""
        while b"/3000" not in shown:
            shown += os.read(screen, 4096)
        process.send_signal(stop)
        with suppress(OSError):
            while chunk := os.read(screen, 4096):
                shown += chunk
    os.close(screen)
    assert process.returncode == 128 + stop
    assert b"Traceback" not in shown
    assert [path.name for path in tmp_path.iterdir()] == ["in.nii"]
