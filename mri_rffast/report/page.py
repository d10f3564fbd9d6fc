"""A run as one web page that needs no other file. All text is escaped here, and nowhere else."""

import base64
import hashlib
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from importlib.resources import files
from string import Template
from typing import Literal

import numpy as np

from mri_rffast.report.wording import as_html
from mri_rffast.thumbnail import grey_png
from mri_rffast.version import __version__

Rows = Sequence[Sequence[str]]
# Images share a window and a level, errors a colour scale, and both kinds the zoom.
Kind = Literal["plain", "image", "error"]

# From no error to the end of the error scale, at even steps. They grow ever lighter, and only the
# first is a grey.
ERROR_COLOURS = ((0, 0, 0), (75, 20, 130), (200, 40, 90), (255, 135, 0), (255, 240, 0))
# The error scale ends at no less than this share of white, where 25 levels of a picture are left.
LEAST_ERROR_RANGE = 0.01
# The most numbers along an axis of frames.
N_TICKS = 6


@dataclass(frozen=True)
class GreyScale:
    """In the image's units: the value that is `white` at first, and the largest that is held.

    A PNG holds `sqrt(value / top)`, so that its 8 bits reach the brightest voxels and still resolve
    the noise in the dark. The page's filter squares it again as it applies window and level.
    """

    white: float
    top: float

    def encode(self, magnitude: np.ndarray) -> bytes:
        return grey_png(np.sqrt(magnitude / self.top))

    def encode_error(self, magnitude: np.ndarray) -> bytes:
        """Likewise, but up to `white`, where the widest error scale ends."""
        return grey_png(np.sqrt(magnitude / self.white))


@dataclass(frozen=True)
class Picture:
    """A PNG, captioned with its name and detail. `aspect` is its width over its height as shown.

    Attributes:
        of: The name of the image whose error this is. It is laid over no other.
        peak: An error's largest value, in the image's units.
        n_frames: How many frames its columns are, if it is a profile through time.
    """

    name: str
    png: bytes
    aspect: float
    kind: Kind = "plain"
    detail: str = ""
    of: str = ""
    peak: float = 0.0
    n_frames: int = 0


@dataclass(frozen=True)
class View:
    """One stop of the slider: the pictures for row `row` of the page's table.

    The up and down keys move between the views of one `series`, in the order of `frame`.
    """

    row: int
    title: str
    pictures: Sequence[Picture]
    series: int | None = None
    frame: int = 0
    is_worst: bool = False


@dataclass(frozen=True, kw_only=True)
class Page:
    """What a page says. `scores` and `table` start with a row of headings.

    Attributes:
        explanation: What the errors mean, a sentence or two to an item.
        error_range: Where the error scale ends at first, in the image's units.
        column_groups: Headings above those of `table`, each with the columns that it spans.
        step: What a view, and a row of `table`, stands for, such as `"Plane"`.
    """

    title: str
    facts: Rows
    scores: Rows = ()
    explanation: Sequence[str]
    warnings: Sequence[str]
    notes: Sequence[str]
    views: Sequence[View]
    first_view: int
    scale: GreyScale
    error_range: float
    charts: Sequence[Picture] = ()
    charts_title: str = ""
    step: str
    table: Rows
    column_groups: Sequence[tuple[str, int]] = ()
    settings: Rows


def render_page(page: Page) -> str:
    assets = files(__package__).joinpath("assets")
    template, style, script = (
        assets.joinpath(f"page.{kind}").read_text(encoding="utf-8")
        for kind in ("html", "css", "js")
    )
    top = float(page.scale.top / page.scale.white)
    error_range = float(np.clip(page.error_range / page.scale.white, LEAST_ERROR_RANGE, 1))
    return Template(template).substitute(
        style=style,
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        version=__version__,
        title=as_html(page.title),
        facts=_rows(page.facts),
        scores=_headed(page.scores),
        explanation=_items(page.explanation),
        warnings=_items(page.warnings),
        notes=_items(page.notes),
        white=float(page.scale.white),
        top=top,
        log_range=math.log10(error_range),
        least_log_range=math.log10(LEAST_ERROR_RANGE),
        grey_values=_squared(top),
        error_values=_squared(1 / error_range),
        error_colours=_error_colours(),
        ramp=", ".join(f"rgb{colour}" for colour in ERROR_COLOURS),
        last_view=len(page.views) - 1,
        first_view=page.first_view,
        views="\n".join(_view(view, at == page.first_view) for at, view in enumerate(page.views)),
        charts=_figures(page.charts),
        charts_title=as_html(page.charts_title),
        step=as_html(page.step),
        table=_headed(page.table, page.column_groups),
        settings=_rows(page.settings),
    )


def _squared(amplitude: float) -> str:
    return _transfer([f'type="gamma" exponent="2" amplitude="{amplitude}"'] * 3)


def _error_colours() -> str:
    tables = (
        " ".join(f"{level:.4f}" for level in own) for own in np.transpose(ERROR_COLOURS) / 255
    )
    return _transfer([f'type="table" tableValues="{table}"' for table in tables])


def _transfer(attributes: Sequence[str]) -> str:
    """A step of an SVG filter that maps red, green and blue, each by its own `attributes`."""
    maps = (f"<feFunc{channel} {own}/>" for channel, own in zip("RGB", attributes, strict=True))
    return f"<feComponentTransfer>{''.join(maps)}</feComponentTransfer>"


def _items(lines: Iterable[str]) -> str:
    return "".join(f"<li>{as_html(line)}</li>" for line in lines)


def _rows(rows: Rows) -> str:
    return "\n".join(
        f'<tr><th scope="row">{as_html(name)}</th>'
        + "".join(f"<td>{as_html(cell)}</td>" for cell in cells)
        + "</tr>"
        for name, *cells in rows
    )


def _headed(rows: Rows, groups: Sequence[tuple[str, int]] = ()) -> str:
    if not rows:
        return ""
    columns = "".join(f'<colgroup span="{span}"></colgroup>' for _, span in groups)
    lines = (
        "".join(f'<th scope="colgroup" colspan="{n}">{as_html(name)}</th>' for name, n in groups),
        "".join(f'<th scope="col">{as_html(cell)}</th>' for cell in rows[0]),
    )
    headings = "".join(f"<tr>{line}</tr>" for line in lines if line)
    return f"{columns}<thead>{headings}</thead><tbody>{_rows(rows[1:])}</tbody>"


def _view(view: View, shown: bool) -> str:
    attributes = f'data-row="{view.row}" data-title="{as_html(view.title)}"'
    if view.series is not None:
        attributes += f' data-series="{view.series}" data-frame="{view.frame}"'
    if view.is_worst:
        attributes += " data-worst"
    if not shown:
        attributes += " hidden"
    return f'<div class="view" {attributes}>{_figures(view.pictures)}</div>'


def _figures(pictures: Iterable[Picture]) -> str:
    return "".join(map(_figure, pictures))


def _figure(picture: Picture) -> str:
    name, attributes = picture.name, f'class="{picture.kind}" data-name="{as_html(picture.name)}"'
    if picture.of:
        name = f"{picture.of}: {name.lower()}"
        attributes += f' data-of="{as_html(picture.of)}" data-peak="{picture.peak:.4g}"'
    caption = as_html(", ".join(filter(None, (name, picture.detail))))
    return (
        f'<figure {attributes} style="--aspect: {picture.aspect:.4f}">'
        f'<figcaption>{caption}</figcaption><div class="frame"><img alt="{caption}" '
        f'src="data:image/png;base64,{base64.b64encode(picture.png).decode()}"></div>'
        f"{_frame_axis(picture.n_frames) if picture.n_frames else ''}</figure>"
    )


def _frame_axis(n_frames: int) -> str:
    """Numbered ticks, and a marker that the script keeps at the frame in view."""
    frames = range(0, n_frames, math.ceil(n_frames / N_TICKS))
    ticks = "".join(f'<span class="tick" style="--frame: {at}">{at}</span>' for at in frames)
    marker = '<span class="marker" title="The frame in view" hidden></span>'
    return f'<div class="axis" style="--frames: {n_frames}">{ticks}{marker}Frame</div>'
