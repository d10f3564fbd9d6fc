"""The squared error of k-space where no held-out sample is like the missing ones.

A least-squares estimate is orthogonal to its error, so it lacks just the power of that error:

    |estimate - truth|^2 = |truth|^2 - |estimate|^2,  on average.

The power of k-space falls smoothly from the echo, so the measured samples tell `|truth|^2` to about
a fifth. That settles the error of a wide gap, which is filled weakly. A narrow gap is filled almost
to its full power, and there only held-out samples can tell what is left.

`power` is that of the filled k-space, summed over the coils.
"""

import numpy as np

from mri_rffast.fourier import centred, to_image
from mri_rffast.recon.prepare.gaps import mirrored
from mri_rffast.recon.prepare.line_power import expected_power

# The uncertainty of the power that a line lacks, over that of the error of held-out lines.
LACK_SPREAD = 0.5
# Stronger lines are explained better: the odds of an error fall by this power of their strength.
STRENGTHENING = 0.2
# A line's power can dip by chance. So what it lacks counts up to this many times the held lines'
# error, and more by the square of how much wider its gap is than theirs.
LEEWAY = 5
# No held-out line counts as explained by less than this share, or better than the second.
LEAST_EXPLAINED, LEAST_UNEXPLAINED = 0.03, 0.02
# The two sides of partial Fourier are compared over so many lines before the cut, and the side
# that was left out is judged in so many bands.
CUT_LINES, N_BANDS = 16, 4
# Beyond the cut, power seldom falls faster than by this power of the distance from the centre.
OWN_SLOPE = -2.0
# A phase is smooth, or rough, if it departs from its smooth part by so many radians.
SMOOTH_PHASE, ROUGH_PHASE = 0.19, 0.25
# The phase is judged on this much of k-space, against a copy this many times coarser.
PHASE_SIDE, COARSER = 96, 4


def line_errors(
    power: np.ndarray,
    measured: np.ndarray,
    held: np.ndarray,
    held_errors: np.ndarray,
    floor: np.ndarray,
    widening: float,
) -> np.ndarray:
    """The squared error that each line has if it is missing. Arrays are `(ny,)`.

    A line of expected power `P` has the error `floor + u (P - floor)`. The unexplained share `u`
    is the mean of two estimates, weighted by their precision: `1 - power / (P - floor)`, and that
    of the held lines, whose odds `u / (1 - u)` grow with the gap `g` as `g^widening`.

    Args:
        measured: Booleans, true on the held lines too.
        held: The indices of the held lines, and `held_errors` their squared errors.
        floor: The part of a line's power that no model of the image explains.
    """
    expected = expected_power(power, measured)
    floor = np.minimum(floor, (1 - LEAST_EXPLAINED) * np.where(measured, power, expected))
    signal = np.maximum(expected - floor, 1e-30)
    explained = power / signal
    lacking = np.maximum(1 - explained, 0)
    held, held_errors = held[power[held] > 0], held_errors[power[held] > 0]
    if not len(held):
        return floor + lacking * signal

    training = measured.copy()
    training[held] = False
    excess = np.maximum(held_errors - floor[held], LEAST_UNEXPLAINED * held_errors + 1e-30)
    share = np.minimum(excess / (power - floor)[held], 1 - LEAST_EXPLAINED)
    radius, gap, held_gap = (
        abs(np.arange(len(power)) - len(power) // 2),
        _gap(measured),
        _gap(training)[held],
    )
    order = np.argsort(radius[held])

    def between_held(values: np.ndarray) -> np.ndarray:
        return np.exp(np.interp(radius, radius[held][order], np.log(values[order])))

    wider = gap / between_held(held_gap)
    stronger = signal / between_held((power - floor)[held])
    odds = between_held(share / (1 - share)) * wider**widening * stronger**-STRENGTHENING
    validated = odds / (1 + odds)
    lacking = np.minimum(lacking, validated * LEEWAY * np.maximum(wider, 1) ** 2)

    variance = np.maximum(validated, lacking) ** 2
    weight = variance / (variance + (LACK_SPREAD * explained) ** 2 + 1e-30)
    return floor + (validated + weight * (lacking - validated)) * signal


def one_sided_error(power: np.ndarray, one_sided: np.ndarray, roughness: float) -> float:
    """That of the side which partial Fourier left out, beside its mirror image. Both `(ny, nx)`.

    The two sides have one power only if the phase is smooth. With more `roughness`, what is not
    predicted may go on as its own side does before the cut. A prediction can only get worse with
    the distance from the cut, so any power that it regains is error too.
    """
    from scipy.ndimage import distance_transform_cdt

    before, depth = distance_transform_cdt(~one_sided), distance_transform_cdt(one_sided)[one_sided]
    opposite, cut = mirrored(power), before[len(power) // 2, power.shape[1] // 2]
    near = ~one_sided & (before <= CUT_LINES) & (opposite > 0)
    band = (depth - 1) * N_BANDS // depth.max()
    filled, expected = (np.bincount(band, one[one_sided]) for one in (power, opposite))
    asymmetry = power[near].sum() / (opposite[near].sum() or 1) or 1
    own = power[near].sum() / np.sum(np.maximum(cut - before[near], 1) ** OWN_SLOPE)
    own = own * np.bincount(band, (cut + depth) ** OWN_SLOPE)
    alone = max(asymmetry, np.sqrt(asymmetry)) * expected  # Too high an error is the lesser harm.
    alone += np.interp(roughness, (SMOOTH_PHASE, ROUGH_PHASE), (0, 1)) * np.maximum(own - alone, 0)

    def explained(full: np.ndarray) -> np.ndarray:
        return np.minimum.accumulate(np.minimum(filled / np.maximum(full, 1e-30), 1))

    share = explained(np.maximum(alone, expected))
    expected = expected**share * alone ** (1 - share)
    return float(np.sum(expected + filled - 2 * explained(expected) * expected))


def phase_roughness(kspace: np.ndarray, is_paired: np.ndarray) -> float:
    """The root-mean-square angle, in radians, between the image's phase and its smooth part.

    Args:
        kspace: `(coils, ny, nx)`, filled in.
        is_paired: `(ny, nx)`, true where both a frequency and its opposite were acquired.
    """
    ny, nx = is_paired.shape
    sides = [
        min(int(line.sum()), PHASE_SIDE) for line in (is_paired[:, nx // 2], is_paired[ny // 2])
    ]
    block = kspace[:, centred(ny, sides[0]), centred(nx, sides[1])]
    down, across = (np.exp(-((COARSER * (np.arange(n) - n // 2) * 2 / n) ** 2)) for n in sides)
    product = (to_image(block) * to_image(block * np.outer(down, across)).conj()).sum(axis=0)
    return float(np.sqrt(np.average(np.angle(product) ** 2, weights=abs(product) + 1e-30)))


def _gap(measured: np.ndarray) -> np.ndarray:
    """`1 / (1 / a + 1 / b)`, from each line's distances to the measured ones on either side."""
    lines = np.arange(len(measured))
    at = np.concatenate([[-np.inf], np.flatnonzero(measured), [np.inf]])
    before, after = at[np.searchsorted(at, lines) - 1], at[np.searchsorted(at, lines, "right")]
    return 1 / np.maximum(1 / (lines - before) + 1 / (after - lines), 1 / len(lines))
