"""Planes of a scan, reconstructed side by side on the cores, and scored."""

import sys
import threading
from collections import deque
from collections.abc import Generator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from itertools import islice
from math import prod

import numpy as np

from mri_rffast.errors import RffastError, kind_of
from mri_rffast.fourier import to_image, to_kspace
from mri_rffast.recon.prepare.spikes import spike_warning
from mri_rffast.recon.reconstruct import reconstruct_frames
from mri_rffast.recon.result import Reconstruction
from mri_rffast.report.scores import norm, score
from mri_rffast.sampling.mask import Mask
from mri_rffast.threads import PLANE_THREADS, Progress, checked_workers
from mri_rffast.workflow import planes
from mri_rffast.workflow.acquisition import Acquisition
from mri_rffast.workflow.planes import Index
from mri_rffast.workflow.simulation import source_spikes
from mri_rffast.workflow.summary import PlaneSummary

# So many groups are in hand for each thread, so that none waits for a slower one or for the disk.
READ_AHEAD = 2
# A plane with more samples than this takes two threads, which halves the memory in use.
LARGE_PLANE = 2_500_000


@dataclass(frozen=True, eq=False)
class Plane:
    """A finished plane: its image, `(ny, nx)`, and what is known of it.

    With coils the image is a magnitude, and `coil_images` and `maps` are there only if needed.
    """

    image: np.ndarray
    summary: PlaneSummary
    error_map: np.ndarray | None = None
    coil_images: np.ndarray | None = None
    maps: np.ndarray | None = None


def reconstruct_planes(
    acquisition: Acquisition,
    groups: Sequence[Sequence[Index]],
    workers: int | None = None,
    progress: Progress | None = None,
) -> Generator[Plane, None, None]:
    """The planes of each group together, in order. Groups are read as they are needed."""
    scan, workers = acquisition.scan, checked_workers(workers)
    n_samples = planes.count_coils(scan) * prod(planes.plane_shape(scan))
    n_threads = min(max(workers // (2 if n_samples > LARGE_PLANE else 1), 1), len(groups))
    n_planes = sum(map(len, groups))
    unread = ({index: planes.read_plane(scan, index) for index in group} for group in groups)
    n_done: dict[Index, int] = {}  # Of each group, by its first plane.
    lock = threading.Lock()

    def advance(first: Index, done: int) -> None:
        with lock:
            n_done[first] = done
            if progress:
                progress(sum(n_done.values()), n_planes)

    def work(stored: dict[Index, np.ndarray]) -> tuple[Index, list[Plane]]:
        first = next(iter(stored))

        def advance_within(done: int, total: int) -> None:
            if total > 1:
                advance(first, min(done, total - 1))  # The last step follows the scores.

        try:
            if acquisition.mode == "converted":
                return first, [_convert(acquisition, *item) for item in stored.items()]
            return first, _reconstruct(acquisition, stored, workers // n_threads, advance_within)
        except RffastError as error:
            if len(planes.plane_indices(scan)) == 1:
                raise
            raise RffastError(f"{planes.describe_plane(scan, first)}: {error}") from error

    advance((), 0)
    pool = ThreadPoolExecutor(n_threads, PLANE_THREADS)
    try:
        started = (pool.submit(work, stored) for stored in unread)
        in_hand = deque(islice(started, READ_AHEAD * n_threads))
        while in_hand:
            first, done = in_hand.popleft().result()
            yield from done
            advance(first, len(done))
            in_hand.extend(islice(started, 1))
    finally:
        # Ctrl-C does not wait for the planes in hand, which on a first run are still compiling.
        pool.shutdown(wait=isinstance(sys.exception(), Exception | None), cancel_futures=True)


def _convert(acquisition: Acquisition, index: Index, stored: np.ndarray) -> Plane:
    scan, mask = acquisition.scan, acquisition.mask_of(index)
    if scan.domain == "kspace" and not np.isfinite(stored).all():
        raise RffastError("some measured samples are NaN or infinite")
    spikes = source_spikes(scan, stored)
    outcome = "the scan is converted as it is, so the image may be striped"
    summary = PlaneSummary(
        warnings=() if spikes is None else (spike_warning(spikes.where, outcome),),
        index=index,
        sampled_share=1 / mask.acceleration if mask else 0.0,
        estimate_note="the source is returned as it is",
    )
    images, maps = to_image(stored) if scan.domain == "kspace" else stored, None
    if acquisition.settings.keep_maps and mask:
        kspace, given = to_kspace(images)[None], acquisition.maps_of(index)
        (result,) = reconstruct_frames(kspace, [mask], maps=given, with_maps=True, workers=1)
        maps = result.maps
    error_map = np.zeros(planes.plane_shape(scan), np.float32)
    return Plane(
        planes.combine_coils(images), summary, error_map, _if_needed(acquisition, images), maps
    )


def _reconstruct(
    acquisition: Acquisition, stored: dict[Index, np.ndarray], workers: int, progress: Progress
) -> list[Plane]:
    """The `stored` planes together, which are used up. Any that has no sample is left empty."""
    scan, settings, simulation = acquisition.scan, acquisition.settings, acquisition.simulation
    masks = {index: mask for index in stored if (mask := acquisition.mask_of(index))}
    notes = ("no sample was measured; it is left empty",)
    empty = [PlaneSummary(index=index, notes=notes) for index in stored if index not in masks]
    done = [Plane(np.zeros(planes.plane_shape(scan)), summary) for summary in empty]
    if not masks:
        return done
    kspace, references = zip(*(acquisition.acquire(i, stored.pop(i)) for i in masks), strict=True)
    frames = np.stack(kspace) if len(kspace) > 1 else kspace[0][None]
    del kspace
    results = reconstruct_frames(
        frames.reshape(len(masks), -1, *frames.shape[-2:]),
        list(masks.values()),
        settings.method,
        # Added noise is white, so the coils' measured noise no longer describes the data.
        noise=None if simulation and simulation.noise else scan.noise,
        reference=planes.reference_scan(scan, next(iter(masks))),
        maps=acquisition.maps_of(next(iter(masks))),
        with_maps=settings.keep_maps,
        prior=settings.prior,
        may_have_spikes=simulation is None,
        seed=settings.seed,
        workers=workers,
        denoise=settings.denoise,
        error_map=settings.error_map,
        progress=progress,
    )
    each = zip(masks.items(), frames, references, results, strict=True)
    return done + [_finish(acquisition, i, mask, k, ref, one) for (i, mask), k, ref, one in each]


def _finish(
    acquisition: Acquisition,
    index: Index,
    mask: Mask,
    kspace: np.ndarray,
    reference: np.ndarray | None,
    result: Reconstruction,
) -> Plane:
    """A plane as it is written, and its summary, scored if there is a `reference`."""
    simulation, has_echo = acquisition.simulation, acquisition.scan.domain == "kspace"
    image = np.abs(result.image) if kspace.ndim == 3 else result.image
    spikes = simulation.spikes.get(index) if simulation else None
    summary = PlaneSummary(
        index=index,
        sampled_share=mask.n_samples / mask.array.size,
        norm=norm(image if reference is None else reference),
        estimated_error=result.estimated_error,
        estimate_note=result.estimate_note,
        noise_level=result.noise_level,
        exact=bool(result.exact),
        notes=tuple(note for note in result.notes if has_echo or kind_of(note) != "off-centre"),
        warnings=(spikes[-1], *result.warnings) if spikes else result.warnings,
    )
    if simulation and reference is not None:
        images = [image, planes.zero_fill(kspace, mask), reference]
        # A scan that was made complex is scored as one, since that is the error that is predicted.
        if not acquisition.settings.alters_source:
            images = [acquisition.finish(one) for one in images]
        scores, zero_filled = (score(one, images[-1], simulation.peak) for one in images[:-1])
        summary = replace(summary, scores=scores, zero_filled=zero_filled)
    coil_images = _if_needed(acquisition, np.asarray(result.coil_images))
    return Plane(acquisition.finish(image), summary, result.error_map, coil_images, result.maps)


def _if_needed(acquisition: Acquisition, coil_images: np.ndarray) -> np.ndarray | None:
    scan, settings = acquisition.scan, acquisition.settings
    is_needed = settings.keep_coils or settings.keep_maps or settings.keeps_phase(scan)
    return acquisition.finish(coil_images) if is_needed and "coil" in scan.axes else None
