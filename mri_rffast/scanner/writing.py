"""A mask as a Pulseq sequence."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from numpy.typing import ArrayLike

from mri_rffast.atomic import StrPath, staged
from mri_rffast.errors import RffastError
from mri_rffast.sampling.mask import Mask, as_mask
from mri_rffast.sampling.mask_files.description import describe
from mri_rffast.sampling.orders import calibrating, ordered_shots
from mri_rffast.scanner.checking import check_file
from mri_rffast.scanner.definitions import definitions_for
from mri_rffast.scanner.events import TICK
from mri_rffast.scanner.gradient_echo import build
from mri_rffast.scanner.protocol import Protocol
from mri_rffast.scanner.timing import plan_timing

# Over five hours at a TR of 10 ms, and some gigabytes while pypulseq holds the blocks.
MAX_SHOTS = 2**21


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
    mask: Mask | ArrayLike,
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
    mask = as_mask(mask)
    return _write(mask, path, order, mask.lines if lines is None else lines, protocol)


def _write(
    mask: Mask, path: StrPath, order: str, lines: bool, protocol: Protocol
) -> WrittenSequence:
    if Path(path).suffix.lower() != ".seq":
        raise RffastError(f"{path}: the name of a sequence ends in .seq")
    shots = ordered_shots(mask.array, order, lines)
    timing = plan_timing(mask.shape, lines, protocol)
    if (count := (len(shots) + timing.n_dummies) * protocol.slices) > MAX_SHOTS:
        raise RffastError(f"the scan has {count:,} shots, over the limit of {MAX_SHOTS:,}")
    sequence = build(timing, protocol, shots, calibrating(shots, mask.shape, mask.centre, lines))
    description = describe((mask.array, mask.stages, mask.centre), lines)
    sequence.definitions |= definitions_for(timing, protocol, description)
    with staged(path) as scratch:
        draft = scratch.with_suffix(".seq")  # pypulseq would add this to ".SEQ".
        older = protocol.pulseq_version == "1.4.1"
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
