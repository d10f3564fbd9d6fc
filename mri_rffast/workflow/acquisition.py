"""What there is to reconstruct: the samples that were measured, or a simulated faster scan."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from mri_rffast.errors import Note, RffastError, kind_of
from mri_rffast.io.scan import Scan
from mri_rffast.kspace import guessed_mask_note, is_partial_fourier
from mri_rffast.sampling.mask import Mask
from mri_rffast.threads import Progress
from mri_rffast.workflow import planes
from mri_rffast.workflow.coil_maps import CoilMaps, load_maps
from mri_rffast.workflow.coverage import Coverage, shared_mask, survey
from mri_rffast.workflow.masks import agree, design_within, given_masks, masks_by_plane, restrict
from mri_rffast.workflow.planes import Index, read_plane
from mri_rffast.workflow.settings import ScanSettings
from mri_rffast.workflow.simulation import Simulation, prepare_simulation
from mri_rffast.workflow.stages import counted

Mode = Literal["measured", "simulated", "converted"]

# Where k-space is empty at more than this share of a mask or a grid, that is said and heeded.
NOTABLE_SHARE = 0.05

NO_FRAMES = "there is no axis of time or echoes to join; name one in a bare array with --axes"
JOINED = "the frames have different samples, so they are joined; --no-joint keeps them apart"
MAY_BE_FRAMES = (
    "the planes have different samples; if they are frames, say so in --axes to join them"
)


@dataclass(frozen=True, eq=False)
class Acquisition:
    """How the planes of a scan are sampled, and how they are to be reconstructed.

    Attributes:
        mask_of: A plane's mask, or None if it has no sample.
        simulation: Where the planes are made from a fully sampled source.
        is_joint: Whether the frames of each slice are reconstructed together.
    """

    scan: Scan
    settings: ScanSettings
    mode: Mode
    mask_of: Callable[[Index], Mask | None]
    simulation: Simulation | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    is_joint: bool = False
    maps: CoilMaps | None = None
    coverage: Coverage | None = None

    def maps_of(self, index: Index) -> np.ndarray | None:
        """The user's coil maps for a plane, `(sets, coils, ny, nx)`, if there are any."""
        return self.maps.of(self.scan, index) if self.maps else None

    def plane(self, index: Index) -> tuple[np.ndarray, np.ndarray | None]:
        """A plane's k-space, `([coils,] ny, nx)`, and any reference, `(ny, nx)` and unfinished."""
        return self.acquire(index, read_plane(self.scan, index))

    def acquire(self, index: Index, stored: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """`plane`, from what the file holds of it."""
        if self.simulation is None:
            return stored, None
        kspace, reference = self.simulation.acquire(index, stored)
        return kspace, reference if self.mode == "simulated" else None

    def finish(self, image: np.ndarray) -> np.ndarray:
        """A reconstructed plane as it is shown and written."""
        return self.simulation.in_source_terms(image) if self.simulation else image


def plan_acquisition(
    scan: Scan, settings: ScanSettings, progress: Progress | None = None
) -> Acquisition:
    """Reconstruct what was measured if k-space is undersampled; otherwise simulate or convert.

    `progress` hears of each pass over the planes.
    """
    if (settings.maps is not None or settings.keep_maps) and planes.count_coils(scan) == 1:
        raise RffastError("the scan has one coil, and so no coil maps; --axes can name a coil axis")
    maps = None if settings.maps is None else load_maps(settings.maps, scan, progress)
    coverage = survey(scan, progress) if scan.domain == "kspace" else None
    found = replace(_choose_mode(scan, settings, coverage, progress), coverage=coverage)
    notes, warnings = (maps.notes, maps.warnings) if maps else ((), ())
    return replace(found, maps=maps, notes=found.notes + notes, warnings=found.warnings + warnings)


def _choose_mode(
    scan: Scan, settings: ScanSettings, coverage: Coverage | None, progress: Progress | None
) -> Acquisition:
    if coverage and not coverage.share:
        raise RffastError("the k-space holds no sample: every value is zero")
    masks, notes = given_masks(scan, settings, coverage)
    if coverage and _is_undersampled(scan, settings, coverage, masks, progress):
        found = _measured(scan, settings, coverage, masks)
    elif settings.acceleration != 1 or settings.alters_source:
        found = _simulated(scan, settings, coverage, masks, progress)
    else:
        full = Mask(coverage.union if coverage else np.ones(planes.plane_shape(scan), bool))
        found = Acquisition(scan, settings, "converted", lambda index: full)
        if not settings.denoise:
            return found
        found = replace(
            found, mode="measured", simulation=prepare_simulation(scan, settings, progress)
        )
    is_joint, joining = _joining(found)
    said = filter(None, [*notes, *found.notes, joining, *_denoising_notes(found)])
    return replace(found, is_joint=is_joint, notes=tuple(said))


def _is_undersampled(
    scan: Scan,
    settings: ScanSettings,
    coverage: Coverage,
    masks: Sequence[Mask],
    progress: Progress | None,
) -> bool:
    if coverage.has_gaps:
        return True
    if not masks:
        return is_partial_fourier(coverage.union) and not settings.asks_to_simulate
    if not any((coverage.union & ~mask.array).any() for mask in masks):
        return True
    # NaN may stand for the samples that were skipped.
    indices = counted(planes.plane_indices(scan), progress)
    return not all(np.isfinite(read_plane(scan, index)).all() for index in indices)


def _measured(
    scan: Scan, settings: ScanSettings, coverage: Coverage, masks: Sequence[Mask]
) -> Acquisition:
    given, notes = masks_by_plane(scan, masks), []
    if settings.asks_to_simulate:
        notes.append(
            "the k-space is undersampled already, so nothing is simulated: "
            "--accel, --lines, --add-phase and --add-noise have no effect"
        )
    elif not masks and not coverage.has_gaps:
        notes.append("the k-space is partial Fourier; give --accel to simulate a faster scan")
    if not masks and scan.sampled is None:
        notes.append(guessed_mask_note(coverage.share))
    beyond = (i for i, mask in given.items() if coverage.samples(i)[~mask.array].any())
    if any(np.nan_to_num(read_plane(scan, i)[..., ~given[i].array]).any() for i in beyond):
        notes.append("the k-space holds samples outside the mask, which are left out")

    def mask_of(index: Index) -> Mask | None:
        mask, sampled = given.get(index), coverage.samples(index)
        if mask and (scan.sampled is None or sampled[mask.array].all()):
            return mask
        return shared_mask(sampled & mask.array if mask else sampled)

    warnings = _mismatch_warnings(scan, coverage, masks) if masks else ()
    return Acquisition(scan, settings, "measured", mask_of, None, tuple(notes), warnings)


def _mismatch_warnings(scan: Scan, coverage: Coverage, masks: Sequence[Mask]) -> tuple[str, ...]:
    """Of samples that the masks have and the planes lack. Empty planes do not count."""
    pairs = ((mask, coverage.samples(i)) for i, mask in masks_by_plane(scan, masks).items())
    # A file that names its samples may share those of one mask out among its planes.
    is_shared = len(masks) == 1 and scan.sampled is not None
    compared = [(masks[0], coverage.union)] if is_shared else pairs
    absent = np.mean([1 - found[mask.array].mean() for mask, found in compared if found.any()])
    if absent == 1:
        raise RffastError("the k-space holds none of the mask's samples; give its own mask")
    fate = "count as measured zeros" if scan.sampled is None else "are left out"
    text = f"the k-space is empty at {absent:.0%} of the mask's samples, which {fate}"
    is_notable = absent > NOTABLE_SHARE
    return (f"{text}; is this the mask that it was acquired with?",) if is_notable else ()


def _simulated(
    scan: Scan,
    settings: ScanSettings,
    coverage: Coverage | None,
    masks: Sequence[Mask],
    progress: Progress | None,
) -> Acquisition:
    is_padded = coverage is not None and coverage.share < 1 - NOTABLE_SHARE
    region = coverage.union if coverage and is_padded else np.ones(planes.plane_shape(scan), bool)
    n_frames = len(planes.series_of(scan)[0]) if settings.joint else 1
    masks = masks or design_within(region, settings, n_frames, planes.count_coils(scan))
    masks = [restrict(mask, region) for mask in masks]
    notes: list[str] = []
    if is_padded:
        text = (
            f"the source holds {region.mean():.1%} of its k-space grid; the simulated scan stays "
            f"within that, and is {region.sum() / masks[0].n_samples:.2f}x faster than the source"
        )
        notes.append(Note(text, "padded"))
    if planes.is_real_image(scan):
        notes.append(
            "this is a simulation on a magnitude image with added phase and noise, "
            "which is fairer but may still be optimistic"
            if settings.add_phase and settings.add_noise
            else "this is a simulation on a magnitude image, so its scores are optimistic; "
            "--add-phase with --add-noise 0.02 is fairer"
        )
    mask_of, simulation = (
        masks_by_plane(scan, masks).get,
        prepare_simulation(scan, settings, progress),
    )
    return Acquisition(scan, settings, "simulated", mask_of, simulation, tuple(notes))


def _joining(acquisition: Acquisition) -> tuple[bool, str | None]:
    """Whether frames are joined, and any note. By default they are if their samples differ."""
    series, settings = planes.series_of(acquisition.scan), acquisition.settings

    def differ(frames: Sequence[Index]) -> bool:
        masks = filter(None, map(acquisition.mask_of, frames))
        first = next(masks, None)
        return first is not None and not all(agree(mask.array, first.array) for mask in masks)

    if settings.joint and len(series[0]) == 1:
        return False, NO_FRAMES
    if settings.joint and settings.method != "auto":
        return False, f"method {settings.method} takes one frame at a time; only auto joins them"
    if settings.joint is not None or settings.method != "auto":
        return bool(settings.joint), None
    if len(series[0]) > 1:
        return (True, JOINED) if any(map(differ, series)) else (False, None)
    is_guessed = "axes" in map(kind_of, acquisition.scan.notes)
    return False, MAY_BE_FRAMES if is_guessed and differ([index for (index,) in series]) else None


def _denoising_notes(acquisition: Acquisition) -> Iterator[str]:
    settings, is_simulated = acquisition.settings, acquisition.mode == "simulated"
    if settings.denoise and is_simulated and settings.add_noise:
        yield "the scores are against the source without the added noise"
    elif settings.denoise and is_simulated:
        yield (
            "the scores are against the source, which has noise of its own, so they understate "
            "what denoising gains; the predicted error is against the noise-free image"
        )
    if settings.denoise and planes.is_real_image(acquisition.scan):
        yield (
            "a magnitude image's own noise is Rician: denoising smooths it, but leaves its bias, "
            "which brightens the dark parts"
        )
