"""Writing the acquisition table: one row per readout, in time order."""

import io

import numpy as np

from mri_rffast.sampling.mask_files.description import Parts, describe
from mri_rffast.sampling.orders import calibrating, ordered_shots

COLUMNS = ("order", "line", "partition", "ky", "kz", "calibration")


def table_text(parts: Parts, order: str, lines: bool, commas: bool) -> str:
    """CSV with the description in a last column, or tabs with it in a comment, for `loadtxt`."""
    array, _, centre = parts
    shots = ordered_shots(array, order, lines)
    offsets = shots - (array.shape[0] // 2, 0 if lines else array.shape[1] // 2)
    flags = calibrating(shots, array.shape, centre, lines)
    body = io.StringIO()
    values = np.column_stack([np.arange(len(shots)), shots, offsets, flags])
    np.savetxt(body, values, "%d", "," if commas else "\t", ",\n" if commas else "\n")
    description = describe(parts, lines)
    if commas:
        return ",".join(COLUMNS) + ",mask\n" + body.getvalue().replace("\n", f"{description}\n", 1)
    return "# " + "\t".join(COLUMNS) + f"\n# {description}\n" + body.getvalue()
