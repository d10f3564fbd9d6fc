"""One acceleration, simulated on a few planes of a pilot, beside its honest alternative.

That is to spend the same number of samples on the centre of k-space: a scan of lower resolution,
which needs no reconstruction at all. With coils there is a second: the scanner's regular lines.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mri_rffast.fourier import centred, frequencies
from mri_rffast.report.scores import Scores
from mri_rffast.sampling.density import DEFAULT_CENTRE
from mri_rffast.sampling.mask import Mask
from mri_rffast.sampling.standard import standard_mask
from mri_rffast.workflow.acquisition import Acquisition
from mri_rffast.workflow.coverage import sampled_lines
from mri_rffast.workflow.masks import centred_extent, masks_by_plane
from mri_rffast.workflow.plane_reconstruction import reconstruct_planes
from mri_rffast.workflow.planes import Index, count_coils
from mri_rffast.workflow.settings import ScanSettings
from mri_rffast.workflow.summary import Summary, summarise

# Rounding to whole lines moves their count by one or two. One of these steps makes up for that.
STEP_FACTORS = 1 + np.array([0, 1, -1, 2, -2, 4, -4, 8, -8, 16, -16, 32, -32]) / 200


@dataclass(frozen=True, eq=False, kw_only=True)
class Trial:
    """One simulated scan, and the scan of lower resolution that takes as long.

    Attributes:
        asked: The acceleration that the masks were designed for.
        acceleration: The pilot's readouts over those of a mask.
        masks: One, or one for each frame if frames are joined.
        acquisition, summary: Of the simulated scan.
        matrix, low_resolution_summary: Of the scan of lower resolution.
        image, low_resolution_image: The sweep's `pictured` plane, from each scan.
        regular: The scores of as many samples in regular lines, if there are coils.
        is_fitted: Whether the masks have a density that was fitted to the pilot.
    """

    asked: float
    acceleration: float
    masks: Sequence[Mask]
    acquisition: Acquisition
    summary: Summary
    scores: Scores
    image: np.ndarray
    matrix: tuple[int, int]
    low_resolution_summary: Summary
    low_resolution: Scores
    low_resolution_image: np.ndarray
    regular: Scores | None
    is_fitted: bool = False

    @property
    def error(self) -> float:
        return self.scores.error or 0.0

    @property
    def time_saved(self) -> float:
        """As a share of the pilot's time, if every readout takes as long."""
        return 1 - 1 / self.acceleration

    @property
    def is_outdone(self) -> bool:
        """Whether lower resolution has the smaller error."""
        return (self.low_resolution.error or 0.0) < self.error


def simulate(
    pilot: Acquisition,
    settings: ScanSettings,
    asked: float,
    masks: Sequence[Mask],
    region: np.ndarray,
    groups: Sequence[Sequence[Index]],
    pictured: Index,
    workers: int | None,
) -> Trial:
    """Both scans of the planes in `groups`. `region` is where the pilot has samples."""

    def run(acquisition: Acquisition, method: str) -> tuple[Summary, Scores, np.ndarray]:
        own = replace(acquisition, settings=replace(settings, method=method))
        planes = list(reconstruct_planes(own, groups, workers))
        summary = summarise(own, (plane.summary for plane in planes), seconds=0)
        assert summary.scores  # Every plane of a simulation has a source.
        return summary, summary.scores, next(p.image for p in planes if p.summary.index == pictured)

    acquisition = replace(pilot, mask_of=masks_by_plane(pilot.scan, masks).get)
    summary, scores, image = run(acquisition, settings.method)
    n_shots = count_shots(masks[0].array, settings.lines)
    central = central_mask(region, n_shots, settings.lines)
    low, low_scores, low_image = run(replace(pilot, mask_of=lambda index: central), "zero-filled")
    rows, columns = (int(lines.sum()) for lines in sampled_lines(central.array))
    regular = None
    if count_coils(pilot.scan) > 1:
        lines = regular_mask(region, masks[0].n_samples)
        regular = run(replace(pilot, mask_of=lambda index: lines), settings.method)[1]
    return Trial(
        asked=asked,
        acceleration=count_shots(region, settings.lines) / n_shots,
        masks=masks,
        acquisition=acquisition,
        summary=summary,
        scores=scores,
        image=image,
        matrix=(rows, columns),
        low_resolution_summary=low,
        low_resolution=low_scores,
        low_resolution_image=low_image,
        regular=regular,
    )


def count_shots(samples: np.ndarray, lines: bool) -> int:
    """The readouts that acquire `samples`, `(ny, nx)`. A scan's time is in proportion to them."""
    return int(np.count_nonzero(samples.any(axis=1) if lines else samples))


def regular_mask(region: np.ndarray, n_samples: int) -> Mask:
    """Evenly spaced lines within `region`, with as nearly `n_samples` as whole lines allow.

    Their centre is 24 lines, or half of all if that is fewer.
    """
    ny, n_rows = len(region), centred_extent(sampled_lines(region)[0])
    n_lines = max(round(n_rows * n_samples / region.sum()), 1)
    centre = min(DEFAULT_CENTRE, max(n_lines // 2, 1))
    step = (n_rows - centre) / max(n_lines - centre, 1)
    options = []
    for nearby in np.clip(step * STEP_FACTORS, 1, n_rows):
        rows = np.zeros((ny, 1), bool)
        rows[centred(ny, n_rows)] = standard_mask((n_rows, 1), "regular", nearby, centre=centre)
        options.append(region & rows)
    return Mask(min(options, key=lambda option: abs(option.sum() - n_samples)))


def central_mask(region: np.ndarray, n_shots: int, lines: bool) -> Mask:
    """The smallest central matrix within `region` that takes at least `n_shots`.

    With `lines` it keeps its readout whole, since a shorter one would save no time. Otherwise both
    sides shrink in proportion, as the two phase-encode axes of a 3D scan would.
    """
    # The quarter orders the offsets as a growing matrix gains them: 0, -1, 1, -2, ...
    ky, kx = (abs(k + 0.25) for k in frequencies(region.shape))
    rows, columns = sampled_lines(region)
    size = ky if lines else np.maximum(ky / ky[rows].max(), kx / kx[:, columns].max())
    sizes = np.sort(size[rows if lines else region], axis=None)
    return Mask(region & (size <= sizes[n_shots - 1]))
