"""A user's own denoiser, `denoiser(image, sigma) -> image`, as a prior."""

import threading

import numpy as np

from mri_rffast.errors import RffastError
from mri_rffast.recon.priors.blocks import BlockPrior
from mri_rffast.recon.problem import Denoiser

# A denoiser that amplifies would overflow, so no image may grow beyond this many times the first.
MOST_GROWTH = 10


class ForeignPrior:
    """A `Prior` for one frame. Only the first set is an image to look at; any other keeps ours.

    Args:
        phase: What turns the first set into the image that is returned, `(ny, nx)`.
    """

    def __init__(self, denoiser: Denoiser, phase: np.ndarray) -> None:
        self._denoiser, self._phase, self._limit = denoiser, phase, 0.0
        self._others = BlockPrior(phase.shape)

    def __call__(self, images: np.ndarray, threshold: float) -> np.ndarray:
        self._limit = self._limit or MOST_GROWTH * float(np.linalg.norm(images)) or 1.0
        image = self._denoiser(images[0, 0] * self._phase, threshold) / self._phase
        images[0, 0] = image / max(float(np.linalg.norm(image)) / self._limit, 1)
        if images.shape[1] > 1:
            images[:, 1:] = self._others(images[:, 1:], threshold)
        return images


def one_at_a_time(denoiser: Denoiser) -> Denoiser:
    """`denoiser`, called from one thread at a time, with each answer checked and in double."""
    if not callable(denoiser):
        raise RffastError("a prior is a function, prior(image, sigma), that returns the image")
    lock = threading.Lock()

    def checked(image: np.ndarray, sigma: float) -> np.ndarray:
        with lock:
            answer = np.array(denoiser(image, sigma))
        if answer.dtype.kind not in "iufc" or answer.shape != image.shape:
            found = (
                f"shape {answer.shape}" if answer.dtype.kind in "iufc" else "no array of numbers"
            )
            raise RffastError(f"the prior returned {found}, for an image of shape {image.shape}")
        if not np.isfinite(answer).all():
            raise RffastError(f"the prior returned NaN or infinity, at sigma = {sigma:.3g}")
        return answer.astype(complex, copy=False)

    return checked
