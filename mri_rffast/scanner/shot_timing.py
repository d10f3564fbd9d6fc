"""A spoiled gradient echo's settings, and the timing of one shot that they give.

A shot is five blocks: excite, prewind (and wait for TE), read, spoil, wait for TR. Times are worked
out in whole ticks, so that nothing falls off a raster.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real

from mri_rffast.errors import RffastError
from mri_rffast.sampling.kspace_grid import MAX_SIDE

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
# Siemens needs multiples of 10 us and GE multiples of 4 us.
TICK = 20e-6
# RF samples and ADC delays, for GE. A dwell is a multiple of twice this, which lets the middle of a
# sample fall on a tick.
FINE = 2e-6
# In ticks: the longer of the two vendors' pauses around a pulse and around a readout.
RF_DEAD, RF_RINGDOWN, ADC_DEAD = 5, 3, 2

GAMMA = 42.576e6  # Hz/T
# Cycles of phase that the x spoiler leaves across a voxel.
READ_SPOILING = 2
# The file rounds amplitudes to six digits, which must not carry one over its limit.
HEADROOM = 0.999
# Peak RF amplitude in Hz, 12 uT, which clinical body coils reach.
MAX_B1 = 12e-6 * GAMMA
PULSE_SECONDS, READOUT_SECONDS = 2e-3, 3e-3
# A slab gets the sharper pulse and is thinner than the field of view, so its edges do not wrap.
SLICE_TIME_BANDWIDTH, SLAB_TIME_BANDWIDTH, SLAB_SHARE = 4, 8, 0.85
SLICE_MM = 5.0
# Cycles of phase that the z spoiler leaves across a slice.
SLICE_SPOILING = 4
# Dummy shots bring tissue with this T1 all but this share of the way to its steady state.
TISSUE_T1, TRANSIENT_LEFT = 1.0, 0.05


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

    @property
    def is_older(self) -> bool:
        """Whether the file is for an interpreter of Pulseq 1.4.1."""
        return self.pulseq_version == "1.4.1"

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


def ticks_up(seconds: float) -> int:
    return math.ceil(seconds / TICK - 1e-9)


@dataclass(frozen=True)
class Lobe:
    """The shape of a trapezoid, in ticks."""

    ramp: int
    flat: int

    @property
    def ticks(self) -> int:
        return 2 * self.ramp + self.flat

    @property
    def unit_area(self) -> float:
        """The area at amplitude 1."""
        return (self.ramp + self.flat) * TICK


@dataclass(frozen=True)
class Limits:
    """Per gradient axis, in Hz/m and Hz/m/s."""

    amplitude: float
    slew: float

    def ramp(self, amplitude: float) -> int:
        return max(1, ticks_up(amplitude / self.slew))

    def lobe(self, area: float) -> Lobe:
        """The shortest trapezoid that has `area`."""
        amplitude = min(self.amplitude, math.sqrt(area * self.slew))
        ramp = self.ramp(amplitude)
        return Lobe(ramp, max(1, ticks_up(area / amplitude) - ramp))


@dataclass(frozen=True)
class Excitation:
    """A sinc pulse on the flat top of a z gradient. Metres, Hz/m, ticks and 1/m."""

    thickness: float
    time_bandwidth: int
    amplitude: float
    lobe: Lobe
    start: int

    @property
    def ticks(self) -> int:
        return self.start + self.lobe.flat + max(self.lobe.ramp, RF_RINGDOWN)

    @property
    def centre(self) -> int:
        return self.start + self.lobe.flat // 2

    @property
    def rephasing(self) -> float:
        return -self.amplitude * self.lobe.unit_area / 2


@dataclass(frozen=True)
class Reading:
    """An ADC on the flat top of an x gradient. Sample `n_samples // 2` is taken at tick `echo`."""

    n_samples: int
    dwell: float
    amplitude: float
    lobe: Lobe
    echo: int

    @property
    def adc_delay(self) -> float:
        return self.echo * TICK - (self.n_samples // 2 + 0.5) * self.dwell

    @property
    def prephasing(self) -> float:
        return -self.amplitude * (self.echo - self.lobe.ramp / 2) * TICK

    @property
    def spoiling(self) -> float:
        left = self.amplitude * self.lobe.unit_area + self.prephasing
        return READ_SPOILING * self.amplitude * self.dwell * self.n_samples - left


@dataclass(frozen=True)
class Timing:
    """A whole scan but for its shots. `matrix` and `fov` are along x, y and, in 3D, z.

    `te`, `tr` and `shot`, which is the first four blocks, are in ticks.
    """

    matrix: tuple[int, ...]
    fov: tuple[float, ...]
    excitation: Excitation
    prewinder: Lobe
    reading: Reading
    spoiler: Lobe
    slice_spoiling: float
    te: int
    tr: int
    shot: int
    n_dummies: int


def plan_timing(shape: tuple[int, int], lines: bool, protocol: Protocol) -> Timing:
    """The timing for a mask of `shape`, or an error that gives the nearest possible setting."""
    matrix, fov = _matrix(shape, lines, protocol), protocol.field_of_view(lines)
    limits = Limits(
        HEADROOM * GAMMA * protocol.max_gradient / 1000, HEADROOM * GAMMA * protocol.max_slew
    )
    excitation = _excitation(protocol, None if lines else fov[2], limits)
    reading = _reading(matrix[0], fov[0], protocol.bandwidth, limits)
    ky, kz = matrix[1] // 2 / fov[1], 0 if lines else matrix[2] // 2 / fov[2]
    slice_spoiling = SLICE_SPOILING / excitation.thickness if lines else 0
    prewinder = limits.lobe(max(-reading.prephasing, ky, kz - excitation.rephasing))
    spoiler = limits.lobe(max(abs(reading.spoiling), ky, kz + slice_spoiling))

    least_te = excitation.ticks - excitation.centre + prewinder.ticks + reading.echo
    te = _at_least("TE", protocol.te, least_te, "")
    shot = excitation.centre + te - reading.echo + reading.lobe.ticks + spoiler.ticks
    context = f" with {protocol.slices} slices" if protocol.slices > 1 else ""
    tr = _at_least("TR", protocol.tr, (shot + 1) * protocol.slices, context)
    if protocol.tr is None:
        tr = max(tr, ticks_up(DEFAULT_TR / 1000))
    n_dummies = protocol.dummy_shots
    if n_dummies is None:
        decay = math.cos(math.radians(protocol.flip_angle)) * math.exp(-tr * TICK / TISSUE_T1)
        n_dummies = math.ceil(math.log(TRANSIENT_LEFT) / math.log(decay))
    return Timing(
        matrix,
        fov,
        excitation,
        prewinder,
        reading,
        spoiler,
        slice_spoiling,
        te,
        tr,
        shot,
        n_dummies,
    )


def _matrix(shape: tuple[int, int], lines: bool, protocol: Protocol) -> tuple[int, ...]:
    if not lines:
        if protocol.slices > 1 or protocol.gap:
            raise RffastError("a point mask makes a 3D scan, which has no slices; use a line mask")
        return protocol.readout or 4 * math.ceil(max(shape) / 4), *shape
    if protocol.readout not in (None, shape[1]):
        raise RffastError(
            f"the readout of a line mask is its {shape[1]} columns; "
            f"for {protocol.readout} samples, make the mask {shape[0]}x{protocol.readout}"
        )
    return shape[1], shape[0]


def _excitation(protocol: Protocol, slab_fov: float | None, limits: Limits) -> Excitation:
    thickness, time_bandwidth = SLICE_MM / 1000, SLICE_TIME_BANDWIDTH
    if slab_fov:
        thickness, time_bandwidth = SLAB_SHARE * slab_fov, SLAB_TIME_BANDWIDTH
    if protocol.thickness:
        thickness = protocol.thickness / 1000
    # A sinc's area is close to its peak over its bandwidth.
    bandwidth = min(limits.amplitude * thickness, MAX_B1 * 360 / protocol.flip_angle)
    flat = 2 * ticks_up(max(PULSE_SECONDS, time_bandwidth / bandwidth) / 2)
    amplitude = time_bandwidth / (flat * TICK) / thickness
    ramp = limits.ramp(amplitude)
    return Excitation(thickness, time_bandwidth, amplitude, Lobe(ramp, flat), max(ramp, RF_DEAD))


def _reading(n_samples: int, fov: float, bandwidth: float | None, limits: Limits) -> Reading:
    step = 2 * FINE
    least = math.ceil(1 / (fov * limits.amplitude * step))
    steps = round((1 / bandwidth if bandwidth else READOUT_SECONDS) / n_samples / step)
    if bandwidth and steps < least:
        most = math.floor(1 / (least * step * n_samples))
        raise RffastError(
            f"a bandwidth of {bandwidth:g} Hz per pixel is too high for these gradients and this "
            f"field of view; the highest possible is {most}"
        )
    dwell = max(steps, least) * step
    amplitude = 1 / (fov * dwell)
    ramp = max(limits.ramp(amplitude), ADC_DEAD)
    before = ticks_up((n_samples // 2 + 0.5) * dwell)
    after = ticks_up((n_samples - n_samples // 2 - 0.5) * dwell)
    return Reading(n_samples, dwell, amplitude, Lobe(ramp, before + after), ramp + before)


def _at_least(name: str, milliseconds: float | None, least: int, context: str) -> int:
    ticks = least if milliseconds is None else round(milliseconds / 1000 / TICK)
    if ticks < least:
        raise RffastError(
            f"{name} {milliseconds:g} ms is too short{context}; "
            f"the shortest possible {name} is {least * TICK * 1000:.2f} ms"
        )
    return ticks
