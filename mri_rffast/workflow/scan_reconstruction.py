"""A whole scan, from its samples to its images."""

import base64
import time
import warnings
import zlib
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mri_rffast.atomic import StrPath
from mri_rffast.errors import RffastError, RffastWarning
from mri_rffast.io.raw.readouts.slice_geometry import crop_to_view
from mri_rffast.io.record import PREDICTED_ERROR
from mri_rffast.io.scan import Scan
from mri_rffast.report.wording import count
from mri_rffast.sampling.mask import Mask
from mri_rffast.threads import Progress
from mri_rffast.workflow import planes
from mri_rffast.workflow.acquisition import Acquisition, plan_acquisition
from mri_rffast.workflow.plane_reconstruction import reconstruct_planes
from mri_rffast.workflow.settings import ScanSettings
from mri_rffast.workflow.summary import Summary, summarise


@dataclass(frozen=True, eq=False)
class ScanResult:
    """What `reconstruct_scan` returns.

    Attributes:
        scan: The images, with the source's geometry, ready for `write_scan`. They are complex,
            unless the source is a real image or has several coils, which are combined.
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
    )
    result = run_acquisition(plan_acquisition(scan, settings), workers, progress)
    for line in result.summary.warnings:
        warnings.warn(line, RffastWarning, stacklevel=2)
    return without_oversampling(result)


def run_acquisition(
    acquisition: Acquisition,
    workers: int | None = None,
    progress: Progress | None = None,
    magnitude: bool = False,
) -> ScanResult:
    """Every plane, uncropped. With `magnitude`, each loses its phase once it is scored."""
    start, source, summaries = time.perf_counter(), acquisition.scan, []
    images = _allocate(acquisition, magnitude)
    real_type = np.finfo(planes.working_type(source)).dtype
    errors = np.full(images.shape, np.nan, real_type) if acquisition.settings.error_map else None
    alone = [[index] for index in planes.plane_indices(source)]
    groups = planes.series_of(source) if acquisition.is_joint else alone
    with closing(reconstruct_planes(acquisition, groups, workers, progress)) as finished:
        for plane in finished:
            summaries.append(plane.summary)
            if errors is not None and plane.error_map is not None:
                errors[plane.summary.index] = plane.error_map
            if images is not source.data:
                images[plane.summary.index] = np.abs(plane.image) if magnitude else plane.image
    summary = summarise(acquisition, summaries, time.perf_counter() - start)
    scan = replace(
        source,
        data=images,
        axes=summary.axes,
        domain="image",
        sampled=None,
        noise=None,
        notes=(),
        settings=_record(acquisition, summary),
    )
    if errors is None:
        return ScanResult(scan, summary)
    summary = replace(summary, warnings=(*summary.warnings, *_unmapped_warnings(errors, summary)))
    record = {**scan.settings, "content": PREDICTED_ERROR}
    return ScanResult(scan, summary, replace(scan, data=errors, settings=record))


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
        encoded, shown = (
            "x".join(map(str, one.shape[-2:])) for one in (result.scan.data, scan.data)
        )
        note = f"the {encoded} planes are cropped to the field of view, {shown}, after any scoring"
        summary = replace(summary, shape=scan.data.shape, notes=(*summary.notes, note))
    errors = result.error_map and replace(crop_to_view(result.error_map), _image=scan)
    return ScanResult(scan, summary, errors)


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
    if summary.mode == "simulated":
        record |= {"add_phase": bool(settings.add_phase), "add_noise": float(settings.add_noise)}
    return record


def _allocate(acquisition: Acquisition, magnitude: bool) -> np.ndarray:
    scan = acquisition.scan
    is_as_read = scan.domain == "image" and "coil" not in scan.axes and not magnitude
    if acquisition.mode == "converted" and is_as_read:
        return scan.data
    dtype, is_real = planes.working_type(scan), magnitude or not planes.gives_phase(scan)
    shape = planes.stack_shape(scan) + planes.plane_shape(scan)
    return np.zeros(shape, np.finfo(dtype).dtype if is_real else dtype)
