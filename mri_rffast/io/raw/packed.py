"""Real and imaginary parts that share an axis with the coils, as neural networks take them.

Either part alone shows the object over its mirror image. Only the right pairs cancel the mirror
image, and so look like coils: one object under smooth weights.
"""

from collections.abc import Sequence

import numpy as np

from mri_rffast.io.raw.coils import patch_ratio
from mri_rffast.io.raw.evidence import coarse_images, tamed
from mri_rffast.io.raw.stored import join_parts


def unpack_parts(
    array: np.ndarray, plane: tuple[int, int], among: Sequence[int]
) -> tuple[np.ndarray, str] | None:
    """Real k-space made complex along one of the axes `among`, and a note on how."""
    options = []
    for axis in among:
        half, is_odd = divmod(array.shape[axis], 2)
        if axis not in plane and not is_odd and half > 1:
            options.append((axis, slice(0, None, 2), slice(1, None, 2), "alternate"))
            options.append((axis, slice(half), slice(half, None), "follow one another"))
    if not options:
        return None

    def doubt(axis: int, real: slice, imaginary: slice) -> float:
        moved = np.moveaxis(array, (axis, *plane), (-3, -2, -1))
        middle = moved[tuple(size // 2 for size in moved.shape[:-3])]
        return patch_ratio(coarse_images(tamed(join_parts(middle[real], middle[imaginary]))))

    axis, real, imaginary, how = min(options, key=lambda option: doubt(*option[:3]))
    before = (slice(None),) * axis
    note = f"joined real and imaginary parts that seem to {how} along axis {axis}"
    return join_parts(array[*before, real], array[*before, imaginary]), note
