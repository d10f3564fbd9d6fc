"""What a user may choose about the reconstruction of a scan."""

import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike

from mri_rffast.atomic import StrPath
from mri_rffast.errors import RffastError
from mri_rffast.io.scan import Scan
from mri_rffast.recon.prepare.inputs import check_method
from mri_rffast.sampling.mask import Mask
from mri_rffast.workflow.planes import is_real_image

DEFAULT_ACCELERATION = 4.0


@dataclass(frozen=True, kw_only=True, eq=False)
class ScanSettings:
    """The arguments of `reconstruct_scan` that decide its result, checked."""

    acceleration: float | None = None
    mask: Mask | Sequence[Mask] | np.ndarray | StrPath | None = None
    lines: bool = False
    method: str = "auto"
    seed: int = 0
    add_phase: bool = False
    add_noise: float = 0.0
    denoise: bool = False
    joint: bool | None = None
    error_map: bool = False
    prior: Callable[[np.ndarray, float], np.ndarray] | None = None
    maps: ArrayLike | StrPath | None = None
    magnitude: bool | None = None
    keep_coils: bool = False
    keep_maps: bool = False

    def __post_init__(self) -> None:
        check_method(self.method)
        if self.mask is not None and (self.acceleration is not None or self.lines):
            raise RffastError("a mask fixes the samples; give --mask without --accel or --lines")
        speed = 1 if self.acceleration is None else self.acceleration
        if not (isinstance(speed, Real) and 1 <= speed < math.inf):
            raise RffastError(f"the acceleration must be a number, 1 or more, not {speed}")
        if not (isinstance(self.add_noise, Real) and 0 <= self.add_noise <= 1):
            raise RffastError(
                f"added noise is a share of the peak, from 0 to 1, not {self.add_noise}; try 0.02"
            )
        if not isinstance(self.seed, Integral) or self.seed < 0:
            raise RffastError(f"the seed must be a whole number from 0 up, not {self.seed!r}")

    def keeps_phase(self, scan: Scan) -> bool:
        """Whether the result is complex. By default, coils are combined into a magnitude."""
        is_combined = "coil" in scan.axes and not self.keep_coils
        return not (
            is_real_image(scan) or (is_combined if self.magnitude is None else self.magnitude)
        )

    @property
    def alters_source(self) -> bool:
        """Whether a simulation adds phase or noise."""
        return self.add_phase or self.add_noise > 0

    @property
    def asks_to_simulate(self) -> bool:
        return bool(self.acceleration or self.lines or self.alters_source)

    @property
    def paths(self) -> list[StrPath]:
        """The files of the mask and of the coil maps, if that is how they were given."""
        return [one for one in (self.mask, self.maps) if isinstance(one, str | os.PathLike)]

    @property
    def mask_path(self) -> StrPath | None:
        """The mask's file, if that is how it was given."""
        return self.mask if isinstance(self.mask, str | os.PathLike) else None
