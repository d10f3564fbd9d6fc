"""Turning a series' values into 16-bit pixels, on one scale."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from pydicom import Dataset
from pydicom.valuerep import format_number_as_ds

# Safe too in viewers that take every pixel for signed.
FULL_SCALE = 32767
# From this peak, rounding costs under 0.05% of it: as little as a scanner's own pixels lose.
UNSCALED_PEAK = 1024
# Values this near to whole numbers, as a share of the peak, have only been through an FFT.
WHOLE_TOLERANCE = 1e-5
# In milliradians, the unit of phase that Philips and GE use.
HALF_TURN = 3142


@dataclass(frozen=True)
class Storage:
    """`value = slope * stored + intercept`, for stored values from `low` to `high`."""

    slope: float
    intercept: float
    low: int
    high: int
    unit: str = "US"

    def encode(self, plane: np.ndarray) -> bytes:
        """Little-endian pixels. NaN becomes zero, and infinities the ends of the scale."""
        values = np.nan_to_num(plane.astype(float), posinf=np.inf, neginf=-np.inf)
        stored = np.rint((values - self.intercept) / self.slope).clip(self.low, self.high)
        return stored.astype("<i2" if self.low < 0 else "<u2").tobytes()

    def describe(self, dataset: Dataset) -> None:
        dataset.SamplesPerPixel, dataset.PhotometricInterpretation = 1, "MONOCHROME2"
        dataset.BitsAllocated, dataset.BitsStored, dataset.HighBit = 16, 16, 15
        dataset.PixelRepresentation = int(self.low < 0)
        if (self.slope, self.intercept) == (1, 0):
            dataset.WindowCenter = decimal((self.low + self.high + 1) / 2)
            dataset.WindowWidth = decimal(self.high - self.low + 1)
            return
        # No window suits both the viewers that rescale and those that do not, so none is set.
        dataset.RescaleSlope, dataset.RescaleIntercept = (
            decimal(self.slope),
            decimal(self.intercept),
        )
        dataset.RescaleType = self.unit


PHASE_STORAGE = Storage(0.1, -HALF_TURN, 0, 20 * HALF_TURN, "mrad")


def decimal(value: float) -> str:
    """`value` in the 16 characters that a decimal string may have."""
    return format_number_as_ds(float(value) + 0.0).removesuffix(".0")


def storage_for(planes: Iterable[np.ndarray]) -> Storage:
    """The scale for `planes`: none where their own values make good pixels, else the finest."""
    low = high = roughness = 0.0
    for plane in planes:
        finite = plane[np.isfinite(plane)].astype(float)
        low, high = finite.min(initial=low), finite.max(initial=high)
        roughness = np.abs(finite - np.rint(finite)).max(initial=roughness)
    peak = float(max(high, -low))
    fits = round(peak) <= (FULL_SCALE if round(low) < 0 else 2 * FULL_SCALE + 1)
    is_unscaled = fits and (peak >= UNSCALED_PEAK or roughness <= WHOLE_TOLERANCE * peak)
    slope = 1.0 if is_unscaled else float(decimal(max(peak / FULL_SCALE, math.ulp(0))))
    return Storage(slope, 0, round(low / slope), round(high / slope))
