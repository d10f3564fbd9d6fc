"""A spoiled gradient echo's settings, and the timing of one shot that they give.

A shot is five blocks: excite, prewind (and wait for TE), read, spoil, wait for TR. Each further
echo adds two: fly back (and wait), read. An MPRAGE plays its shots in trains: invert, crush, wait
for TI, the shots, wait for TR. Times are in whole ticks, so that nothing falls off a raster.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from numbers import Integral, Real
from typing import Any

import numpy as np

from mri_rffast.errors import RffastError
from mri_rffast.sampling.kspace_grid import MAX_SIDE
from mri_rffast.sampling.trains import Schedule

PULSEQ_VERSIONS = ("1.5.0", "1.4.1")
# Used unless the readout or the slices need longer.
DEFAULT_TR = 10.0
# From one echo train to the next, as in a usual MPRAGE of the brain.
DEFAULT_TRAIN_TR = 2500.0
DEFAULT_FOV = 256.0

# The range and unit of each number. They are wide, and there to catch metres and seconds.
_RANGES = {
    "fov": (1, 1000, " mm"),
    "tr": (0, 60_000, " ms"),
    "te": (0, 60_000, " ms"),
    "ti": (0, 60_000, " ms"),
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
_LISTS = ("fov", "te")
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
# The inversion is a hyperbolic secant, sech(beta t) ** (1 + i mu), of this many ticks (Silver et
# al., Phys Rev A 31:2753, 1985). It sweeps 1.1 kHz, and its peak is just under MAX_B1.
INVERSION_TICKS, SECH_BETA, SECH_MU = 600, 700.0, 4.9
# In 1/m: the crusher after it leaves four cycles of phase across a millimetre.
CRUSHER_AREA = 4000.0
# Dummy shots bring tissue with this T1 all but this share of the way to its steady state.
TISSUE_T1, TRANSIENT_LEFT = 1.0, 0.05


@dataclass(frozen=True)
class Protocol:
    """What `write_sequence` documents. None asks for a value that suits the matrix."""

    fov: float | Sequence[float] = DEFAULT_FOV
    readout: int | None = None
    tr: float | None = None
    te: float | Sequence[float] | None = None
    ti: float | None = None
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

    @property
    def echo_times(self) -> list[Any]:
        """Milliseconds, or None for one echo at the shortest time."""
        return _listed(self.te)

    def __post_init__(self) -> None:
        for name in _RANGES:
            value = getattr(self, name)
            if value is not None or getattr(Protocol, name) is not None:
                for number in _listed(value) if name in _LISTS else [value]:
                    _check_range(name, number)
        if not self.echo_times or any(a >= b for a, b in pairwise(self.echo_times)):
            raise RffastError(f"the echo times must rise, such as 4,8,12; got {self.te}")
        if self.pulseq_version not in PULSEQ_VERSIONS:
            raise RffastError(
                f"the Pulseq version must be {' or '.join(PULSEQ_VERSIONS)}; "
                f"got {self.pulseq_version}"
            )

    def field_of_view(self, lines: bool) -> tuple[float, ...]:
        """Metres along each encoded axis: x and y, and z for a 3D scan."""
        values, n_axes = _listed(self.fov), 2 if lines else 3
        if len(values) not in (1, n_axes):
            axes = "x and y; the slices set z" if lines else "x, y and z"
            raise RffastError(f"the field of view of a {n_axes}D scan is one number, or {axes}")
        return tuple(float(value) / 1000 for value in values) * (n_axes // len(values))


def _listed(value: Any) -> list[Any]:
    return list(value) if np.iterable(value) and not isinstance(value, str) else [value]


def _check_range(name: str, value: object) -> None:
    least, most, unit = _RANGES[name]
    kind = Integral if name in _COUNTS else Real
    number = float(value) if isinstance(value, kind) else math.nan
    if not least <= number <= most:
        label = name.upper() if name in ("tr", "te", "ti", "fov") else name.replace("_", " ")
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
    def area(self) -> float:
        return self.amplitude * self.lobe.unit_area

    @property
    def spoiling(self) -> float:
        left = self.area + self.prephasing
        return READ_SPOILING * self.amplitude * self.dwell * self.n_samples - left


@dataclass(frozen=True)
class Inversion:
    """What an MPRAGE plays before each train of `train_length` shots. Times are in ticks.

    `ti` runs from the middle of the inversion to that of the pulse whose shot reads DC.
    """

    train_length: int
    crusher: Lobe
    ti: int

    ticks = RF_DEAD + INVERSION_TICKS + RF_RINGDOWN
    centre = RF_DEAD + INVERSION_TICKS // 2


@dataclass(frozen=True)
class Timing:
    """A whole scan but for its shots. `matrix` and `fov` are along x, y and, in 3D, z.

    `echo_times`, `tr` and `shot`, which is a shot without its last wait, are in ticks. With an
    `inversion`, `tr` and `n_dummies` count whole trains.
    """

    matrix: tuple[int, ...]
    fov: tuple[float, ...]
    excitation: Excitation
    prewinder: Lobe
    reading: Reading
    flyback: Lobe
    spoiler: Lobe
    slice_spoiling: float
    echo_times: tuple[int, ...]
    shot: int
    tr: int = 0
    n_dummies: int = 0
    inversion: Inversion | None = None

    @property
    def echo_spacing(self) -> int:
        """Ticks from one shot of a train to the next."""
        return self.shot + 1

    def before_train(self, centre_echo: int) -> int:
        """Ticks from the start of the inversion's block to that of the train's first shot."""
        assert self.inversion
        to_centre = centre_echo * self.echo_spacing + self.excitation.centre
        return self.inversion.centre + self.inversion.ti - to_centre


def plan_timing(
    shape: tuple[int, int], lines: bool, protocol: Protocol, frames: Sequence[Schedule]
) -> Timing:
    """The timing for masks of `shape`, or an error that gives the nearest possible setting."""
    matrix, fov = _matrix(shape, lines, protocol), protocol.field_of_view(lines)
    limits = Limits(
        HEADROOM * GAMMA * protocol.max_gradient / 1000, HEADROOM * GAMMA * protocol.max_slew
    )
    excitation = _excitation(protocol, None if lines else fov[2], limits)
    ky, kz = matrix[1] // 2 / fov[1], 0 if lines else matrix[2] // 2 / fov[2]
    slice_spoiling = SLICE_SPOILING / excitation.thickness if lines else 0

    def prewinder(reading: Reading) -> Lobe:
        return limits.lobe(max(-reading.prephasing, ky, kz - excitation.rephasing))

    def least_te(reading: Reading) -> int:
        return excitation.ticks - excitation.centre + prewinder(reading).ticks + reading.echo

    def least_gap(reading: Reading) -> int:
        return reading.lobe.ticks + limits.lobe(reading.area).ticks

    readings = _readings(matrix[0], fov[0], protocol, limits)
    asked = [_ticks(time) for time in protocol.echo_times if time is not None]
    gap = min(np.diff(asked), default=math.inf)
    spaced = [one for one in readings if least_gap(one) <= gap]
    if not spaced:
        raise RffastError(
            f"echoes {gap * TICK * 1000:g} ms apart are too close; the shortest possible gap is "
            f"{min(map(least_gap, readings)) * TICK * 1000:.2f} ms"
        )
    in_time = (one for one in spaced if not asked or least_te(one) <= asked[0])
    reading = next(in_time, None) or min(spaced, key=least_te)
    echo_times = (_at_least("TE", protocol.echo_times[0], least_te(reading), ""), *asked[1:])
    spoiler = limits.lobe(max(abs(reading.spoiling), ky, kz + slice_spoiling))
    shot = excitation.centre + echo_times[-1] - reading.echo + reading.lobe.ticks + spoiler.ticks
    timing = Timing(
        matrix,
        fov,
        excitation,
        prewinder(reading),
        reading,
        limits.lobe(reading.area),
        spoiler,
        slice_spoiling,
        echo_times,
        shot,
    )
    if protocol.ti is not None:
        timing = _with_inversion(timing, protocol, limits, frames)
    return _with_repetition(timing, protocol, frames)


def _with_inversion(
    timing: Timing, protocol: Protocol, limits: Limits, frames: Sequence[Schedule]
) -> Timing:
    if protocol.slices > 1:
        raise RffastError("an MPRAGE inverts everything at once, so a 2D one has only one slice")
    crusher, place = limits.lobe(CRUSHER_AREA), max(frame.centre_echo for frame in frames)
    least = Inversion.ticks - Inversion.centre + crusher.ticks + 1
    least += place * timing.echo_spacing + timing.excitation.centre
    ti = _at_least("TI", protocol.ti, least, f" with the centre at place {place} of the train")
    length = max(frame.train_length for frame in frames)
    return replace(timing, inversion=Inversion(length, crusher, ti))


def _with_repetition(timing: Timing, protocol: Protocol, frames: Sequence[Schedule]) -> Timing:
    """`timing` with its TR and its dummy shots."""
    least, default, n_pulses = timing.echo_spacing * protocol.slices, DEFAULT_TR, 1
    context = f" with {protocol.slices} slices" if protocol.slices > 1 else ""
    if timing.inversion:
        default, n_pulses = DEFAULT_TRAIN_TR, timing.inversion.train_length
        before = max(timing.before_train(frame.centre_echo) for frame in frames)
        least = before + n_pulses * timing.echo_spacing + 1
        context = " from one inversion to the next"
    tr = _at_least("TR", protocol.tr, least, context)
    if protocol.tr is None:
        tr = max(tr, ticks_up(default / 1000))
    n_dummies = protocol.dummy_shots
    if n_dummies is None:
        by_pulses = n_pulses * math.log(math.cos(math.radians(protocol.flip_angle)))
        n_dummies = math.ceil(math.log(TRANSIENT_LEFT) / (by_pulses - tr * TICK / TISSUE_T1))
    return replace(timing, tr=tr, n_dummies=n_dummies)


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


def _readings(n_samples: int, fov: float, protocol: Protocol, limits: Limits) -> list[Reading]:
    """The readouts to choose from, longest first. Only several echoes may shorten the default."""
    step, bandwidth = 2 * FINE, protocol.bandwidth
    least = math.ceil(1 / (fov * limits.amplitude * step))
    steps = round((1 / bandwidth if bandwidth else READOUT_SECONDS) / n_samples / step)
    if bandwidth and steps < least:
        most = math.floor(1 / (least * step * n_samples))
        raise RffastError(
            f"a bandwidth of {bandwidth:g} Hz per pixel is too high for these gradients and this "
            f"field of view; the highest possible is {most}"
        )
    longest = max(steps, least)
    shortest = least if len(protocol.echo_times) > 1 and not bandwidth else longest
    return [_reading(n_samples, fov, n * step, limits) for n in range(longest, shortest - 1, -1)]


def _reading(n_samples: int, fov: float, dwell: float, limits: Limits) -> Reading:
    amplitude = 1 / (fov * dwell)
    ramp = max(limits.ramp(amplitude), ADC_DEAD)
    before = ticks_up((n_samples // 2 + 0.5) * dwell)
    after = ticks_up((n_samples - n_samples // 2 - 0.5) * dwell)
    return Reading(n_samples, dwell, amplitude, Lobe(ramp, before + after), ramp + before)


def _ticks(milliseconds: float) -> int:
    return round(milliseconds / 1000 / TICK)


def _at_least(name: str, milliseconds: float | None, least: int, context: str) -> int:
    ticks = least if milliseconds is None else _ticks(milliseconds)
    if ticks < least:
        raise RffastError(
            f"{name} {milliseconds:g} ms is too short{context}; "
            f"the shortest possible {name} is {least * TICK * 1000:.2f} ms"
        )
    return ticks
