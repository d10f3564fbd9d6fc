"""A whole scan, from its samples to its images."""

import base64
import time
import warnings
import zlib
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mri_rffast.atomic import StrPath
from mri_rffast.errors import RffastError, RffastWarning
from mri_rffast.io.raw.readouts.slice_geometry import crop_to_view
from mri_rffast.io.record import PREDICTED_ERROR
from mri_rffast.io.scan import Scan
from mri_rffast.recon.priors.foreign import one_at_a_time
from mri_rffast.report.wording import count
from mri_rffast.sampling.mask import Mask
from mri_rffast.threads import Progress, single_threaded_blas
from mri_rffast.workflow import planes
from mri_rffast.workflow.acquisition import Acquisition, plan_acquisition
from mri_rffast.workflow.gathering import Gathered
from mri_rffast.workflow.memory import affordable_workers
from mri_rffast.workflow.plane_reconstruction import reconstruct_planes
from mri_rffast.workflow.settings import ScanSettings
from mri_rffast.workflow.summary import Summary, summarise


@dataclass(frozen=True, eq=False)
class ScanResult:
    """What `reconstruct_scan` returns.

    Attributes:
        scan: The images, with the source's geometry, ready for `write_scan`. By default they are
            complex, unless the source is a real image or has several coils, which are combined.
        summary: Scores, predicted error, notes and warnings, for the whole and for each plane.
        error_map: If it was asked for, the predicted local root-mean-square error, with the
            geometry and units of `scan`. A plane whose error is unknown is NaN.

    Example:
        >>> import mri_rffast as rf
        >>> run = rf.reconstruct_scan(rf.head_scan(), acceleration=1)
        >>> run.scan.data.shape, run.summary.mode
        ((1, 256, 256), 'converted')
    """

    scan: Scan
    summary: Summary
    error_map: Scan | None = None
    # Internal: the coil maps on the encoded grid, with the sets along a first axis, "map".
    _maps: Scan | None = field(default=None, repr=False)


def reconstruct_scan(
    scan: Scan,
    *,
    acceleration: float | None = None,
    mask: Mask | Sequence[Mask] | np.ndarray | StrPath | None = None,
    lines: bool = False,
    method: str = "auto",
    seed: int = 0,
    add_phase: bool = False,
    add_noise: float = 0.0,
    workers: int | None = None,
    progress: Progress | None = None,
    denoise: bool = False,
    joint: bool | None = None,
    error_map: bool = False,
    prior: Callable[[np.ndarray, float], np.ndarray] | None = None,
    maps: ArrayLike | StrPath | None = None,
    magnitude: bool | None = None,
    keep_coils: bool = False,
) -> ScanResult:
    """Reconstruct every plane of `scan`, as `mri-rffast recon` does.

    Undersampled k-space is reconstructed as it was measured. An image or fully sampled k-space is
    the source of a simulated faster scan, whose result is scored against it.

    Args:
        acceleration: Of a simulated scan; 4 if neither this nor `mask` is given. At 1 the source
            is returned. Undersampled k-space is never thinned further by it.
        mask: A `Mask`, a boolean `(ny, nx)` array or a saved mask's path: the samples to
            simulate or, for undersampled k-space, those that were measured. A series may have one
            for each frame.
        lines: Simulate with whole rows of k-space, as a 2D sequence acquires them.
        method: `"auto"`, `"peel"` or `"zero-filled"`.
        seed: Of the mask, the reconstruction and any added phase and noise.
        add_phase: Give the source a smooth phase before a simulation.
        add_noise: Add complex Gaussian noise before a simulation, with this standard deviation
            as a share of the source's largest magnitude.
        workers: How many cores to use; by default all. The result does not depend on it.
        progress: Called with the number of planes done and the number in all.
        denoise: Return the noise-free image, as `reconstruct` does. At acceleration 1, that is all
            that is done. With `add_noise`, scores are against the source without it.
        joint: Reconstruct the frames and echoes of each slice together, as `reconstruct_series`
            does; a simulation then has a mask for each. By default they are joined if their
            measured samples differ.
        error_map: Also predict where the error lies, as `reconstruct` does.
        prior: A denoiser of your own, as `reconstruct` takes it. Planes never call it at once.
        maps: Coil sensitivities, `([slices,] [sets,] coils, ny, nx)`, or the path of such an array
            or of the output of BART's `ecalib`. Their first set is then the reference of the phase.
        magnitude: Whether to drop the phase. By default it is dropped where coils are combined;
            False combines them under one phase reference for all slices, echoes and frames.
        keep_coils: Return each coil's image, along a `"coil"` axis.

    Raises:
        RffastError: The settings are impossible, or the scan cannot be reconstructed.

    Warns:
        RffastWarning: Once for each line of `summary.warnings`.

    Example:
        >>> import mri_rffast as rf
        >>> run = rf.reconstruct_scan(rf.head_scan(), acceleration=3)
        >>> run.summary.mode, run.summary.scores.psnr > run.summary.zero_filled.psnr + 10
        ('simulated', True)
    """
    if not isinstance(scan, Scan):
        raise RffastError("give a Scan, such as read_scan returns; for arrays, use reconstruct")
    settings = ScanSettings(
        acceleration=acceleration,
        mask=mask,
        lines=lines,
        method=method,
        seed=seed,
        add_phase=add_phase,
        add_noise=add_noise,
        denoise=bool(denoise),
        joint=joint,
        error_map=bool(error_map),
        prior=None if prior is None else one_at_a_time(prior),
        maps=maps,
        magnitude=magnitude,
        keep_coils=bool(keep_coils),
    )
    result = run_acquisition(plan_acquisition(scan, settings), workers, progress)
    for line in result.summary.warnings:
        warnings.warn(line, RffastWarning, stacklevel=2)
    return without_oversampling(result)


def run_acquisition(
    acquisition: Acquisition,
    workers: int | None = None,
    progress: Progress | None = None,
) -> ScanResult:
    """Every plane, uncropped."""
    start, source, summaries = time.perf_counter(), acquisition.scan, []
    workers = affordable_workers(source, acquisition.settings, acquisition.is_joint, workers)
    alone = [[index] for index in planes.plane_indices(source)]
    groups = planes.series_of(source) if acquisition.is_joint else alone
    gathered, finished = (
        Gathered(acquisition),
        reconstruct_planes(acquisition, groups, workers, progress),
    )
    with single_threaded_blas(), closing(finished):
        for plane in finished:
            summaries.append(plane.summary)
            gathered.add(plane)
    summary = summarise(acquisition, summaries, time.perf_counter() - start)
    scan = replace(
        source,
        data=gathered.images,
        axes=summary.axes,
        domain="image",
        sampled=None,
        noise=None,
        notes=(),
        _calibration=None,
        settings=_record(acquisition, summary),
    )
    maps = _maps_scan(scan, gathered.maps) if acquisition.settings.keep_maps else None
    if (errors := gathered.errors) is None:
        return ScanResult(scan, summary, None, maps)
    summary = replace(summary, warnings=(*summary.warnings, *_unmapped_warnings(errors, summary)))
    record = {**scan.settings, "content": PREDICTED_ERROR}
    axes = tuple(name for name in scan.axes if name != "coil")
    return ScanResult(scan, summary, replace(scan, data=errors, axes=axes, settings=record), maps)


def _maps_scan(image: Scan, maps: Mapping[int, np.ndarray]) -> Scan:
    """The `maps` of each slice as one scan. Sets and slices that are lacking are zero."""
    if not maps:
        raise RffastError("there are no coil maps to save: the fully sampled centre is too small")
    sizes, fullest = planes.slice_axes(image), max(maps.values(), key=len)
    data = np.zeros((len(fullest), planes.count_slices(image), *fullest.shape[1:]), np.complex64)
    for number, sets in maps.items():
        data[: len(sets), number] = sets
    data = data.reshape(len(data), *sizes.values(), *data.shape[2:])
    return replace(image, data=data, axes=("map", *sizes, "coil", "y", "x"))


def _unmapped_warnings(errors: np.ndarray, summary: Summary) -> list[str]:
    unknown = [plane for plane in summary.planes if np.isnan(errors[plane.index]).all()]
    if not unknown:
        return []
    reason = unknown[0].estimate_note or "nothing was measured"
    return [
        f"the error map is NaN, or 0 in DICOM and PNG, in {len(unknown)} of "
        f"{count(len(summary.planes), 'plane')}: {reason}"
    ]


def without_oversampling(result: ScanResult) -> ScanResult:
    """`result`, cropped to the field of view that the scanner would show."""
    scan, summary = crop_to_view(result.scan), result.summary
    if scan.data.shape != summary.shape:
        encoded, shown = ("{}x{}".format(*planes.plane_shape(one)) for one in (result.scan, scan))
        note = f"the {encoded} planes are cropped to the field of view, {shown}, after any scoring"
        summary = replace(summary, shape=scan.data.shape, notes=(*summary.notes, note))
    errors = result.error_map and replace(crop_to_view(result.error_map), _image=scan)
    return ScanResult(scan, summary, errors, result._maps)


def _record(acquisition: Acquisition, summary: Summary) -> dict[str, Any]:
    """How the images were made. It names no file and holds nothing from the source's header."""
    record: dict[str, Any] = {"mode": summary.mode}
    if acquisition.scan.settings:
        record["source"] = dict(acquisition.scan.settings)
    if summary.mode == "converted":
        return record
    union, settings = np.zeros(summary.shape[-2:], bool), acquisition.settings
    for plane in summary.planes:
        if mask := acquisition.mask_of(plane.index):
            union |= mask.array
    bits = base64.b64encode(zlib.compress(np.packbits(union).tobytes())).decode()
    record |= {
        "method": settings.method,
        "seed": int(settings.seed),
        "acceleration": round(summary.acceleration, 4),
        "mask": {"shape": list(union.shape), "bits": bits},  # In row order, deflated, in base 64.
    }
    record |= {name: True for name in ("denoise", "joint") if getattr(summary, name)}
    record |= {name: True for name in ("prior", "maps") if getattr(settings, name) is not None}
    if summary.mode == "simulated":
        record |= {"add_phase": bool(settings.add_phase), "add_noise": float(settings.add_noise)}
    return record
