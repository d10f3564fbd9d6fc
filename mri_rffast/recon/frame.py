"""One frame on its way through the method: what is given, what is filled in, and the result."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from mri_rffast.cores import ONE_THREAD, Threads
from mri_rffast.recon.gaps import Gaps, find_gaps
from mri_rffast.recon.holdout import NOTHING_HELD, HoldOut, hold_out
from mri_rffast.sampling.mask import Mask


@dataclass(frozen=True, kw_only=True)
class Options:
    """What `reconstruct` was given beside the samples, on the samples' scale.

    Attributes:
        rounding: A sample's rounding error, as a share of the root mean square of k-space.
        reference: A separate reference scan for the coil maps, `(coils, ny, nx)`.
    """

    rounding: float
    method: str = "auto"
    maps: np.ndarray | None = None
    noise: np.ndarray | None = None
    reference: np.ndarray | None = None
    denoise: bool = False
    error_map: bool = False
    seed: int = 0
    threads: Threads = ONE_THREAD

    @property
    def noise_level(self) -> float | None:
        """That of the noise-only samples, if there are any."""
        if self.noise is None or not self.noise.any():
            return None
        return float(np.sqrt(np.mean(abs(self.noise) ** 2)))


@dataclass(frozen=True, eq=False)
class Frame:
    """Samples, `(coils, ny, nx)`, with their mask. `seed` picks those that are held out."""

    samples: np.ndarray
    mask: Mask
    relative_rounding: float
    seed: int = 0
    others: np.ndarray | None = None

    @cached_property
    def rounding(self) -> float:
        """The standard deviation below which a sample's error is only rounding."""
        return self.relative_rounding * float(np.linalg.norm(self.samples)) / self.samples.size**0.5

    @cached_property
    def is_whole(self) -> bool:
        """Whether there is nothing to fill in, as it is fully sampled or empty."""
        return bool(self.mask.array.all() or not self.samples.any())

    @property
    def gaps(self) -> Gaps:
        return self._layout[0]

    @property
    def held(self) -> HoldOut:
        return self._layout[1]

    @cached_property
    def _layout(self) -> tuple[Gaps, HoldOut]:
        if self.is_whole:
            return Gaps(*np.zeros((4, *self.mask.shape), bool)), NOTHING_HELD
        filled = self.samples.any(axis=0)
        packed = (np.packbits(flags).tobytes() for flags in (self.mask.array, filled))
        gaps, held = _layout_of(*packed, self.mask.shape, self.mask.centre, self.seed)
        if self.others is None or not (self.others & gaps.beyond).any():
            return gaps, held
        gaps = gaps.sharing(self.others, self.mask.array)
        return gaps, hold_out(self.mask, gaps, np.random.default_rng(self.seed))


@lru_cache(maxsize=2)
def _layout_of(
    mask: bytes, filled: bytes, shape: tuple[int, int], centre: tuple[int, int], seed: int
) -> tuple[Gaps, HoldOut]:
    """It depends on no sample's value, so the planes of a volume share it."""
    sampled, nonzero = (
        np.unpackbits(np.frombuffer(flags, np.uint8), count=shape[0] * shape[1]).reshape(shape) > 0
        for flags in (mask, filled)
    )
    gaps = find_gaps(nonzero[None], sampled)
    return gaps, hold_out(Mask(sampled, centre=centre), gaps, np.random.default_rng(seed))


@dataclass(frozen=True)
class Fill:
    """All of a frame's k-space, `(coils, ny, nx)`, and the evidence of how good it is.

    Attributes:
        held: The samples that it was tested on, or None if it is exact.
        misses: How far it missed them while it did not know them, `(coils, n)`.
        has_maps: Whether coil maps guided it.
        may_fold: Whether a prior alone did, which a regular mask can mislead.
        residual: With maps, the power that the model leaves of each measured sample, `(ny, nx)`.
        is_joint: Whether frames with other masks helped to fill its gaps.
    """

    kspace: np.ndarray
    held: HoldOut | None = None
    misses: np.ndarray | None = None
    has_maps: bool = False
    may_fold: bool = False
    notes: tuple[str, ...] = ()
    residual: np.ndarray | None = None
    is_joint: bool = False


@dataclass(frozen=True)
class Solution:
    """A frame's coil images, `(coils, ny, nx)`. Each number may instead be why it is unknown."""

    images: np.ndarray
    error: float | str
    noise_level: float | str
    exact: bool = False
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    error_map: np.ndarray | None = None

    def moved(self, move: Callable[[np.ndarray], np.ndarray]) -> "Solution":
        """This, with the pixels of its images and of its error map moved alike."""
        error_map = None if self.error_map is None else move(self.error_map)
        return replace(self, images=move(self.images), error_map=error_map)
