"""The order in which a scanner visits a mask. Each readout is a *shot*: `(line, partition)`."""

import numpy as np

from mri_rffast.errors import RffastError
from mri_rffast.fourier import centred

ORDERS = ("linear", "centre-out", "smooth")
# The best band is about as high as the gaps in the sparsest part of the mask are wide.
BAND_HEIGHTS = (1, 2, 3, 4, 6, 8, 11, 16, 23, 32, 45, 64)


def has_whole_lines(array: np.ndarray) -> bool:
    return bool((array == array[:, :1]).all())


def checked_order(order: str) -> str:
    """One of `ORDERS`, from either spelling."""
    name = str(order).lower().replace("center", "centre")
    if name not in ORDERS:
        raise RffastError(f"the order must be {', '.join(ORDERS)}; got {order!r}")
    return name


def ordered_shots(array: np.ndarray, order: str, lines: bool) -> np.ndarray:
    """`(n_shots, 2)`: the row and column of each sample; with `lines`, each row and a 0."""
    name = checked_order(order)
    if lines and not has_whole_lines(array):
        raise RffastError("a 2D scan reads whole lines, so it needs a line mask")
    plane = array[:, :1] if lines else array
    shots = np.argwhere(plane)
    if name == "centre-out":
        ky, kz = ((shots - np.array(plane.shape) // 2) / plane.shape).T
        return shots[np.lexsort((np.arctan2(ky, kz), np.hypot(ky, kz).round(12)))]
    if name == "smooth":
        tours = (_serpentine(shots, height) for height in BAND_HEIGHTS)
        return min(tours, key=lambda tour: np.square(jumps(tour)).sum())
    return shots


def jumps(shots: np.ndarray) -> np.ndarray:
    """The distance from each shot to the next, in samples."""
    return np.hypot(*np.diff(shots, axis=0).T)


def visited(shots: np.ndarray, shape: tuple[int, int], lines: bool) -> np.ndarray:
    """The mask that `shots` acquire: the inverse of `ordered_shots`."""
    array = np.zeros(shape, bool)
    array[shots[:, 0], slice(None) if lines else shots[:, 1]] = True
    return array


def calibrating(
    shots: np.ndarray, shape: tuple[int, int], centre: tuple[int, int], lines: bool
) -> np.ndarray:
    """Which shots read the fully sampled centre."""
    region = np.zeros(shape, bool)
    region[centred(shape[0], centre[0]), slice(None) if lines else centred(shape[1], centre[1])] = 1
    return region[shots[:, 0], shots[:, 1]]


def _serpentine(shots: np.ndarray, height: int) -> np.ndarray:
    """Sweep to and fro along bands of `height` rows, and up and down the columns of each band."""
    row, column = shots.T
    band = _rank(row // height)
    along = np.where(band % 2, -column, column)
    visit = _rank(band * 2 * (column.max() + 1) + along)
    return shots[np.lexsort((np.where(visit % 2, -row, row), visit))]


def _rank(values: np.ndarray) -> np.ndarray:
    return np.unique(values, return_inverse=True)[1]
