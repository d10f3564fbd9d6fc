"""Exact recovery of a sparse differential image where peeling alone stalls.

Peeling stops when every occupied bin holds two pixels or more, and it reads only the stages. What
it leaves is found from all the samples: add the pixels that the residual points to, fit their
values by least squares, drop those that come out as zero, and repeat.
"""

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from mri_rffast.fourier import to_image, to_kspace
from mri_rffast.recon.coils import root_sum_of_squares

MAX_ROUNDS = 25
# The search gives up after this many rounds that do not halve the residual.
MAX_SLOW_ROUNDS = 3
# A pixel joins if the residual points to it this many times more strongly than to a typical one.
STANDS_OUT = 2.5
# A pixel leaves if its value is below this many times the typical residual.
NEGLIGIBLE = 3.0
# Each fit lowers its residual by this factor, in at most this many steps.
FIT_TOLERANCE, FIT_STEPS = 1e-4, 40
# Sampling density is judged over about this many samples along each axis.
DENSITY_WIDTH = 15


def complete(
    differenced: np.ndarray, mask: np.ndarray, start: np.ndarray, rounding: float
) -> np.ndarray | None:
    """A sparse image whose k-space is `differenced` on `mask`, or None if none is found.

    Args:
        differenced: `(coils, ny, nx)`, zero off the mask.
        start: A guess at the image, of the same shape.
        rounding: The root-mean-square miss that counts as none.
    """
    weight = _even_weight(mask)
    image, least, slow = start, np.inf, 0
    for _ in range(MAX_ROUNDS):
        residual = (differenced - to_kspace(image)) * mask
        miss = np.linalg.norm(residual) / np.sqrt(mask.sum() * len(image))
        if miss <= rounding:
            return image
        slow += miss > least / 2
        least = min(least, miss)
        pull = to_image(residual * weight)
        strength = root_sum_of_squares(pull)
        typical = np.sqrt(np.mean(strength**2))
        size = root_sum_of_squares(image)
        support = (size > NEGLIGIBLE * typical) | (strength > STANDS_OUT * typical)
        if slow > MAX_SLOW_ROUNDS or support.sum() > mask.sum() / 2:
            return None
        image = image * support
        pull = to_image((differenced - to_kspace(image)) * weight)
        image[:, support] += _fit(pull[:, support], support, weight)
    return None


def _even_weight(mask: np.ndarray) -> np.ndarray:
    """Weights that count a sample for less where they are dense, so that fits converge fast."""
    from scipy.ndimage import uniform_filter

    weight = mask / np.maximum(uniform_filter(mask * 1.0, DENSITY_WIDTH, mode="wrap"), 1e-3)
    return weight / weight.mean()


def _fit(pull: np.ndarray, support: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Solve the normal equations on `support` for the right-hand side `pull`, `(coils, pixels)`."""
    image = np.zeros((len(pull), *support.shape), complex)

    def normal(values: np.ndarray) -> np.ndarray:
        image[:, support] = values.reshape(pull.shape)
        return to_image(to_kspace(image) * weight)[:, support].ravel()

    operator = LinearOperator((pull.size, pull.size), normal, dtype=complex)
    return cg(operator, pull.ravel(), rtol=FIT_TOLERANCE, maxiter=FIT_STEPS)[0].reshape(pull.shape)
