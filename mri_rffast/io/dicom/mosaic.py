"""Mosaics: a whole volume tiled into one picture, as Siemens and United Imaging write EPI."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from mri_rffast.io.dicom.tags import Private, Tags

with warnings.catch_warnings(action="ignore"):  # Its package warns of its other modules.
    from nibabel.nicom import csareader

SIEMENS_CSA = Private("SIEMENS", "SIEMENS CSA HEADER", 0x00291010)
SIEMENS_N_TILES = Private("SIEMENS", "SIEMENS MR HEADER", 0x0019100A, "<u2")
UIH_TILES = Private("UIH", "Image Private Header", 0x00651051)


@dataclass(frozen=True)
class Mosaic:
    """Tiles of `shape`, in reading order, with the LPS position of the first pixel of each."""

    shape: tuple[int, int]
    positions: np.ndarray
    note: str | None = None


def find_mosaic(
    tags: Tags, shape: tuple[int, int], position: np.ndarray, steps: np.ndarray
) -> Mosaic | None:
    """How a picture of `shape` is tiled, or None if it is one slice.

    Args:
        position: That of the picture as a whole, which Siemens centres on the first slice.
        steps: LPS millimetres to the next column, the next row and the next slice, one per row.
    """
    if listed := [Tags(item).numbers("ImagePositionPatient", 3) for item in tags.items(UIH_TILES)]:
        n_across = math.ceil(math.sqrt(len(listed)))
        tile = _tile_shape(shape, math.ceil(len(listed) / n_across), n_across)
        return Mosaic(tile, np.array(listed)) if tile and all(listed) else None

    acquired = max(tags.numbers("AcquisitionMatrix"), default=0)
    is_claimed = claims_mosaic(tags, shape)
    if not (is_claimed or 0 < 2 * acquired <= max(shape)):
        return None
    csa, note = _read_csa(tags), None
    n_tiles = int(max(_values(csa, "NumberOfImagesInMosaic"), default=0))
    n_tiles = n_tiles or int(tags.number(SIEMENS_N_TILES) or 0)
    # XA software leaves MOSAIC in the type of single slices, which may be interpolated too.
    may_guess = is_claimed and "XA" not in tags.text("SoftwareVersions")
    if not n_tiles and may_guess and acquired and max(shape) % acquired == 0:
        n_tiles = int(max(shape) // acquired) ** 2
        note = (
            "the mosaic lost its Siemens header, so it was cut by its acquisition matrix: "
            "the last slices may be blank, and their order reversed"
        )
    n_across = math.ceil(math.sqrt(max(n_tiles, 1)))
    tile = _tile_shape(shape, n_across, n_across)
    if tile is None:
        return None
    normal = _values(csa, "SliceNormalVector")
    step = -steps[2] if len(normal) == 3 and steps[2] @ normal < 0 else steps[2]
    first = position + np.subtract(shape, tile)[::-1] / 2 @ steps[:2]
    return Mosaic(tile, first + np.outer(np.arange(n_tiles), step), note)


def claims_mosaic(tags: Tags, shape: tuple[int, int]) -> bool:
    """Whether a picture is called a mosaic, and is larger than one acquired slice."""
    is_named = "MOSAIC" in tags.texts("ImageType")
    return is_named and max(shape) > max(tags.numbers("AcquisitionMatrix"), default=0)


def _tile_shape(shape: tuple[int, int], n_down: int, n_across: int) -> tuple[int, int] | None:
    if n_across == 1 or shape[0] % n_down or shape[1] % n_across:
        return None
    return shape[0] // n_down, shape[1] // n_across


def _read_csa(tags: Tags) -> dict[str, Any]:
    try:
        return csareader.read(tags.value(SIEMENS_CSA))["tags"]
    except Exception:  # It is absent, or an anonymiser has overwritten it.
        return {}


def _values(csa: dict[str, Any], name: str) -> list[float]:
    items = csa.get(name, {}).get("items", ())
    return [item for item in items if isinstance(item, int | float) and math.isfinite(item)]
