"""From readouts in time order to planes of k-space."""

from dataclasses import dataclass

import numpy as np

from mri_rffast.fourier import centred, to_image, to_kspace
from mri_rffast.scanner.encoding import Columns, Encoding

# Readouts are transformed this many at a time, so that no second copy of a whole scan is held.
CHUNK = 1024


@dataclass(frozen=True, eq=False)
class Gridded:
    """`kspace` is `(*axes, coils, ny, nx)`, and `sampled` broadcasts to it.

    The last of `axes` is `"slice"`. In a 3D scan that is the place along the readout, and each
    plane is `(ky, kz)`. `n_averages` is how often the typical sample was read.
    """

    kspace: np.ndarray
    sampled: np.ndarray
    axes: tuple[str, ...]
    n_averages: float


def grid_readouts(data: np.ndarray, encoding: Encoding, columns: Columns) -> Gridded:
    """Place the imaging readouts `data`, `(n, coils, n_samples)`."""
    counters = dict(encoding.counters)
    if encoding.lines:
        counters.setdefault("slice", np.zeros(len(data), int))
    sizes = [int(index.max()) + 1 for index in counters.values()]
    plane = (encoding.shape[0], 1 if encoding.lines else encoding.shape[1])
    places = np.column_stack([*counters.values(), encoding.shots])
    kspace = np.zeros((*sizes, *plane, data.shape[1], columns.n_kept), data.dtype)
    counts = np.zeros((*sizes, *plane, 1, 1), np.int32)
    sampled = np.zeros((*sizes, *plane, 1, columns.n_kept if encoding.lines else 1), bool)
    used = np.flatnonzero(encoding.is_used)
    np.add.at(counts, tuple(places[used].T), 1)
    is_averaged = counts.max() > 1
    for rows in np.array_split(used, 1 + len(used) // CHUNK):
        values, read = _along_readout(data[rows], columns.indices(rows), columns, encoding.lines)
        place = tuple(places[rows].T)
        if is_averaged:
            np.add.at(kspace, place, values / counts[place])
        else:
            kspace[place] = values
        sampled[place] = read if encoding.lines else True
    averages = float(np.median(counts[counts > 0]))
    if encoding.lines:
        kspace, sampled = (np.swapaxes(array[..., 0, :, :], -3, -2) for array in (kspace, sampled))
        return Gridded(kspace, sampled, tuple(counters), averages)
    kspace, sampled = (np.moveaxis(array, (-1, -2), (-4, -3)) for array in (kspace, sampled))
    axes = ["slab" if name == "slice" else name for name in counters]
    return Gridded(kspace, sampled, (*axes, "slice"), averages)


def _along_readout(
    data: np.ndarray, indices: np.ndarray, columns: Columns, lines: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Readouts cropped to the field of view, in k-space only with `lines`; and what was read."""
    values = np.zeros((*data.shape[:2], columns.n_encoded), data.dtype)
    read = np.zeros((len(data), 1, columns.n_encoded), bool)
    np.put_along_axis(values, indices[:, None], data, axis=-1)
    np.put_along_axis(read, indices[:, None], True, axis=-1)
    if lines and columns.n_kept == columns.n_encoded:
        return values, read
    profiles = to_image(values, (-1,))[..., centred(columns.n_encoded, columns.n_kept)]
    read = columns.kept(read)
    return to_kspace(profiles, (-1,)) * read if lines else profiles, read
