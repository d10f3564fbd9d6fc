"""GE's research sequence `epi_pepolar`, which acquires volumes of both phase-encode polarities.

It stores each reversed volume as its mirror image, under the position, orientation and polarity of
the others. Only the sequence's name and one user variable tell.
"""

from dataclasses import replace

import numpy as np

from mri_rffast.io.dicom.frames import INSTANCE, Frame
from mri_rffast.io.dicom.meaning import GE_SEQUENCE_NAMES
from mri_rffast.io.dicom.tags import Private, Tags

GE_MODE = Private("GE", "GEMS_ACQU_01", 0x001910B3)
GE_N_SLICES = Private("GE", "GEMS_RELA_01", 0x0021104F, "<i2")
# By mode: whether the first, third, ... volumes are reversed, and whether the others are.
REVERSED = {0.0: (False, False), 1.0: (True, True), 2.0: (True, False), 3.0: (False, True)}


def reversals(tags: Tags) -> tuple[bool, bool] | None:
    """Whether the odd and the even volumes are reversed. None if that is possible but unknown."""
    name = tags.text(GE_SEQUENCE_NAMES[0]).lower()
    if "pepolar" not in name:
        return False, False
    mode = tags.number(GE_MODE)
    return REVERSED.get(mode) if "epi_pepolar" in name and mode is not None else None


def unmirrored(
    grid: np.ndarray, tags: Tags, phase_axis: int | None
) -> tuple[np.ndarray, list[str]]:
    """`grid`, `(components, echoes, volumes, slices)`, with its mirrored frames marked as such."""
    pattern = reversals(tags)
    if pattern is None:
        return grid, [
            "this GE sequence may store volumes of reversed polarity mirrored, and the files do "
            "not say which: check each volume"
        ]
    if not any(pattern):
        return grid, []
    is_reversed = [pattern[number % 2] for number in _volume_numbers(grid, tags)]
    if not any(is_reversed):
        return grid, []
    grid, axis = grid.copy(), 1 if phase_axis == 0 else 0
    for index, frame in np.ndenumerate(grid):
        if is_reversed[index[2]]:
            grid[index] = replace(frame, mirrored_axis=axis)
    numbers = [str(n) for n, flag in enumerate(is_reversed, 1) if flag]
    which = ", ".join(numbers[:3] + ["..."] * (len(numbers) > 3))
    note = (
        f"the volumes of reversed phase-encode polarity ({'all' if all(is_reversed) else which}) "
        "were stored mirrored, and are turned back"
    )
    return grid, [note + "; check them, as this is untried with phase along rows" * axis]


def _volume_numbers(grid: np.ndarray, tags: Tags) -> list[int]:
    """Each volume's place in the acquisition, from 0, even where earlier ones are missing."""
    firsts: list[Frame] = grid[0, 0, :, 0].tolist()
    per_volume = (tags.number(GE_N_SLICES) or grid.shape[3]) * grid.shape[0] * grid.shape[1]
    for key, step in (0, 1), (INSTANCE, per_volume):
        numbers = [int((frame.order[key][0] - 1) // step) for frame in firsts if frame.order[key]]
        if len(set(numbers)) == len(firsts):
            return numbers
    return list(range(len(firsts)))
