"""One word of text that carries a mask's matrix, centre and stages through any file format.

    mri_rffast.mask/v1/kind=points/shape=8x8/centre=2x2/samples=20/stage=8x8:4x2:1:0x1+3x0/check=...

It holds no space, comma, semicolon or quote, so that a spreadsheet leaves it in one cell. The check
is a CRC-32 of the rest of the word and of the samples.
"""

import re
import zlib
from dataclasses import dataclass

import numpy as np

from mri_rffast.core.stage import Stage
from mri_rffast.errors import RffastError
from mri_rffast.sampling.geometry import checked_shape

FORMAT, VERSION = "mri_rffast.mask", 1

# Samples, stages and centre: the arguments of a `Mask`.
Parts = tuple[np.ndarray, tuple[Stage, ...], tuple[int, int]]

_PAIR = r"\d{1,6}x\d{1,6}"
_SHIFT = r"-?\d{1,6}x-?\d{1,6}"
_WORD = re.compile(
    rf"(?P<body>{re.escape(FORMAT)}/v{VERSION}/kind=(?P<kind>lines|points)/shape=(?P<shape>{_PAIR})"
    rf"/centre=(?P<centre>{_PAIR})/samples=(?P<samples>\d{{1,9}})"
    rf"(?P<stages>(?:/stage={_PAIR}:{_PAIR}:-?\d{{1,6}}:{_SHIFT}(?:\+{_SHIFT})*)*))"
    r"/check=(?P<check>[0-9a-f]{8})"
)


@dataclass(frozen=True)
class Description:
    """What the word says. `lines` tells a 2D scan's mask from the ky-kz plane of a 3D scan."""

    lines: bool
    shape: tuple[int, int]
    centre: tuple[int, int]
    n_samples: int
    stages: tuple[Stage, ...]
    body: str
    check: str

    def fits(self, array: np.ndarray) -> bool:
        """Whether `array` is the mask that was described."""
        return array.shape == self.shape and _checksum(self.body, array) == self.check


def describe(parts: Parts, lines: bool) -> str:
    """The word for a mask."""
    array, stages, centre = parts
    fields = [
        f"{FORMAT}/v{VERSION}/kind={'lines' if lines else 'points'}",
        f"shape={_joined(array.shape)}/centre={_joined(centre)}/samples={array.sum()}",
    ]
    # A mask of whole lines has this stage by itself, and listing it would double a table.
    rows = tuple((row, 0) for row in (np.flatnonzero(array[:, 0]) - len(array) // 2).tolist())
    fields += [
        f"stage={_joined(stage.shape)}:{_joined(stage.period)}:{stage.shear}:"
        + "+".join(map(_joined, stage.shifts))
        for stage in stages
        if not (lines and len(stages) == 1 and stage.shifts == rows)
    ]
    body = "/".join(fields)
    return f"{body}/check={_checksum(body, array)}"


def find_description(text: str) -> Description | None:
    """The description anywhere in `text`, or None if there is none."""
    text = text.lower()
    if not (start := re.search(rf"{re.escape(FORMAT)}/v(\d*)", text)):
        return None
    if start[1] not in ("", str(VERSION)):
        raise unknown_version(start[1])
    if not (word := _WORD.match(text, start.start())):
        raise RffastError("the description of the mask in it is cut short or damaged")
    stages = []
    for stage in word["stages"].split("/stage=")[1:]:
        grid, period, shear, shifts = stage.split(":")
        stages.append(
            Stage(_pair(grid), _pair(period), int(shear), tuple(map(_pair, shifts.split("+"))))
        )
    return Description(
        word["kind"] == "lines",
        checked_shape(_pair(word["shape"])),
        _pair(word["centre"]),
        int(word["samples"]),
        tuple(stages),
        word["body"],
        word["check"],
    )


def unknown_version(version: object) -> RffastError:
    return RffastError(f"mask format {version} is unknown; upgrade mri_rffast")


def _checksum(body: str, array: np.ndarray) -> str:
    return f"{zlib.crc32(body.encode() + np.packbits(array != 0).tobytes()):08x}"


def _joined(pair: tuple[int, ...]) -> str:
    return f"{pair[0]}x{pair[1]}"


def _pair(text: str) -> tuple[int, int]:
    first, second = text.split("x")
    return int(first), int(second)
