"""A mask as a Pulseq file of a spoiled gradient echo, or of an MPRAGE.

The file is read back and checked before it appears, since writing rounds and pypulseq only warns.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mri_rffast.atomic import StrPath, staged
from mri_rffast.errors import RffastError
from mri_rffast.sampling.mask import Mask, as_masks, parts_of
from mri_rffast.sampling.mask_files.description import describe
from mri_rffast.sampling.orders import calibrating
from mri_rffast.sampling.trains import schedule
from mri_rffast.scanner.blocks import build, slice_positions
from mri_rffast.scanner.pulseq import MASK_KEY, open_sequence, read_text
from mri_rffast.scanner.shot_timing import GAMMA, TICK, Protocol, Timing, plan_timing
from mri_rffast.scanner.trajectory import ADC, GRADIENTS, RF, trace

# Over five hours at a TR of 10 ms, and some gigabytes while pypulseq holds the blocks.
MAX_SHOTS = 2**21
# Interpreters read lines into short buffers, so the description is cut into pieces.
PIECE = 200
# In samples of k-space. Amplitudes have six digits, so the largest matrix stays within this.
MAX_POSITION_ERROR = 0.05


@dataclass(frozen=True)
class WrittenSequence:
    """The values that the file holds, after rounding to the raster.

    Attributes:
        te, tr: Milliseconds. `te` is the first of the `echo_times`.
        bandwidth: Hz per pixel.
        duration: Seconds, with the noise scans and the dummy shots.
        n_readouts: Rows of raw data that the scan gives, the noise scans included.
        readout: Samples in each of them.
        ti, echo_spacing: Milliseconds, in an MPRAGE. The second is from shot to shot in a train.
    """

    te: float
    tr: float
    bandwidth: float
    duration: float
    n_readouts: int
    readout: int
    echo_times: tuple[float, ...] = ()
    ti: float | None = None
    echo_spacing: float | None = None


def write_sequence(
    mask: Mask | Sequence[Mask | ArrayLike] | ArrayLike,
    path: StrPath,
    *,
    order: str = "linear",
    lines: bool | None = None,
    fov: float | Sequence[float] = Protocol.fov,
    readout: int | None = None,
    tr: float | None = None,
    te: float | Sequence[float] | None = None,
    ti: float | None = None,
    train_length: int | None = None,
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
            In an MPRAGE, between inversions; by default 2500.
        te: Milliseconds; by default the shortest. Several give as many echoes of each line, all
            read in one direction.
        ti: Milliseconds from an adiabatic inversion to the shot that reads the centre of k-space.
            With `train_length` it makes an MPRAGE.
        train_length: Shots after each inversion, in "linear" or "centre-out" order.
        flip_angle: Degrees.
        bandwidth: Hz per pixel; by default a readout takes about 3 ms, or what the echoes allow.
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
        ti=ti,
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
    if ti is None and train_length is not None:
        raise RffastError(
            "a sequence with echo trains is an MPRAGE, and needs --ti; "
            "for a fast spin echo, write a .csv table"
        )
    if ti is not None and train_length is None:
        raise RffastError("an MPRAGE needs --train-length, the shots after each inversion")
    masks = as_masks(mask)
    lines = all(own.lines for own in masks) if lines is None else lines
    return _write(masks, path, order, lines, train_length, protocol)


def _write(
    masks: Sequence[Mask],
    path: StrPath,
    order: str,
    lines: bool,
    train_length: int | None,
    protocol: Protocol,
) -> WrittenSequence:
    if Path(path).suffix.lower() != ".seq":
        raise RffastError(f"{path}: the name of a sequence ends in .seq")
    n_shots = sum(mask.n_samples for mask in masks) // (masks[0].shape[1] if lines else 1)
    n_each = protocol.slices * len(protocol.echo_times)
    _check_size(n_shots * n_each)
    frames = [schedule(mask.array, order, lines, train_length) for mask in masks]
    timing = plan_timing(masks[0].shape, lines, protocol, frames)
    _check_size((n_shots + timing.n_dummies * frames[0].train_length) * n_each)
    calibration = [
        calibrating(own.shots, mask.shape, mask.centre, lines)
        for own, mask in zip(frames, masks, strict=True)
    ]
    sequence = build(timing, protocol, frames, calibration)
    shots = np.concatenate([frame.shots for frame in frames])
    description = "/".join(describe(parts_of(masks), lines))
    sequence.definitions |= definitions_for(timing, protocol, description)
    with staged(path) as scratch:
        draft = scratch.with_suffix(".seq")  # pypulseq would add this to ".SEQ".
        older = protocol.is_older
        sequence.write(str(draft), remove_duplicates=False, check_timing=False, v141_compat=older)
        check_file(draft, protocol, timing, shots)
        draft.replace(scratch)
    return WrittenSequence(
        te=_milliseconds(timing.echo_times[0]),
        tr=_milliseconds(timing.tr),
        bandwidth=1 / (timing.reading.dwell * timing.reading.n_samples),
        duration=round(sequence.definitions["TotalDuration"], 6),
        n_readouts=protocol.noise_scans + len(shots) * n_each,
        readout=timing.reading.n_samples,
        echo_times=tuple(map(_milliseconds, timing.echo_times)),
        ti=_milliseconds(timing.inversion.ti) if timing.inversion else None,
        echo_spacing=_milliseconds(timing.echo_spacing) if timing.inversion else None,
    )


def _check_size(n_shots: int) -> None:
    if n_shots > MAX_SHOTS:
        raise RffastError(f"the scan has {n_shots:,} shots, over the limit of {MAX_SHOTS:,}")


def _milliseconds(ticks: int) -> float:
    return round(ticks * TICK * 1000, 6)


def definitions_for(timing: Timing, protocol: Protocol, description: str) -> dict[str, Any]:
    """What an interpreter finds under `[DEFINITIONS]`, in metres, seconds and degrees."""
    positions, thickness = slice_positions(timing, protocol), timing.excitation.thickness
    nx, ny, nz = (*timing.matrix, 1)[:3]
    pieces = (description[start : start + PIECE] for start in range(0, len(description), PIECE))
    train = {}
    if timing.inversion:
        train = {"TI": timing.inversion.ti * TICK, "EchoSpacing": timing.echo_spacing * TICK}
        train["TrainLength"] = timing.inversion.train_length
    return {
        "Name": f"rffast_{'mprage' if train else 'gre'}{len(timing.matrix)}d",
        "FOV": [*timing.fov, float(np.ptp(positions)) + thickness][:3],
        "Matrix": [nx, ny, nz],
        "kSpaceCenterSample": nx // 2,
        "kSpaceCenterLine": ny // 2,
        "kSpaceCenterPartition": nz // 2,
        "PhaseResolution": timing.fov[0] / nx / (timing.fov[1] / ny),
        "SlicePositions": positions.tolist(),
        "SliceThickness": thickness,
        "SliceGap": protocol.gap / 1000,
        "TE": [ticks * TICK for ticks in timing.echo_times],
        "TR": timing.tr * TICK,
        **train,
        "FlipAngle": float(protocol.flip_angle),
        # The colon keeps a piece that is all digits from being read as a number.
        **{f"{MASK_KEY}{index:04}": f":{piece}" for index, piece in enumerate(pieces)},
    }


def check_file(path: Path, protocol: Protocol, timing: Timing, shots: np.ndarray) -> None:
    """Raise unless the file keeps its limits and its timing, and visits exactly `shots`."""
    sequence = open_sequence(read_text(path), protocol)
    n_each = protocol.slices * len(timing.echo_times)
    fault = _misplaced(sequence, timing, np.repeat(shots, n_each, axis=0))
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
    echoes = np.arange(len(shots)) % len(timing.echo_times)
    if not (
        np.array_equal(labelled, shots) and np.array_equal(found.label("ECO")[imaging], echoes)
    ):
        return "its labels differ from the mask"
    n_axes = len(timing.matrix)
    for column, ends in (0, found.first), (timing.matrix[0] - 1, found.last):
        indices = np.column_stack([np.full(len(shots), column), shots])[:, :n_axes]
        offsets = ends[imaging, :n_axes] * timing.fov + np.array(timing.matrix) // 2
        if np.abs(offsets - indices).max() > MAX_POSITION_ERROR:
            return "its k-space positions differ from the mask"
    return None
