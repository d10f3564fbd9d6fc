"""The `mri-rffast` program: its commands, and how a failure becomes one line and a status."""

import gc
import logging
import os
import signal
import sys
import threading
import warnings
from collections.abc import Sequence
from typing import Annotated, Any

import typer

from mri_rffast.cli.batch import batch
from mri_rffast.cli.demo import demo
from mri_rffast.cli.info import info
from mri_rffast.cli.mask_command import mask
from mri_rffast.cli.messages import NotesOnce, complain, say, warn
from mri_rffast.cli.recon import recon
from mri_rffast.cli.sweep_command import sweep
from mri_rffast.errors import RffastError
from mri_rffast.threads import PLANE_THREADS, reuse_freed_memory
from mri_rffast.version import __version__

PROGRAM = "mri-rffast"
BAD_INPUT = 2
# Python's own 700 spends a fifth of a short run on searching the imports for garbage.
OBJECTS_PER_COLLECTION = 50_000
# Some releases of typer use click's class and some their own copy, and none exports it.
UsageError: Any = typer.BadParameter.__base__

app = typer.Typer(
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
app.command()(demo)
app.command()(recon)
app.command()(sweep)
app.command()(mask)
app.command()(info)
app.command()(batch)


def _show_version(wanted: bool) -> None:
    if wanted:
        say(f"{PROGRAM} {__version__}")
        raise typer.Exit


@app.callback()
def _program(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Faster 2D MRI with R-FFAST. Research use only. To see it work: mri-rffast demo"""


def run(arguments: Sequence[str]) -> int:
    """Run one command line, and return its exit status."""
    try:
        return app(list(arguments) or ["--help"], prog_name=PROGRAM, standalone_mode=False) or 0
    except UsageError as error:
        command = error.ctx.command_path if error.ctx else PROGRAM
        complain(f"{error.format_message().rstrip('.')} (see {command} --help)")
    except RffastError as error:
        complain(error)
    except OSError as error:  # Such as a full disk behind standard output.
        complain(f"{error.filename or 'cannot go on'}: {error.strerror or error}")
    except MemoryError:
        complain("the scan does not fit in memory; split it, or use fewer --workers")
    return BAD_INPUT


def main() -> None:
    for name in "stdout", "stderr":
        if getattr(sys, name) is None:  # The caller has closed it.
            setattr(sys, name, os.fdopen(os.open(os.devnull, os.O_WRONLY), "w"))
    # A scheduler's request to stop unwinds as Ctrl-C does, which removes unfinished outputs.
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    warnings.showwarning = lambda message, *place, **more: warn(message)
    reuse_freed_memory()
    gc.set_threshold(OBJECTS_PER_COLLECTION)
    log = logging.getLogger("mri_rffast")
    log.setLevel(logging.INFO)
    log.addHandler(NotesOnce())
    try:
        sys.exit(run(sys.argv[1:]))
    except SystemExit as stop:
        _drop_unwritten_text()
        is_busy = any(thread.name.startswith(PLANE_THREADS) for thread in threading.enumerate())
        if is_busy and isinstance(stop.code, int):
            os._exit(stop.code)  # All is cleaned up; a normal exit would wait for those threads.
        gc.freeze()  # Or Python would search all the modules for garbage as it leaves.
        raise


def _drop_unwritten_text() -> None:
    """Python would try a full or closed stream once more, and then exit with status 120."""
    for stream in sys.stdout, sys.stderr:
        try:
            stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
