"""BART's `.cfl` as a scan: what each of its sixteen axes means."""

from pathlib import Path

import numpy as np

from mri_rffast.cfl import N_AXES, cfl_pair, cfl_shape, read_cfl, read_sections, write_cfl
from mri_rffast.errors import RffastError
from mri_rffast.io.limits import check_array
from mri_rffast.io.raw.own_record import stored_form
from mri_rffast.io.raw.stored import Stored, refuse_variable
from mri_rffast.io.record import SOFTWARE
from mri_rffast.io.scan import Origin, Scan

FORMAT = "BART .cfl"
# The first three are spatial; whether each is in k-space is left to the data.
NAMED_AXES = {3: "coil", 4: "map", 5: "echo", 10: "time", 13: "slice", 14: "average"}
AXES = (None, None, None, *(NAMED_AXES.get(axis, f"dim{axis}") for axis in range(3, N_AXES)))
# Where our other axes go: BART's coefficient, second time and similar axes.
SPARE_AXES = (6, 7, 8, 9, 11, 12)


def load(path: Path, variable: str | None) -> Stored:
    refuse_variable(path, variable)
    check_array(path, cfl_shape(path))
    array = read_cfl(path)
    origin = Origin(FORMAT, tuple(file.absolute() for file in cfl_pair(path)[::-1]))
    record = read_sections(path).get(SOFTWARE, "")
    return Stored(array, origin, path.stem, AXES[: array.ndim], column_major=True, record=record)


def write(scan: Scan, path: Path) -> None:
    """Write `x`, `y` and `slice` as BART's first three axes, and the others where it has them."""
    volumes, names, record = stored_form(scan)
    places = _places(names)
    if places is None:
        raise RffastError(f"{path.name}: BART has no room for the axes {', '.join(names)}")
    padded = volumes.reshape(volumes.shape + (1,) * (N_AXES - volumes.ndim))
    write_cfl(path, np.moveaxis(padded, range(volumes.ndim), places), {SOFTWARE: record})


def in_scan_order(array: np.ndarray, names: tuple[str, ...]) -> np.ndarray:
    """The inverse of `write`'s arrangement, for the leading axes `names`."""
    places = _places(names) or []
    padded = array.reshape(array.shape + (1,) * (N_AXES - array.ndim))
    volumes = np.moveaxis(padded, places, range(len(places)))
    return volumes.swapaxes(len(names) - 1, len(names)) if "coil" in names else volumes


def _places(names: tuple[str, ...]) -> list[int] | None:
    spare = [axis for axis in SPARE_AXES if AXES[axis] not in names]
    if sum(name not in AXES for name in names) > len(spare):
        return None
    return [AXES.index(name) if name in AXES else spare.pop(0) for name in names] + [2, 1, 0]
