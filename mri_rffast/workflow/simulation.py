"""The fully sampled scan that a simulation starts from and is scored against."""

from dataclasses import dataclass, replace

import numpy as np

from mri_rffast.errors import RffastError
from mri_rffast.fourier import to_image, to_kspace
from mri_rffast.io.scan import Scan
from mri_rffast.recon.prepare.spikes import Spikes, find_spikes, spike_warning
from mri_rffast.recon.reconstruct import without_spikes
from mri_rffast.threads import Progress
from mri_rffast.workflow import planes
from mri_rffast.workflow.planes import Index, combine_coils
from mri_rffast.workflow.settings import ScanSettings
from mri_rffast.workflow.stages import counted

# Each term of the added phase reaches up to a quarter turn at the edge of the field of view, so
# that the sum wraps about once, as coil and shim phases do.
PHASE_TERM_RADIANS = np.pi / 2


@dataclass(frozen=True, eq=False)
class Simulation:
    """What is added to a source, and what is known of it as a whole.

    Attributes:
        phase: Unit complex numbers, `(ny, nx)`, that multiply every plane, or None.
        noise: The standard deviation of the noise added to each voxel of each coil.
        is_signed: Whether the source is a real image with negative values.
        peak: The largest magnitude of the reference.
        empty: The planes that are all zero.
        spikes: For each plane that has any: where, the values that replace them, and the warning.
    """

    source: Scan
    settings: ScanSettings
    phase: np.ndarray | None
    noise: float
    is_signed: bool
    peak: float
    empty: set[Index]
    spikes: dict[Index, tuple[tuple[np.ndarray, ...], np.ndarray, str]]

    def acquire(self, index: Index, stored: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The k-space that the unaccelerated scan would measure, and the `(ny, nx)` reference."""
        clean = to_image(stored) if self.source.domain == "kspace" else stored
        if index in self.spikes:
            (where, values, _), kspace = self.spikes[index], to_kspace(clean)
            kspace[where] = values
            clean = to_image(kspace)
        images = clean = clean if self.phase is None else clean * self.phase
        if self.noise:
            seed = np.random.SeedSequence(self.settings.seed, spawn_key=index)
            parts = np.random.default_rng(seed).normal(0, self.noise / 2**0.5, (2, *clean.shape))
            images = (clean + (parts[0] + 1j * parts[1])).astype(clean.dtype)
        return to_kspace(images), combine_coils(clean if self.settings.denoise else images)

    def in_source_terms(self, image: np.ndarray) -> np.ndarray:
        """A reconstructed plane without the added phase, and real if the source is."""
        if self.phase is not None and np.iscomplexobj(image):
            image = image * self.phase.conj()
        if not planes.is_real_image(self.source):
            return image
        return np.copysign(np.abs(image), image.real) if self.is_signed else np.abs(image)


def prepare_simulation(scan: Scan, settings: ScanSettings, progress: Progress | None) -> Simulation:
    """Check the source, and measure it one plane at a time."""
    spikes, peaks, is_signed, indices = {}, {}, False, planes.plane_indices(scan)
    for index in counted(indices, progress):
        stored = planes.read_plane(scan, index)
        if not np.isfinite(stored).all():
            raise RffastError(
                f"{planes.describe_plane(scan, index)} holds NaN or infinite values; "
                "replace them, with zeros for example"
            )
        images = to_image(stored) if scan.domain == "kspace" else stored
        if found := source_spikes(scan, stored):
            images, warning = _without_spikes(images, found)
            where = np.nonzero(np.broadcast_to(found.where, images.shape))
            spikes[index] = where, to_kspace(images)[where], warning
        peaks[index] = float(abs(combine_coils(images)).max())
        is_signed |= planes.is_real_image(scan) and images.ndim == 2 and images.real.min() < 0
    phase, peak = None, max(peaks.values())
    empty = {index for index in indices if not peaks[index]}
    if settings.add_phase:
        phase = smooth_phase(planes.plane_shape(scan), settings.seed).astype(stored.dtype)
    clean = Simulation(
        scan, settings, phase, settings.add_noise * peak, is_signed, peak, empty, spikes
    )
    if not clean.noise or settings.denoise:
        return clean
    references = (
        clean.acquire(index, planes.read_plane(scan, index))[1]
        for index in counted(indices, progress)
    )
    return replace(clean, peak=max(float(abs(one).max()) for one in references))


def source_spikes(scan: Scan, stored: np.ndarray) -> Spikes | None:
    """The spikes of a fully sampled plane, or None. Magnitudes cannot show them."""
    if planes.is_real_image(scan) or not np.isfinite(stored).all():
        return None
    kspace = stored if scan.domain == "kspace" else to_kspace(stored)
    return find_spikes(kspace.reshape(-1, *kspace.shape[-2:]))


def smooth_phase(shape: tuple[int, ...], seed: int) -> np.ndarray:
    """`exp(i p)` for a random polynomial `p` of the second degree, `(ny, nx)`."""
    y, x = np.meshgrid(*(np.linspace(-1, 1, side) for side in shape), indexing="ij")
    terms = np.stack([np.ones(shape), y, x, y * y, x * x, x * y])
    random = np.random.default_rng(seed)
    # No term is left near zero, so that every seed breaks the symmetry of k-space.
    weights = random.uniform(0.5, 1, len(terms)) * random.choice([-1, 1], len(terms))
    return np.exp(1j * PHASE_TERM_RADIANS * np.tensordot(weights, terms, axes=1))


def _without_spikes(images: np.ndarray, spikes: Spikes) -> tuple[np.ndarray, str]:
    """A plane's images with its spikes filled in, and a warning of how much that changed them."""
    despiked, scale = to_image(without_spikes(spikes)).reshape(images.shape), abs(images).max()
    change = np.linalg.norm((despiked - images) / scale) / np.linalg.norm(images / scale)
    outcome = f"filled in first, which changes the source by {change:.1%}; scores are against that"
    return despiked.astype(images.dtype), spike_warning(spikes.where, outcome)
