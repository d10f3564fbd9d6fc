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

# Lines are averaged within this factor of each other's distance from the echo, as a logarithm.
BANDWIDTH = 0.25
# Where few lines are near, their power is taken to fall by this power of the distance. The second
# number is that guess's weight, as a variance of the logarithm of the distance.
USUAL_SLOPE, SLOPE_WEIGHT = -1.5, 0.01
# So much of a line's departure from the smooth fall is shared by the lines around it.
SHARED = 0.7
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


def expected_power(power: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """Each line's power as the `measured` lines imply it, by local regression on a log-log plot."""
    at = np.flatnonzero(measured & (power > 0))
    known, lines = np.log(power[at]), np.arange(len(power))
    echo = np.average(at, weights=(power[at] / power[at].max()) ** 2)
    distance = np.log(np.hypot(lines - echo, 1))
    offset = distance[at] - distance[:, None]
    # The long tail reaches across gaps in which the Gaussian would vanish.
    weight = np.exp(-0.5 * (offset / BANDWIDTH) ** 2) + 1e-4 / (1 + (offset / BANDWIDTH) ** 4)
    weight /= weight.sum(axis=1, keepdims=True)
    middle = (weight * offset).sum(axis=1)
    offset -= middle[:, None]
    slope = (weight * offset) @ known + SLOPE_WEIGHT * USUAL_SLOPE
    slope /= (weight * offset**2).sum(axis=1) + SLOPE_WEIGHT
    smooth = weight @ known - slope * middle
    return np.minimum(
        np.exp(smooth + SHARED * np.interp(lines, at, known - smooth[at])), power.max()
    )


def one_sided_error(power: np.ndarray, one_sided: np.ndarray) -> float:
    """That of the side which partial Fourier left out, beside its mirror image. Both `(ny, nx)`.

    The sides differ in power as they do just before the cut. A prediction can only get worse with
    the distance from there, so any power that it regains further out is error too.
    """
    from scipy.ndimage import distance_transform_cdt

    if not one_sided.any():
        return 0.0
    opposite = mirrored(power)
    near = ~one_sided & (distance_transform_cdt(~one_sided) <= CUT_LINES) & (opposite > 0)
    asymmetry = power[near].sum() / (opposite[near].sum() or 1) or 1
    depth = distance_transform_cdt(one_sided)[one_sided]
    band = (depth - 1) * N_BANDS // depth.max()
    filled, expected = (np.bincount(band, one[one_sided]) for one in (power, opposite))

    def explained() -> np.ndarray:
        return np.minimum.accumulate(np.minimum(filled / np.maximum(expected, 1e-30), 1))

    # What is predicted from the mirror image shares its power. Too high an error harms less.
    expected *= max(asymmetry, np.sqrt(asymmetry)) ** (1 - explained())
    return float(np.sum(expected + filled - 2 * explained() * expected))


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
