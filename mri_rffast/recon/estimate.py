"""From the misses on held-out samples to the error of the image."""

import numpy as np

from mri_rffast.recon.coils import root_sum_of_squares
from mri_rffast.recon.holdout import HoldOut
from mri_rffast.sampling.mask import Mask

# Lines are regular if their pattern's strongest period has this share of the most it could have.
REGULAR = 0.5
# The misses on this outermost share of the held samples are taken for noise.
OUTER_SHARE = 0.25
# The share of an error along the coil maps that changes the magnitude; the rest turns the phase.
IN_PHASE = 0.5


def missing_energy(kspace: np.ndarray, mask: Mask, held: HoldOut, misses: np.ndarray) -> float:
    """The predicted `||kspace - fully sampled||**2`, from `misses`, `(coils, held samples)`."""
    energy = float((abs(misses) ** 2).sum(axis=0) @ held.weight)
    if len(kspace) == 1 and mask.lines and _is_regular(mask.array[:, 0]):
        return max(energy, _shortfall(kspace[0], mask.array[:, 0]))
    return energy


def relative_error(images: np.ndarray, energy: float, held: HoldOut, misses: np.ndarray) -> float:
    """The error of the combined image, if coil `images`, `(coils, ny, nx)`, are off by `energy`.

    One coil's error is complex. With several it is that of the root sum of squares, which noise
    changes mostly by lifting the dark pixels.
    """
    size = root_sum_of_squares(images)
    total = float(np.sum(size**2))
    if len(images) == 1:
        return float(np.sqrt(energy / (total + energy)))
    outer = misses[:, -max(1, round(OUTER_SHARE * misses.shape[1])) :]
    noise = min(energy, float((abs(outer) ** 2).sum(axis=0).mean() * held.weight.sum()))
    lift = float(np.sum((np.sqrt(size**2 + noise / size.size) - size) ** 2))
    along = energy - noise + noise / len(images)
    return float(np.sqrt((lift + IN_PHASE * along) / (total + energy)))


def _is_regular(rows: np.ndarray) -> bool:
    periods = abs(np.fft.rfft(rows))[len(rows) // 16 :]
    return bool(periods.max() > REGULAR * min(rows.sum(), (~rows).sum()))


def _shortfall(kspace: np.ndarray, rows: np.ndarray) -> float:
    """The energy that the filled lines lack, beside the measured lines around them.

    Regular lines fold the image onto itself, and a folded image predicts a held line as well as
    the true one does. It leaves the lines between too weak, though.
    """
    power = (abs(kspace) ** 2).sum(axis=1)
    measured, filled = np.flatnonzero(rows & (power > 0)), np.flatnonzero(~rows)
    expected = np.exp(np.interp(filled, measured, np.log(power[measured]), -np.inf, -np.inf))
    return float(np.maximum(expected - power[filled], 0).sum())
