"""The summary table, as CSV that a spreadsheet can open without running anything."""

import csv
import re
from collections.abc import Iterable
from pathlib import Path

from mri_rffast.atomic import staged
from mri_rffast.report.text import printable
from mri_rffast.workflow.batch.tasks import Row

TABLE_NAME = "summary.csv"
COLUMNS = (
    *("scan", "status", "mode", "acceleration", "psnr", "ssim", "error", "zero_filled_psnr"),
    *("estimated_error", "seconds", "output", "cause", "warnings", "notes"),
)
# Where a formula could start. In many countries spreadsheets split a line at its semicolons.
FORMULA_START = re.compile(r"""(?:^|(?<=;))(?=[\s"]*[-+=@\uff0b\uff0d\uff1d\uff20])""")


def write_table(path: Path, rows: Iterable[Row]) -> None:
    with staged(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as stream:
        writer = csv.writer(stream)
        writer.writerow(COLUMNS)
        writer.writerows([as_cell(getattr(row, name)) for name in COLUMNS] for row in rows)


def is_table(path: Path) -> bool:
    """Whether `path` starts as our tables do."""
    with path.open("rb") as stream:
        return stream.read(64).startswith(",".join(COLUMNS[:3]).encode())


def as_cell(value: str | float | tuple[str, ...] | None) -> str:
    if value is None:
        return ""
    if isinstance(value, float | int):
        return f"{value:.6g}"
    if isinstance(value, tuple):  # Advice such as "; --axes overrides this" reads better unquoted.
        value = " | ".join(value).replace("; --", ". --")
    return FORMULA_START.sub("'", printable(value))
