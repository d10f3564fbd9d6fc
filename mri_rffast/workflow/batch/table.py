"""The summary table: as CSV that a spreadsheet can open without running anything, and as a page."""

import csv
import os
import re
from collections.abc import Iterable, Sequence
from importlib.resources import files
from pathlib import Path
from urllib.parse import quote

from mri_rffast.atomic import staged
from mri_rffast.io.record import DESCRIPTION
from mri_rffast.report.wording import SCORE_HEADINGS, UNKNOWN, as_html, decibels, percent, printable
from mri_rffast.workflow.batch.tasks import Row

TABLE_NAME = "summary.csv"
COLUMNS = (
    *("scan", "status", "mode", "acceleration", "psnr", "ssim", "error", "zero_filled_psnr"),
    *("estimated_error", "seconds", "output", "cause", "warnings", "notes"),
)
# Where a formula could start. In many countries spreadsheets split a line at its semicolons.
FORMULA_START = re.compile(r"""(?:^|(?<=; )|(?<=;)(?! ))(?=[\s"]*[-+=@\uff0b\uff0d\uff1d\uff20])""")
HEADINGS = ("Scan", "Status", "Mode", "Acceleration", *SCORE_HEADINGS, "Predicted error", "Time")
OPTIMISM = "simulations on magnitude images give optimistic scores"
PAGE = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>Batch summary</title>
<style>{style}</style>
</head>
<body>
<header><h1>Batch summary</h1><p>{description}.</p></header>
<ul id="warnings" aria-label="Warnings">{warnings}</ul>
<table class="figures"><thead><tr>{headings}</tr></thead><tbody>
{rows}
</tbody></table>
<ul id="notes" aria-label="Notes">{notes}</ul>
</body>
</html>
"""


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
    if isinstance(value, tuple):
        value = " | ".join(value)
    return FORMULA_START.sub("'", printable(value))


def write_overview(path: Path, rows: Sequence[Row], output: Path) -> None:
    """Its links are relative, so that it can move along with the folder `output`."""
    lines = [f"{row.scan} failed: {row.cause}" for row in rows if row.cause]
    lines += [f"{row.scan}: {line}" for row in rows for line in row.warnings]
    page = PAGE.format(
        style=files("mri_rffast.report").joinpath("assets/page.css").read_text(encoding="utf-8"),
        description=DESCRIPTION,
        warnings="".join(f"<li>{as_html(line)}</li>" for line in lines),
        headings="".join(f'<th scope="col">{heading}</th>' for heading in HEADINGS),
        rows="\n".join(_row(row, output, path.parent) for row in rows),
        notes=f"<li>{OPTIMISM}</li>" if any(row.optimistic for row in rows) else "",
    )
    with staged(path) as scratch:
        scratch.write_text(page, encoding="utf-8")


def _row(row: Row, output: Path, here: Path) -> str:
    name = as_html(row.scan)
    if row.report:
        link = Path(os.path.relpath(output / row.report, here)).as_posix()
        name = f'<a href="{quote(os.fsencode(link))}">{name}</a>'
    cells = (
        row.status,
        row.mode or UNKNOWN,
        _figure(row.acceleration, "{:.2f}x"),
        UNKNOWN if row.psnr is None else decibels(row.psnr),
        _figure(row.ssim, "{:.4f}"),
        percent(row.error),
        percent(row.estimated_error),
        _figure(row.seconds, "{:.1f} s"),
    )
    figures = "".join(f"<td>{as_html(cell)}</td>" for cell in cells)
    return f'<tr><th scope="row">{name}</th>{figures}</tr>'


def _figure(value: float | None, form: str) -> str:
    return UNKNOWN if value is None else form.format(value)
