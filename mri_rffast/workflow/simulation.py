"""The fully sampled scan that a simulation starts from and is scored against."""

from dataclasses import dataclass, replace

import numpy as np

from mri_rffast.errors import RffastError
from mri_rffast.fourier import to_image
from mri_rffast.io.scan import Scan
from mri_rffast.recon.frame import Options
from mri_rffast.recon.inputs import relative_rounding
from mri_rffast.recon.reconstruct import fill_spikes
from mri_rffast.recon.spikes import Spikes, find_spikes, spike_warning
from mri_rffast.workflow.planes import (
    Index,
    combine_coils,
    describe_plane,
    is_finite,
    is_real_image,
    plane_indices,
    source_image,
    source_kspace,
    working_type,
)
from mri_rffast.workflow.settings import ScanSettings

# Each term of the added phase reaches up to a quarter turn at the edge of the field of view, so
# that the sum wraps about once, as coil and shim phases do.
PHASE_TERM_RADIANS = np.pi / 2


@dataclass(frozen=True, eq=False)
class Simulation:
    """What is added to a source, and what is known of it as a whole.

    Attributes:
        phase: Unit complex numbers, `(ny, nx)`, that multiply every plane, or None.
        noise: The standard deviation of the noise added to each voxel of each coil.
        seed: Of the noise.
        signed: Whether the source is a real image with negative values.
        peak: The largest magnitude of the reference.
        is_scored_clean: Whether the reference lacks the added noise.
        despiked: For each plane that has spikes, its images without them, and the warning.
    """

    phase: np.ndarray | None
    noise: float
    seed: int
    signed: bool
    peak: float
    is_scored_clean: bool
    despiked: dict[Index, tuple[np.ndarray, str]]

    def warnings_of(self, index: Index) -> list[str]:
        return [self.despiked[index][1]] if index in self.despiked else []


def prepare_simulation(scan: Scan, settings: ScanSettings) -> Simulation:
    """Check the source, and measure it one plane at a time."""
    indices = plane_indices(scan)
    despiked, peak = {}, 0.0
    for index in indices:
        _check_finite(scan, index)
        images = source_image(scan, index)
        if spikes := source_spikes(scan, index):
            despiked[index] = _without_spikes(images, spikes)
            images = despiked[index][0]
        peak = max(peak, _peak(images))
    signed = is_real_image(scan) and "coil" not in scan.axes and bool(scan.data.min() < 0)
    phase = None
    if settings.add_phase:
        phase = smooth_phase(scan.data.shape[-2:], settings.seed).astype(working_type(scan))
    noise = settings.add_noise * peak
    simulation = Simulation(phase, noise, settings.seed, signed, peak, settings.denoise, despiked)
    if not noise or settings.denoise:
        return simulation
    peak = max(_peak(full_image(scan, index, simulation)) for index in indices)
    return replace(simulation, peak=peak)


def full_image(scan: Scan, index: Index, simulation: Simulation) -> np.ndarray:
    """One plane as the unaccelerated scan would see it: complex, `([coils,] ny, nx)`."""
    despiked = simulation.despiked.get(index)
    image = despiked[0].copy() if despiked else source_image(scan, index)
    if simulation.phase is not None:
        image *= simulation.phase
    if simulation.noise:
        random = np.random.default_rng(np.random.SeedSequence(simulation.seed, spawn_key=index))
        real, imaginary = random.normal(0, simulation.noise / np.sqrt(2), (2, *image.shape))
        image += real + 1j * imaginary
    return image


def source_spikes(scan: Scan, index: Index) -> Spikes | None:
    """The spikes of a fully sampled plane, or None. Magnitudes cannot show them."""
    if is_real_image(scan) or not is_finite(scan, index):
        return None
    kspace = source_kspace(scan, index)
    return find_spikes(kspace.reshape(-1, *kspace.shape[-2:]))


def in_source_terms(image: np.ndarray, scan: Scan, simulation: Simulation) -> np.ndarray:
    """A reconstructed `(ny, nx)` plane without the added phase, and real if the source is."""
    if simulation.phase is not None and np.iscomplexobj(image):
        image = image * simulation.phase.conj()
    if not is_real_image(scan):
        return image
    return np.copysign(np.abs(image), image.real) if simulation.signed else np.abs(image)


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
    scale = abs(spikes.cleaned).max()
    samples = spikes.cleaned / scale
    options = Options(rounding=relative_rounding(samples))
    filled = fill_spikes(replace(spikes, cleaned=samples), np.any(samples, axis=0), options)
    despiked = to_image(filled).reshape(images.shape)
    change = np.linalg.norm(despiked - images / scale) / np.linalg.norm(images / scale)
    outcome = f"filled in first, which changes the source by {change:.1%}; scores are against that"
    return (despiked * scale).astype(images.dtype), spike_warning(spikes.where, outcome)


def _check_finite(scan: Scan, index: Index) -> None:
    if not is_finite(scan, index):
        raise RffastError(
            f"{describe_plane(scan, index)} holds NaN or infinite values; "
            "replace them, with zeros for example"
        )


def _peak(images: np.ndarray) -> float:
    return float(np.abs(combine_coils(images)).max())
