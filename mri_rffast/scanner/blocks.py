"""The blocks of a spoiled gradient echo or an MPRAGE, as a pypulseq `Sequence`."""

import math
from collections.abc import Sequence
from copy import copy
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np

from mri_rffast.sampling.trains import Schedule
from mri_rffast.scanner.pulseq import new_sequence, pypulseq
from mri_rffast.scanner.shot_timing import (
    CRUSHER_AREA,
    INVERSION_TICKS,
    RF_DEAD,
    SECH_BETA,
    SECH_MU,
    TICK,
    Lobe,
    Protocol,
    Timing,
)

RF_SPOILING_DEGREES = 117
# GE's interpreter needs one TRID for each pattern of blocks, in the first block of each use.
IMAGING, DUMMY, NOISE, INVERSION, RECOVERY = 1, 2, 3, 4, 5
# Pulseq 1.4.1 has no NOISE, REF, IMA or TRID. NAV keeps a noise scan out of the image there.
OLDER_LABELS = {"NOISE": "NAV"} | {name: name for name in ("LIN", "PAR", "SLC", "REP", "ECO")}
# In Hz/m. GE's converter tells a lobe's shape from its samples, so none may be exactly zero.
NEARLY_ZERO = 1e-6

# A line, a partition, and whether they calibrate. With None for that, the shot reads nothing.
Shot = tuple[int, int, bool | None]


def slice_positions(timing: Timing, protocol: Protocol) -> np.ndarray:
    """Metres along z, ascending."""
    spacing = timing.excitation.thickness + protocol.gap / 1000
    return (np.arange(protocol.slices) - (protocol.slices - 1) / 2) * spacing


def build(
    timing: Timing,
    protocol: Protocol,
    frames: Sequence[Schedule],
    calibration: Sequence[np.ndarray],
) -> Any:
    """A pypulseq `Sequence`: noise scans, dummy shots, then each frame's shots in every slice."""
    blocks = _Blocks(timing, protocol)
    for _ in range(protocol.noise_scans):
        blocks.add_noise_scan()
    line, partition = frames[0].shots[0].tolist()
    for _ in range(timing.n_dummies):
        blocks.add_train([(line, partition, None)], frames[0].centre_echo, 0)
    for frame, (planned, flags) in enumerate(zip(frames, calibration, strict=True)):
        shots = list(zip(*planned.shots.T.tolist(), flags.tolist(), strict=True))
        for start, end in pairwise([*np.flatnonzero(planned.echoes == 0), len(shots)]):
            blocks.add_train(shots[start:end], planned.centre_echo, frame)
    return blocks.sequence


class _Blocks:
    """Appends blocks. Each distinct event is made and registered once, for speed."""

    def __init__(self, timing: Timing, protocol: Protocol) -> None:
        self.timing, self.protocol, self.pp = timing, protocol, pypulseq()
        self.sequence = new_sequence(protocol)
        self.positions = slice_positions(timing, protocol).tolist()
        self.centre = timing.matrix[1] // 2, sum(timing.matrix[2:]) // 2
        self.n_repetitions = 0
        self.state = {"REP": 0, "ECO": 0}  # Labels start at 0, so one frame or echo needs none.
        self.gradient, self.pulse = cache(self._gradient), cache(self._pulse)
        self.adc, self.label = cache(self._adc), cache(self._label)
        self.inversion_pulse = cache(self._inversion_pulse)
        self.sinc = self.pp.make_sinc_pulse(
            math.radians(protocol.flip_angle),
            apodization=0.5,
            delay=timing.excitation.start * TICK,
            duration=timing.excitation.lobe.flat * TICK,
            time_bw_product=timing.excitation.time_bandwidth,
            system=self.sequence.system,
            use="excitation",
        )

    def add_noise_scan(self) -> None:
        labels = self.labels(NOISE, NOISE=1, LIN=self.centre[0], PAR=self.centre[1])
        self.sequence.add_block(self.adc(0), self.wait(self.timing.reading.lobe.ticks), *labels)
        self.sequence.add_block(self.wait(self.timing.shot - self.timing.reading.lobe.ticks))

    def add_train(self, shots: Sequence[Shot], centre_echo: int, frame: int) -> None:
        """One TR. Without an inversion, that is one shot in every slice."""
        timing, inversion, add = self.timing, self.timing.inversion, self.sequence.add_block
        if inversion is None:
            self._add_repetition(*shots[0], frame, timing.tr)
            return
        before = timing.before_train(centre_echo)
        add(self.inversion_pulse(), self.wait(inversion.ticks), *self.labels(INVERSION))
        add(self.gradient("z", CRUSHER_AREA, inversion.crusher))
        add(self.wait(before - inversion.ticks - inversion.crusher.ticks))
        # A short train is filled up with shots that read nothing, which keeps the steady state.
        idle: list[Shot] = [(*shots[-1][:2], None)] * (inversion.train_length - len(shots))
        for shot in *shots, *idle:
            self._add_repetition(*shot, frame, timing.echo_spacing)
        left = timing.tr - before - inversion.train_length * timing.echo_spacing
        add(self.wait(left), *self.labels(RECOVERY))

    def _add_repetition(
        self, line: int, partition: int, calibration: bool | None, frame: int, ticks: int
    ) -> None:
        """A shot in every slice, the even ones first, within `ticks`."""
        self.n_repetitions += 1
        degrees = RF_SPOILING_DEGREES * math.comb(self.n_repetitions, 2) % 360
        slices = range(self.protocol.slices)
        slot, spare = divmod(ticks, len(slices))
        for turn, index in enumerate([*slices[::2], *slices[1::2]]):
            if calibration is None:
                labels, adc = self.labels(DUMMY, NOISE=0), []
            else:
                counters = {"LIN": line, "PAR": partition, "SLC": index, "REP": frame, "ECO": 0}
                labels = self.labels(IMAGING, NOISE=0, REF=calibration, IMA=calibration, **counters)
                adc = [self.adc(degrees)]
            self._add_shot(line, partition, [self.pulse(index, degrees), *labels], adc)
            self.sequence.add_block(self.wait(slot + (turn < spare) - self.timing.shot))

    def _add_shot(self, line: int, partition: int, pulse: list[Any], adc: list[Any]) -> None:
        timing, add, gradient = self.timing, self.sequence.add_block, self.gradient
        select, read = timing.excitation, timing.reading
        ky = (line - self.centre[0]) / timing.fov[1]
        kz = (partition - self.centre[1]) / timing.fov[-1]
        area, delay = select.amplitude * select.lobe.unit_area, select.start - select.lobe.ramp
        add(*pulse, gradient("z", area, select.lobe, delay), self.wait(select.ticks))
        add(
            gradient("x", read.prephasing, timing.prewinder),
            gradient("y", ky, timing.prewinder),
            gradient("z", kz + select.rephasing, timing.prewinder),
            self.wait(select.centre + timing.echo_times[0] - select.ticks - read.echo),
        )
        add(gradient("x", read.area, read.lobe), *adc)
        for echo, (last, now) in enumerate(pairwise(timing.echo_times), 1):
            labels = self.changed(ECO=echo) if adc else []
            pause = self.wait(now - last - read.lobe.ticks)
            add(gradient("x", -read.area, timing.flyback), pause, *labels)
            add(gradient("x", read.area, read.lobe), *adc)
        add(
            gradient("x", read.spoiling, timing.spoiler),
            gradient("y", -ky, timing.spoiler),
            gradient("z", timing.slice_spoiling - kz, timing.spoiler),
        )

    def labels(self, segment: int, **values: int) -> list[Any]:
        """The TRID and the labels that change, as far as the version has them."""
        first = [] if self.protocol.is_older else [self.label("TRID", segment)]
        return first + self.changed(**values)

    def changed(self, **values: int) -> list[Any]:
        changed = [item for item in values.items() if self.state.get(item[0]) != item[1]]
        self.state |= values
        if self.protocol.is_older:
            changed = [(OLDER_LABELS[name], v) for name, v in changed if name in OLDER_LABELS]
        return [self.label(*item) for item in changed]

    def wait(self, ticks: int) -> Any:
        return self.pp.make_delay(ticks * TICK)

    def _gradient(self, axis: str, area: float, lobe: Lobe, delay: int = 0) -> Any:
        event = self.pp.make_trapezoid(
            axis,
            amplitude=area / lobe.unit_area or NEARLY_ZERO,
            rise_time=lobe.ramp * TICK,
            flat_time=lobe.flat * TICK,
            delay=delay * TICK,
            system=self.sequence.system,
        )
        event.id = self.sequence.register_grad_event(event)
        return event

    def _pulse(self, index: int, degrees: int) -> Any:
        event = copy(self.sinc)
        event.freq_offset = self.timing.excitation.amplitude * self.positions[index]
        # The offset has turned the phase this far by the middle of the pulse.
        turned = math.tau * event.freq_offset * event.center
        event.phase_offset = (math.radians(degrees) - turned) % math.tau
        event.id, self.sinc.shape_IDs = self.sequence.register_rf_event(event)
        return event

    def _inversion_pulse(self) -> Any:
        event = self.pp.make_adiabatic_pulse(
            "hypsec",
            beta=SECH_BETA,
            mu=SECH_MU,
            delay=RF_DEAD * TICK,
            duration=INVERSION_TICKS * TICK,
            system=self.sequence.system,
            use="inversion",
        )
        event.id, event.shape_IDs = self.sequence.register_rf_event(event)
        return event

    def _adc(self, degrees: int) -> Any:
        read = self.timing.reading
        event = self.pp.make_adc(
            read.n_samples,
            delay=read.adc_delay,
            dwell=read.dwell,
            phase_offset=math.radians(degrees),
            system=self.sequence.system,
        )
        event.id, _ = self.sequence.register_adc_event(event)
        return event

    def _label(self, name: str, value: int) -> Any:
        event = self.pp.make_label(name, "SET", int(value))
        event.id = self.sequence.register_label_event(event)
        return event
