"""The timing of one shot, worked out in whole ticks so that nothing falls off a raster.

A shot is five blocks: excite, prewind (and wait for TE), read, spoil, wait for TR.
"""

import math
from dataclasses import dataclass

from mri_rffast.errors import RffastError
from mri_rffast.scanner.events import (
    ADC_DEAD,
    FINE,
    GAMMA,
    RF_DEAD,
    TICK,
    Excitation,
    Limits,
    Lobe,
    Reading,
    ticks_up,
)
from mri_rffast.scanner.protocol import DEFAULT_TR, Protocol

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
    context = f" with {protocol.slices} slices" * (protocol.slices > 1)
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
