"""Arrays as grey pictures, for objects that draw themselves in Jupyter."""

import base64
from html import escape
from io import BytesIO

import numpy as np

# Pictures are scaled by a whole factor, so that a mask's lattice shows no moire.
SHORTEST_SIDE, LONGEST_SIDE = 256, 768


def grey_levels(values: np.ndarray) -> np.ndarray:
    """Eight bits, from black at 0 to white at 1. NaN is black."""
    return np.rint(255 * np.clip(np.nan_to_num(values.astype(float)), 0, 1)).astype(np.uint8)


def grey_png(values: np.ndarray) -> bytes:
    """`values`, `(rows, columns)`, from black at 0 to white at 1."""
    from PIL import Image

    stream = BytesIO()
    Image.fromarray(grey_levels(values)).save(stream, "PNG")
    return stream.getvalue()


def thumbnail_png(array: np.ndarray) -> bytes:
    """The magnitude of `array`, `(ny, nx)`, white at its largest, at a size that suits a page."""
    magnitude = _resized(np.nan_to_num(np.abs(array).astype(float), posinf=0))
    return grey_png(magnitude / (magnitude.max() or 1))


def thumbnail_html(array: np.ndarray, *caption: str) -> str:
    """The thumbnail above its lines of caption, which stay text."""
    source = base64.b64encode(thumbnail_png(array)).decode()
    lines = [escape(line) for line in caption]
    return (
        f'<figure style="margin: 0"><img alt="{" ".join(lines)}" style="image-rendering: pixelated"'
        f' src="data:image/png;base64,{source}"><figcaption>{"<br>".join(lines)}</figcaption>'
        "</figure>"
    )


def _resized(values: np.ndarray) -> np.ndarray:
    side = max(values.shape)
    if side <= LONGEST_SIDE:
        factor = -(-SHORTEST_SIDE // side)
        return values.repeat(factor, axis=0).repeat(factor, axis=1)
    for _ in range(2):
        starts = np.arange(0, len(values), -(-side // LONGEST_SIDE))
        values = np.add.reduceat(values, starts).T / np.diff(starts, append=len(values))
    return values
