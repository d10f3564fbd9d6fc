"""Planes of a scan, reconstructed side by side on the cores, and scored."""

import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mri_rffast.cores import PLANE_THREADS, checked_workers
from mri_rffast.errors import RffastError, kind_of
from mri_rffast.recon.joint import Progress
from mri_rffast.recon.reconstruct import reconstruct_frames
from mri_rffast.recon.result import Reconstruction
from mri_rffast.recon.spikes import spike_warning
from mri_rffast.report.scores import norm, score
from mri_rffast.sampling.mask import Mask
from mri_rffast.workflow.acquisition import Acquisition
from mri_rffast.workflow.planes import (
    Index,
    combine_coils,
    describe_plane,
    is_finite,
    plane_indices,
    plane_shape,
    reference_scan,
    source_image,
    zero_fill,
)
from mri_rffast.workflow.settings import ScanSettings
from mri_rffast.workflow.simulation import source_spikes
from mri_rffast.workflow.summary import PlaneSummary


@dataclass(frozen=True, eq=False)
class Plane:
    """A finished plane: its image, `(ny, nx)`, as it is written, and what is known of it."""

    image: np.ndarray
    summary: PlaneSummary
    error_map: np.ndarray | None = None


def reconstruct_planes(
    acquisition: Acquisition,
    settings: ScanSettings,
    groups: Sequence[Sequence[Index]],
    keep: Callable[[Plane], object],
    workers: int | None = None,
    progress: Progress | None = None,
) -> list[PlaneSummary]:
    """The planes of each group together. `keep` gets each as it is done, on any thread."""
    scan, workers = acquisition.scan, checked_workers(workers)
    n_threads, n_planes = min(workers, len(groups)), sum(map(len, groups))
    n_done, lock = [0] * len(groups), threading.Lock()

    def advance(at: int, done: int) -> None:
        with lock:
            n_done[at] = done
            if progress:
                progress(sum(n_done), n_planes)

    def advance_within(at: int, done: int, total: int) -> None:
        advance(at, min(done, total - 1))  # The group's last step follows its scores.

    def work(at: int) -> list[PlaneSummary]:
        group = groups[at]
        try:
            if acquisition.mode == "converted":
                planes = [_convert(acquisition, index) for index in group]
            else:
                inner = partial(advance_within, at) if len(group) > 1 else None
                planes = _reconstruct(acquisition, group, settings, workers // n_threads, inner)
        except RffastError as error:
            if len(plane_indices(scan)) == 1:
                raise
            raise RffastError(f"{describe_plane(scan, group[0])}: {error}") from error
        for plane in planes:
            keep(plane)
        return [plane.summary for plane in planes]

    advance(0, 0)
    summaries: list[PlaneSummary] = []
    pool = ThreadPoolExecutor(n_threads, PLANE_THREADS)
    try:
        for at, done in enumerate(pool.map(work, range(len(groups)))):
            summaries += done
            advance(at, len(done))
    finally:
        # Ctrl-C does not wait for the planes in hand, which on a first run are still compiling.
        is_stopped = isinstance(sys.exception(), KeyboardInterrupt | SystemExit)
        pool.shutdown(wait=not is_stopped, cancel_futures=True)
    return sorted(summaries, key=lambda summary: summary.index)


def _convert(acquisition: Acquisition, index: Index) -> Plane:
    scan, mask = acquisition.scan, acquisition.mask_of(index)
    if scan.domain == "kspace" and not is_finite(scan, index):
        raise RffastError("some measured samples are NaN or infinite")
    spikes = source_spikes(scan, index)
    outcome = "the scan is converted as it is, so the image may be striped"
    summary = PlaneSummary(
        warnings=() if spikes is None else (spike_warning(spikes.where, outcome),),
        index=index,
        sampled_share=1 / mask.acceleration if mask else 0.0,
        estimate_note="the source is returned as it is",
    )
    error_map = None if mask is None else np.zeros(mask.shape, np.float32)
    return Plane(combine_coils(source_image(scan, index)), summary, error_map)


def _reconstruct(
    acquisition: Acquisition,
    group: Sequence[Index],
    settings: ScanSettings,
    workers: int,
    progress: Progress | None,
) -> list[Plane]:
    """The planes of `group` together. Any that has no sample is left empty."""
    scan, simulation = acquisition.scan, acquisition.simulation
    masks = {index: mask for index in group if (mask := acquisition.mask_of(index))}
    notes = ("no sample was measured; it is left empty",)
    empty = [PlaneSummary(index=index, notes=notes) for index in group if index not in masks]
    planes = [Plane(np.zeros(plane_shape(scan)), summary) for summary in empty]
    if not masks:
        return planes
    kspace, references = zip(*map(acquisition.plane, masks), strict=True)
    frames = np.stack(kspace) if len(kspace) > 1 else kspace[0]
    frames = frames.reshape(len(masks), -1, *plane_shape(scan))
    del kspace
    results = reconstruct_frames(
        frames,
        list(masks.values()),
        settings.method,
        # Added noise is white, so the coils' measured noise no longer describes the data.
        noise=None if simulation and simulation.noise else scan.noise,
        reference=reference_scan(scan, next(iter(masks))),
        may_have_spikes=simulation is None,
        seed=settings.seed,
        workers=workers,
        denoise=settings.denoise,
        error_map=settings.error_map,
        progress=progress,
    )
    for (index, mask), own, reference, result in zip(
        masks.items(), frames, references, results, strict=True
    ):
        planes.append(_finish(acquisition, settings, index, mask, own, reference, result))
    return planes


def _finish(
    acquisition: Acquisition,
    settings: ScanSettings,
    index: Index,
    mask: Mask,
    kspace: np.ndarray,
    reference: np.ndarray | None,
    result: Reconstruction,
) -> Plane:
    """A plane as it is written, and its summary, scored if there is a `reference`."""
    simulation, has_echo = acquisition.simulation, acquisition.scan.domain == "kspace"
    image = np.abs(result.image) if "coil" in acquisition.scan.axes else result.image
    summary = PlaneSummary(
        index=index,
        sampled_share=mask.n_samples / mask.array.size,
        norm=norm(image if reference is None else reference),
        estimated_error=result.estimated_error,
        estimate_note=result.estimate_note,
        noise_level=result.noise_level,
        exact=bool(result.exact),
        notes=tuple(note for note in result.notes if has_echo or kind_of(note) != "off-centre"),
        warnings=(*(simulation.warnings_of(index) if simulation else ()), *result.warnings),
    )
    finished = acquisition.finish(image)
    if simulation is None or reference is None:
        return Plane(finished, summary, result.error_map)
    plain = zero_fill(kspace if "coil" in acquisition.scan.axes else kspace[0], mask)
    # A scan that was made complex is scored as one, since that is the error that is predicted.
    if not settings.alters_source:
        image, plain, reference = finished, acquisition.finish(plain), acquisition.finish(reference)
    scores, zero_filled = (score(one, reference, simulation.peak) for one in (image, plain))
    summary = replace(summary, scores=scores, zero_filled=zero_filled)
    return Plane(finished, summary, result.error_map)
