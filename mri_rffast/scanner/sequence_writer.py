"""A mask as a Pulseq file of a spoiled gradient echo.

The file is read back and checked before it appears, since writing rounds and pypulseq only warns.
"""

import math
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mri_rffast.atomic import StrPath, staged
from mri_rffast.errors import RffastError
from mri_rffast.sampling.mask import Mask, as_masks, parts_of
from mri_rffast.sampling.mask_files.description import describe
from mri_rffast.sampling.orders import calibrating, ordered_shots
from mri_rffast.scanner.pulseq import MASK_KEY, new_sequence, open_sequence, pypulseq, read_text
from mri_rffast.scanner.shot_timing import GAMMA, TICK, Lobe, Protocol, Timing, plan_timing
from mri_rffast.scanner.trajectory import ADC, GRADIENTS, RF, trace

# Over five hours at a TR of 10 ms, and some gigabytes while pypulseq holds the blocks.
MAX_SHOTS = 2**21
# Interpreters read lines into short buffers, so the description is cut into pieces.
PIECE = 200
# In samples of k-space. Amplitudes have six digits, so the largest matrix stays within this.
MAX_POSITION_ERROR = 0.05
RF_SPOILING_DEGREES = 117
# GE's interpreter needs one TRID for each pattern of blocks, in the first block of each use.
IMAGING, DUMMY, NOISE = 1, 2, 3
# Pulseq 1.4.1 has no NOISE, REF, IMA or TRID. NAV keeps a noise scan out of the image there.
OLDER_LABELS = {"NOISE": "NAV", "LIN": "LIN", "PAR": "PAR", "SLC": "SLC", "REP": "REP"}
# In Hz/m. GE's converter tells a lobe's shape from its samples, so none may be exactly zero.
NEARLY_ZERO = 1e-6


@dataclass(frozen=True)
class WrittenSequence:
    """The values that the file holds, after rounding to the raster.

    Attributes:
        te, tr: Milliseconds.
        bandwidth: Hz per pixel.
        duration: Seconds, with the noise scans and the dummy shots.
        n_readouts: Rows of raw data that the scan gives, the noise scans included.
        readout: Samples in each of them.
    """

    te: float
    tr: float
    bandwidth: float
    duration: float
    n_readouts: int
    readout: int


def write_sequence(
    mask: Mask | Sequence[Mask | ArrayLike] | ArrayLike,
    path: StrPath,
    *,
    order: str = "linear",
    lines: bool | None = None,
    fov: float | Sequence[float] = Protocol.fov,
    readout: int | None = None,
    tr: float | None = None,
    te: float | None = None,
    flip_angle: float = Protocol.flip_angle,
    bandwidth: float | None = None,
    max_gradient: float = Protocol.max_gradient,
    max_slew: float = Protocol.max_slew,
    slices: int = Protocol.slices,
    thickness: float | None = None,
    gap: float = Protocol.gap,
    dummy_shots: int | None = None,
    noise_scans: int = Protocol.noise_scans,
    pulseq_version: str = Protocol.pulseq_version,
) -> WrittenSequence:
    """Write a spoiled gradient-echo sequence that acquires `mask`. It has not run on hardware.

    A line mask gives a 2D multi-slice scan. A point mask gives a 3D scan, with its axis 0 as ky and
    its axis 1 as kz. The file is read back and checked before it appears.

    Args:
        mask: One mask, or one for each frame of a series. Frames follow without a pause, as
            repetitions, and share the noise scans and dummy shots.
        order: "linear", "centre-out" or "smooth".
        lines: False makes a 3D scan even of a mask of whole rows, such as the full grid.
        fov: Millimetres: one number, or one for each of x, y and, in 3D, z.
        readout: Samples along x in a 3D scan; by default the mask's longer side.
        tr: Milliseconds between shots of one slice; by default 10, or the shortest if longer.
        te: Milliseconds; by default the shortest.
        flip_angle: Degrees.
        bandwidth: Hz per pixel; by default a readout takes about 3 ms.
        max_gradient: mT/m on each axis.
        max_slew: T/m/s on each axis.
        slices: Of a 2D scan; they share each TR.
        thickness: Millimetres of a slice (5), or of the slab (85% of the field of view).
        gap: Millimetres between slices.
        dummy_shots: TRs that read nothing; by default enough to near the steady state.
        noise_scans: Readouts without a pulse, at the start.
        pulseq_version: "1.5.0", or "1.4.1" for older interpreters.

    Example:
        >>> import mri_rffast as rf
        >>> mask = rf.design_mask((32, 32), acceleration=2, lines=True)
        >>> written = rf.write_sequence(mask, "scan.seq", tr=20, dummy_shots=0, noise_scans=0)
        >>> written.n_readouts, written.duration
        (16, 0.32)
    """
    protocol = Protocol(
        fov=fov,
        readout=readout,
        tr=tr,
        te=te,
        flip_angle=flip_angle,
        bandwidth=bandwidth,
        max_gradient=max_gradient,
        max_slew=max_slew,
        slices=slices,
        thickness=thickness,
        gap=gap,
        dummy_shots=dummy_shots,
        noise_scans=noise_scans,
        pulseq_version=pulseq_version,
    )
    masks = as_masks(mask)
    lines = all(own.lines for own in masks) if lines is None else lines
    return _write(masks, path, order, lines, protocol)


def _write(
    masks: Sequence[Mask], path: StrPath, order: str, lines: bool, protocol: Protocol
) -> WrittenSequence:
    if Path(path).suffix.lower() != ".seq":
        raise RffastError(f"{path}: the name of a sequence ends in .seq")
    timing = plan_timing(masks[0].shape, lines, protocol)
    n_shots = sum(mask.n_samples for mask in masks) // (masks[0].shape[1] if lines else 1)
    if (count := (n_shots + timing.n_dummies) * protocol.slices) > MAX_SHOTS:
        raise RffastError(f"the scan has {count:,} shots, over the limit of {MAX_SHOTS:,}")
    frames = [ordered_shots(mask.array, order, lines) for mask in masks]
    calibration = [
        calibrating(own, mask.shape, mask.centre, lines)
        for own, mask in zip(frames, masks, strict=True)
    ]
    sequence, shots = build(timing, protocol, frames, calibration), np.concatenate(frames)
    description = "/".join(describe(parts_of(masks), lines))
    sequence.definitions |= definitions_for(timing, protocol, description)
    with staged(path) as scratch:
        draft = scratch.with_suffix(".seq")  # pypulseq would add this to ".SEQ".
        older = protocol.is_older
        sequence.write(str(draft), remove_duplicates=False, check_timing=False, v141_compat=older)
        check_file(draft, protocol, timing, shots)
        draft.replace(scratch)
    return WrittenSequence(
        te=round(timing.te * TICK * 1000, 6),
        tr=round(timing.tr * TICK * 1000, 6),
        bandwidth=1 / (timing.reading.dwell * timing.reading.n_samples),
        duration=round(sequence.definitions["TotalDuration"], 6),
        n_readouts=protocol.noise_scans + len(shots) * protocol.slices,
        readout=timing.reading.n_samples,
    )


def definitions_for(timing: Timing, protocol: Protocol, description: str) -> dict[str, Any]:
    """What an interpreter finds under `[DEFINITIONS]`, in metres, seconds and degrees."""
    positions, thickness = slice_positions(timing, protocol), timing.excitation.thickness
    nx, ny, nz = (*timing.matrix, 1)[:3]
    pieces = (description[start : start + PIECE] for start in range(0, len(description), PIECE))
    return {
        "Name": f"rffast_gre{len(timing.matrix)}d",
        "FOV": [*timing.fov, float(np.ptp(positions)) + thickness][:3],
        "Matrix": [nx, ny, nz],
        "kSpaceCenterSample": nx // 2,
        "kSpaceCenterLine": ny // 2,
        "kSpaceCenterPartition": nz // 2,
        "PhaseResolution": timing.fov[0] / nx / (timing.fov[1] / ny),
        "SlicePositions": positions.tolist(),
        "SliceThickness": thickness,
        "SliceGap": protocol.gap / 1000,
        "TE": timing.te * TICK,
        "TR": timing.tr * TICK,
        "FlipAngle": float(protocol.flip_angle),
        # The colon keeps a piece that is all digits from being read as a number.
        **{f"{MASK_KEY}{index:04}": f":{piece}" for index, piece in enumerate(pieces)},
    }


def check_file(path: Path, protocol: Protocol, timing: Timing, shots: np.ndarray) -> None:
    """Raise unless the file keeps its limits and its timing, and visits exactly `shots`."""
    sequence = open_sequence(read_text(path), protocol)
    fault = _misplaced(sequence, timing, np.repeat(shots, protocol.slices, axis=0))
    _keep_distinct_blocks(sequence)
    if fault := _over_limit(sequence, protocol) or _mistimed(sequence) or fault:
        raise RffastError(f"the sequence was not written, because {fault}")


def _keep_distinct_blocks(sequence: Any) -> None:
    """Timing and limits hold event by event, so one block for each event and duration will do."""
    numbers = np.array(list(sequence.block_events))
    table = np.array(list(sequence.block_events.values()))
    durations = np.array([sequence.block_durations[number] for number in numbers])
    firsts = [
        np.unique(table[:, column] + 1j * durations, return_index=True)[1]
        for column in (RF, *GRADIENTS, ADC)
    ]
    kept = numbers[np.unique(np.concatenate(firsts))]
    sequence.block_events = {number: sequence.block_events[number] for number in kept}


def _over_limit(sequence: Any, protocol: Protocol) -> str | None:
    for block in map(sequence.get_block, sequence.block_events):
        for lobe in filter(None, (block.gx, block.gy, block.gz)):
            tesla = abs(lobe.amplitude) / GAMMA
            if 1000 * tesla > protocol.max_gradient:
                return f"a gradient reaches {1000 * tesla:.1f} mT/m"
            if tesla > protocol.max_slew * min(lobe.rise_time, lobe.fall_time):
                return f"a gradient slews faster than {protocol.max_slew:g} T/m/s"
    return None


def _mistimed(sequence: Any) -> str | None:
    passed, faults = sequence.check_timing()
    if passed:
        return None
    return f"the {faults[0].event} {faults[0].field} of block {faults[0].block} is mistimed"


def _misplaced(sequence: Any, timing: Timing, shots: np.ndarray) -> str | None:
    found = trace(sequence)
    imaging = (found.label("NOISE") == 0) & (found.label("NAV") == 0)
    labelled = np.column_stack([found.label("LIN"), found.label("PAR")])[imaging]
    if not np.array_equal(labelled, shots):
        return "its labels differ from the mask"
    n_axes = len(timing.matrix)
    for column, ends in (0, found.first), (timing.matrix[0] - 1, found.last):
        indices = np.column_stack([np.full(len(shots), column), shots])[:, :n_axes]
        offsets = ends[imaging, :n_axes] * timing.fov + np.array(timing.matrix) // 2
        if np.abs(offsets - indices).max() > MAX_POSITION_ERROR:
            return "its k-space positions differ from the mask"
    return None


def slice_positions(timing: Timing, protocol: Protocol) -> np.ndarray:
    """Metres along z, ascending."""
    spacing = timing.excitation.thickness + protocol.gap / 1000
    return (np.arange(protocol.slices) - (protocol.slices - 1) / 2) * spacing


def build(
    timing: Timing,
    protocol: Protocol,
    frames: Sequence[np.ndarray],
    calibration: Sequence[np.ndarray],
) -> Any:
    """A pypulseq `Sequence`: noise scans, dummy shots, then each frame's shots in every slice."""
    blocks = _Blocks(timing, protocol)
    for _ in range(protocol.noise_scans):
        blocks.add_noise_scan()
    for _ in range(timing.n_dummies):
        blocks.add_repetition(int(frames[0][0, 0]), int(frames[0][0, 1]), None)
    for frame, (shots, flags) in enumerate(zip(frames, calibration, strict=True)):
        for (line, partition), flag in zip(shots.tolist(), flags.tolist(), strict=True):
            blocks.add_repetition(line, partition, flag, frame)
    return blocks.sequence


class _Blocks:
    """Appends blocks. Each distinct event is made and registered once, for speed."""

    def __init__(self, timing: Timing, protocol: Protocol) -> None:
        self.timing, self.protocol, self.pp = timing, protocol, pypulseq()
        self.sequence = new_sequence(protocol)
        self.positions = slice_positions(timing, protocol).tolist()
        self.centre = timing.matrix[1] // 2, sum(timing.matrix[2:]) // 2
        self.n_repetitions = 0
        self.state = {"REP": 0}  # Labels start at 0, so a single frame needs no REP.
        self.gradient, self.pulse = cache(self._gradient), cache(self._pulse)
        self.adc, self.label = cache(self._adc), cache(self._label)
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

    def add_repetition(
        self, line: int, partition: int, calibration: bool | None, frame: int = 0
    ) -> None:
        """One TR, with the even slices before the odd. Without `calibration` it reads nothing."""
        self.n_repetitions += 1
        degrees = RF_SPOILING_DEGREES * math.comb(self.n_repetitions, 2) % 360
        slices = range(self.protocol.slices)
        slot, spare = divmod(self.timing.tr, len(slices))
        for turn, index in enumerate([*slices[::2], *slices[1::2]]):
            if calibration is None:
                labels, adc = self.labels(DUMMY, NOISE=0), []
            else:
                counters = {"LIN": line, "PAR": partition, "SLC": index, "REP": frame}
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
            self.wait(select.centre + timing.te - select.ticks - read.echo),
        )
        add(gradient("x", read.amplitude * read.lobe.unit_area, read.lobe), *adc)
        add(
            gradient("x", read.spoiling, timing.spoiler),
            gradient("y", -ky, timing.spoiler),
            gradient("z", timing.slice_spoiling - kz, timing.spoiler),
        )

    def labels(self, segment: int, **values: int) -> list[Any]:
        """The TRID and the labels that change, as far as the version has them."""
        changed = [item for item in values.items() if self.state.get(item[0]) != item[1]]
        self.state |= values
        if self.protocol.is_older:
            return [
                self.label(OLDER_LABELS[name], v) for name, v in changed if name in OLDER_LABELS
            ]
        return [self.label(*item) for item in [("TRID", segment), *changed]]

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
