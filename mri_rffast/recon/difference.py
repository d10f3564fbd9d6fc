"""The vertical difference that makes an image sparse, and its stable inversion."""

import numpy as np

from mri_rffast.core.stage import phasor


def vertical_difference(image: np.ndarray) -> np.ndarray:
    """Each row of `image`, `(..., ny, nx)`, minus the row above it, wrapping round."""
    return image - np.roll(image, 1, axis=-2)


def difference_filter(ny: int) -> np.ndarray:
    """What `vertical_difference` multiplies centred k-space by: shape `(ny, 1)`."""
    return 1 - phasor(ny // 2 - np.arange(ny), ny)[:, None]


def difference(samples: np.ndarray) -> np.ndarray:
    """The samples of the differential image, from the image's own: `(..., ny, nx)`."""
    return samples * difference_filter(samples.shape[-2])


def invert(differenced: np.ndarray, samples: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The image's k-space from that of its difference, with every measured sample kept.

    Dividing by the filter magnifies errors near `ky = 0` and is impossible on that row, which is
    why the centre is measured. What is not measured on that row is left at zero.
    """
    response = difference_filter(samples.shape[-2])
    response[len(response) // 2] = np.inf
    return np.where(mask, samples, differenced / response)
