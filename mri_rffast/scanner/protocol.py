"""The settings of a spoiled gradient-echo scan, in the units of a scanner's console."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real

from mri_rffast.errors import RffastError
from mri_rffast.sampling.geometry import MAX_SIDE

PULSEQ_VERSIONS = ("1.5.0", "1.4.1")
# Used unless the readout or the slices need longer.
DEFAULT_TR = 10.0
DEFAULT_FOV = 256.0

# The range and unit of each number. They are wide, and there to catch metres and seconds.
_RANGES = {
    "fov": (1, 1000, " mm"),
    "tr": (0, 60_000, " ms"),
    "te": (0, 60_000, " ms"),
    "flip_angle": (0.1, 90, " degrees"),
    "bandwidth": (1, 20_000, " Hz per pixel"),
    "max_gradient": (1, 5000, " mT/m"),
    "max_slew": (1, 50_000, " T/m/s"),
    "thickness": (0.05, 1000, " mm"),
    "gap": (0, 1000, " mm"),
    "readout": (2, MAX_SIDE, " samples"),
    "slices": (1, 512, ""),
    "dummy_shots": (0, 100_000, ""),
    "noise_scans": (0, 1000, ""),
}
_COUNTS = ("readout", "slices", "dummy_shots", "noise_scans")


@dataclass(frozen=True)
class Protocol:
    """What `write_sequence` documents. None asks for a value that suits the matrix."""

    fov: float | Sequence[float] = DEFAULT_FOV
    readout: int | None = None
    tr: float | None = None
    te: float | None = None
    flip_angle: float = 10
    bandwidth: float | None = None
    max_gradient: float = 28
    max_slew: float = 100
    slices: int = 1
    thickness: float | None = None
    gap: float = 0
    dummy_shots: int | None = None
    noise_scans: int = 8
    pulseq_version: str = PULSEQ_VERSIONS[0]

    def __post_init__(self) -> None:
        for name in _RANGES:
            value = getattr(self, name)
            if value is not None or getattr(Protocol, name) is not None:
                for number in self._fov_values() if name == "fov" else [value]:
                    _check_range(name, number)
        if self.pulseq_version not in PULSEQ_VERSIONS:
            raise RffastError(
                f"the Pulseq version must be {' or '.join(PULSEQ_VERSIONS)}; "
                f"got {self.pulseq_version}"
            )

    def field_of_view(self, lines: bool) -> tuple[float, ...]:
        """Metres along each encoded axis: x and y, and z for a 3D scan."""
        values, n_axes = self._fov_values(), 2 if lines else 3
        if len(values) not in (1, n_axes):
            axes = "x and y; the slices set z" if lines else "x, y and z"
            raise RffastError(f"the field of view of a {n_axes}D scan is one number, or {axes}")
        return tuple(float(value) / 1000 for value in values) * (n_axes // len(values))

    def _fov_values(self) -> list[float]:
        several = hasattr(self.fov, "__iter__") and not isinstance(self.fov, str)
        return list(self.fov) if several else [self.fov]  # type: ignore[arg-type, list-item]


def _check_range(name: str, value: object) -> None:
    least, most, unit = _RANGES[name]
    kind = Integral if name in _COUNTS else Real
    number = float(value) if isinstance(value, kind) else math.nan
    if not least <= number <= most:
        label = name.upper() if name in ("tr", "te", "fov") else name.replace("_", " ")
        noun = "whole number" if kind is Integral else "number"
        raise RffastError(f"{label} must be a {noun} from {least} to {most}{unit}; got {value}")
