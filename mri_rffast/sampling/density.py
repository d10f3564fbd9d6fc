"""How a mask spends its samples: the settings that a count of coils suggests, or a pilot fits."""

import math
from dataclasses import dataclass
from numbers import Integral

from mri_rffast.errors import RffastError
from mri_rffast.sampling.kspace_grid import check_acceleration

# ESPIRiT's usual calibration region.
DEFAULT_CENTRE = 24
# Central lines are dear, and this many calibrate as well.
COIL_CENTRE_LINES = 16
# With one coil. Lines thin out along one axis only, which leaves wide gaps, so theirs falls slower.
POINT_FALL, LINE_FALL = 1.85, 1.5
# Coils fill narrow gaps wherever they lie, so with them the density starts out even. Its fall grows
# by so much for each doubling of the acceleration, which for lines counts from `EVEN_LINES`.
POINT_STEEPENING, LINE_STEEPENING, EVEN_LINES = 0.35, 0.7, 2.2
# So few coils may hardly differ along ky, and their lines fall by this much more.
FEW_COILS, FEW_COILS_FALL = 3, 0.7
# One coil cannot unfold evenly spaced lines, and freely random ones leave wide gaps.
LINE_JITTER = 0.6
# The share of the samples that complete shifts take, and the one that a fit may choose instead.
COMPLETE_SHARE, SMALL_COMPLETE_SHARE = 0.4, 0.2


@dataclass(frozen=True)
class Density:
    """The settings of a graded mask, apart from its number of samples.

    Attributes:
        fall: The density is proportional to `(KNEE + radius) ** -fall`.
        centre: The side of the fully sampled centre, if the samples suffice.
        is_interleaved: Whether samples keep apart from each other, and from their mirror images
            across DC. Where the phase is smooth, a mirror image repeats what is known.
        jitter: Each line strays over this share of the space between its neighbours.
        complete_share: Of a point mask's samples, those in complete shifts. More peels more edges
            exactly; less leaves more for the middle of k-space, where anatomy has its energy.
    """

    fall: float
    centre: int = DEFAULT_CENTRE
    is_interleaved: bool = False
    jitter: float = 0
    complete_share: float = COMPLETE_SHARE


def default_density(acceleration: float, lines: bool, coils: int) -> Density:
    """What suits most scans with so many coils."""
    check_acceleration(acceleration)
    if not (isinstance(coils, Integral) and coils >= 1):
        raise RffastError(f"the number of coils is a whole number, 1 or more; got {coils}")
    if coils == 1:
        return Density(LINE_FALL, jitter=LINE_JITTER) if lines else Density(POINT_FALL)
    if lines:
        fall = max(LINE_STEEPENING * math.log2(acceleration / EVEN_LINES), 0)
        fall += FEW_COILS_FALL if coils <= FEW_COILS else 0
        return Density(min(fall, LINE_FALL), COIL_CENTRE_LINES, is_interleaved=True)
    fall = POINT_STEEPENING * math.log2(acceleration)
    return Density(min(fall, POINT_FALL), is_interleaved=True)
