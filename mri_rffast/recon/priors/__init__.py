"""What refinement knows about images. Every prior keeps one contract, `Prior`."""

from collections.abc import Callable

import numpy as np

from mri_rffast.recon.priors.blocks import BlockPrior
from mri_rffast.recon.priors.low_rank import ComponentPrior, LowRankPrior
from mri_rffast.threads import ONE_THREAD, Threads

# Takes centred complex64 images, `(frames, sets, ny, nx)`, which it may overwrite, and a threshold:
# the standard deviation of the noise and aliasing to remove from them. A prior may remember earlier
# calls, so each run of refinement has its own.
Prior = Callable[[np.ndarray, float], np.ndarray]


def usual_priors(
    n_frames: int, shape: tuple[int, ...], threads: Threads = ONE_THREAD
) -> list[Prior]:
    """Those for anatomy: blocks, and for a series its principal components and low rank too."""
    if n_frames == 1:
        return [BlockPrior(shape, threads)]
    return [ComponentPrior(shape, threads), LowRankPrior(threads), BlockPrior(shape, threads)]
