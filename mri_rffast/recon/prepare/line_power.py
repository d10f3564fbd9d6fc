"""The power that a missing line of k-space should have. It falls smoothly from the echo."""

import numpy as np

# Lines are averaged within this factor of each other's distance from the echo, as a logarithm.
BANDWIDTH = 0.25
# Where few lines are near, their power is taken to fall by this power of the distance. The second
# number is that guess's weight, as a variance of the logarithm of the distance.
USUAL_SLOPE, SLOPE_WEIGHT = -1.5, 0.01
# So much of a line's departure from the smooth fall is shared by the lines around it.
SHARED = 0.7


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
