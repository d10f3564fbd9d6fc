"""2D R-FFAST: the vertical difference, peeling, and stable inversion.

Pawar and Ramchandran, "A robust sub-linear time R-FFAST algorithm for computing a sparse DFT",
the section on MRI. An image `x` is not sparse, but `d[y] = x[y] - x[y - 1]` nearly is, and

    D(ky, kx) = (1 - exp(-2 pi i ky / ny)) X(ky, kx),

so samples of `x` are samples of `d`. k-space is centred, `(coils, ny, nx)`, and zero off the mask.
"""

from dataclasses import dataclass

import numpy as np

from mri_rffast.core.front_end import observe
from mri_rffast.core.peeling import Peels
from mri_rffast.core.peeling import peel as peel_bins
from mri_rffast.core.stage import Stage, phasor
from mri_rffast.fourier import centred, frequencies, to_image, to_kspace
from mri_rffast.sampling.kspace_grid import stage_indices
from mri_rffast.sampling.mask import Mask

# Rounding errors add up along a chain of peels; a bin may hold this many times their energy.
ROUNDING_MARGIN = 4
# Peeling true singletons stops by itself. This only bounds a run that rounding sends in circles.
EXACT_ROUNDS = 200
# Noise alone passes a bin's test this seldom.
FALSE_ALARM = 1e-3
# Fewer empty bins than this say little about the noise.
MIN_ZERO_TONS = 8
# A peeled value is off by the noise of its bin, and passes that on to the pixel's other bins. This
# sets how far their floors rise for it.
SPILL = 0.5
# On dense images, later rounds of greedy peeling change little.
GREEDY_ROUNDS = 30
# Greedy peeling takes a pixel that holds so much of its bin that only this many of a bin's pixels
# would by chance. Under the paper's mask that is 30% of the bin's energy.
CHANCE_PEELS = 0.43
# A band of k-space needs this many samples outside the stages to judge the peeled image by.
MIN_JUDGED = 30
# Each judging sample stands for the missing ones in a square of this side around it.
AROUND = 15


@dataclass(frozen=True)
class Peeled:
    """A differential image's k-space, `(coils, ny, nx)`, and the share of bins left empty."""

    kspace: np.ndarray
    empty_share: float

    @property
    def pixels(self) -> np.ndarray:
        """The differential image, with the transform's rounding cleared away."""
        image = to_image(self.kspace)
        return np.where(abs(image) > 1e-9 * abs(image).max(), image, 0)


def vertical_difference(image: np.ndarray) -> np.ndarray:
    """Each row of `image`, `(..., ny, nx)`, minus the row above it, wrapping round.

    Example:
        >>> import numpy as np
        >>> import mri_rffast as rf
        >>> rf.vertical_difference(np.array([[1], [1], [4]])).ravel().tolist()
        [-3, 0, 3]
    """
    return image - np.roll(image, 1, axis=-2)


def difference_filter(ny: int) -> np.ndarray:
    """What `vertical_difference` multiplies centred k-space by: shape `(ny, 1)`."""
    return 1 - phasor(ny // 2 - np.arange(ny), ny)[:, None]


def difference(samples: np.ndarray) -> np.ndarray:
    """The samples of the differential image, from the image's own: `(..., ny, nx)`."""
    return samples * difference_filter(samples.shape[-2])


def peel(differenced: np.ndarray, mask: Mask, rounding: float, greedy: bool) -> Peeled:
    """Decode noiseless `differenced`, `(coils, ny, nx)`, from the samples of the mask's stages.

    All coils share one support: a bin is tested on the sum of their energies.

    Args:
        rounding: The standard deviation below which a sample's error is only rounding.
        greedy: Also peel the strongest pixel of a bin that it does not explain alone. Later peels
            of the same pixel add to its value.
    """
    stages, n_coils = mask.stages, len(differenced)
    floors = [ROUNDING_MARGIN * rounding**2 * n_coils * len(s.shifts) / s.n_bins for s in stages]
    share, n_rounds = (greedy_share(stages), GREEDY_ROUNDS) if greedy else (1, EXACT_ROUNDS)
    return _as_kspace(peel_bins(stages, _bins(differenced, mask), floors, share, n_rounds), mask)


def peel_in_noise(differenced: np.ndarray, mask: Mask, noise_level: float | None) -> Peeled:
    """Decode with the paper's robust tests. Without a `noise_level`, the emptiest bins give it.

    The difference doubles the noise's variance on average, so noise alone gives a bin the energy
    `2 sigma^2 / n_bins` times a gamma variable with one degree for each shift and coil. A bin is a
    zero-ton if its energy is no more than that, and a singleton if what one pixel leaves is.
    """
    from scipy.special import gammainccinv

    bins, floors = _bins(differenced, mask), []
    for stage, observed in zip(mask.stages, bins, strict=True):
        degrees = observed[0].size
        limit = float(gammainccinv(degrees, FALSE_ALARM))
        if noise_level is None:
            floors.append(limit / degrees * _zero_ton_energy(observed, limit / degrees))
        else:
            floors.append(limit * 2 * noise_level**2 / stage.n_bins)
    return _as_kspace(peel_bins(mask.stages, bins, floors, 1, GREEDY_ROUNDS, SPILL), mask)


def _zero_ton_energy(observed: np.ndarray, margin: float) -> float:
    """The mean energy of the weakest bins, which lie within `margin` of that mean."""
    energy = np.sort((abs(observed) ** 2).sum(axis=(1, 2)))
    mean = energy.cumsum() / np.arange(1, len(energy) + 1)
    is_last = np.append(energy[1:] > margin * mean[:-1], True)
    is_last[: min(MIN_ZERO_TONS, len(energy) - 1)] = False
    return float(mean[is_last.argmax()])


def _bins(differenced: np.ndarray, mask: Mask) -> list[np.ndarray]:
    places = (stage_indices(stage, mask.shape) for stage in mask.stages)
    return [observe(s, differenced[:, y, x]) for s, (y, x) in zip(mask.stages, places, strict=True)]


def _as_kspace(peels: Peels, mask: Mask) -> Peeled:
    stages, n_coils = mask.stages, peels.values.shape[1]
    kspace = np.zeros((n_coils, *mask.shape), complex)
    if len(peels.values):
        # The core's locations are frequencies of k-space, which are pixels counted backwards.
        ny, nx = stages[0].shape
        y, x = (np.array([ny, nx]) // 2 - peels.locations).T
        image = np.zeros((ny, nx, n_coils), complex)
        np.add.at(image, (y % ny, x % nx), peels.values * np.sqrt(ny * nx))
        grid = centred(mask.shape[0], ny), centred(mask.shape[1], nx)
        kspace[:, *grid] = to_kspace(np.moveaxis(image, -1, 0))
    return Peeled(kspace, 1 - float(np.concatenate(peels.occupied).mean()))


def invert(differenced: np.ndarray, samples: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The image's k-space from that of its difference, with every measured sample kept.

    Dividing by the filter magnifies errors near `ky = 0` and is impossible on that row, which is
    why the centre is measured. What is not measured on that row is left at zero.
    """
    response = difference_filter(samples.shape[-2])
    response[len(response) // 2] = np.inf
    return np.where(mask, samples, differenced / response)


def peel_greedily(samples: np.ndarray, mask: Mask, rounding: float) -> np.ndarray:
    """The paper's pipeline on an image that is not sparse."""
    differenced = difference(samples)
    peeled = peel(differenced, mask, rounding, greedy=True).kspace
    return invert(damped(peeled, differenced, mask), samples, mask.array)


def greedy_share(stages: tuple[Stage, ...]) -> float:
    """In noise, a pixel holds over `s` of `d` observations with probability `(1 - s)**(d - 1)`."""
    n_observations = sum(len(stage.shifts) for stage in stages)
    n_members = np.mean([stage.n_members for stage in stages])
    return float(1 - (CHANCE_PEELS / n_members) ** (1 / max(n_observations - 1, 1)))


def damped(peeled: np.ndarray, differenced: np.ndarray, mask: Mask) -> np.ndarray:
    """`peeled` k-space, scaled down as far as the measured samples outside the stages ask.

    With few shifts, greedy peeling puts many pixels in the wrong place. The inversion magnifies
    that most near `ky = 0`, so each octave of `ky` gets its own least-squares gain.
    """
    from scipy.ndimage import uniform_filter

    unused = mask.array.copy()
    for stage in mask.stages:
        unused[stage_indices(stage, mask.shape)] = False
    unused[mask.centre_region] = unused[mask.shape[0] // 2] = False
    # Most of those lie near the centre, so each counts for the missing samples around it.
    missing, density = (uniform_filter(np.float32(1) * a, AROUND) for a in (~mask.array, unused))
    weight = unused * missing / np.maximum(density, AROUND**-2)
    octave = np.frexp(abs(frequencies(mask.shape)[0][:, 0]))[1]
    count, agreed, claimed = (
        np.bincount(octave, values.sum(axis=(0, 2)))
        for values in (
            unused[None],
            weight * (peeled.conj() * differenced).real,
            weight * abs(peeled) ** 2,
        )
    )
    gain = np.divide(agreed, claimed, out=np.zeros(len(count)), where=claimed > 0).clip(0, 1)
    judged = np.flatnonzero(count >= MIN_JUDGED)
    return peeled * np.interp(octave, judged, gain[judged])[:, None] if len(judged) else peeled
