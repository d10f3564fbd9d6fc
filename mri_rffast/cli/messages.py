"""Results go to standard output; remarks, warnings, errors and progress to standard error.

Nothing here reads markup, and control characters are spelled out, so a file's name stays text.
"""

import json
import logging
import math
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import zip_longest
from typing import Any, TextIO

from mri_rffast.report.wording import printable

Advance = Callable[[float, int], None]
# The time left is judged on so many seconds, which must hold several steps of a slow run.
PACE_SECONDS = 600


def say(text: object = "") -> None:
    """Print one line of the result. A pipe closed early, as by `head`, is no fault."""
    with suppress(BrokenPipeError):
        _print(text, sys.stdout)


def remark(text: object) -> None:
    """Print one line that is no part of the result. A log that is full or closed stops no work."""
    with suppress(OSError):
        _print(text, sys.stderr)


def note(text: object) -> None:
    remark(f"note: {text}")


class NotesOnce(logging.Handler):
    """Shows what the package logs as notes, and each of them once."""

    def __init__(self) -> None:
        super().__init__()
        self._shown: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if (text := record.getMessage()) not in self._shown:
            self._shown.add(text)
            note(text)


def warn(text: object) -> None:
    remark(f"warning: {text}")


def complain(text: object) -> None:
    remark(f"error: {text}")


def print_table(rows: Iterable[Sequence[object]]) -> None:
    """Print rows of cells in aligned columns."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip_longest(*cells, fillvalue="")]
    for row in cells:
        say("  ".join(map(str.ljust, row, widths)).rstrip())


def print_json(fields: Mapping[str, Any]) -> None:
    """Print strict JSON, in which NaN and infinity are null."""
    with suppress(BrokenPipeError):
        print(json.dumps(_finite(fields), indent=2, allow_nan=False), flush=True)


@contextmanager
def progress_bar(label: str) -> Iterator[Advance]:
    """`progress_stages`, for one stage."""
    with progress_stages() as stages:
        yield stages(label)


@contextmanager
def progress_stages() -> Iterator[Callable[[str], Advance]]:
    """Yield a function that starts a stage, and returns the `(done, total)` that moves its bar.

    Nothing is shown unless standard error is a terminal.
    """
    if not sys.stderr.isatty():
        yield lambda label: lambda done, total: None
        return
    from rich import progress
    from rich.console import Console

    with progress.Progress(
        progress.SpinnerColumn(),
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
        console=Console(stderr=True),
        speed_estimate_period=PACE_SECONDS,
        transient=True,
        redirect_stdout=False,
    ) as bar:

        def start(label: str) -> Advance:
            for earlier in bar.task_ids:
                bar.remove_task(earlier)
            task = bar.add_task(printable(label), total=None)

            def advance(done: float, total: int) -> None:
                if not done:  # A further pass of this stage has its own pace.
                    bar.reset(task, total=total)
                bar.update(task, completed=done, total=total)

            return advance

        yield start


def _print(text: object, stream: TextIO) -> None:
    encoding = stream.encoding or "utf-8"
    line = printable(text).encode(encoding, "backslashreplace").decode(encoding)
    print(line, file=stream, flush=True)


def _finite(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {name: _finite(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
