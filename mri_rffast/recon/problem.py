"""What is given: samples that are checked, centred and scaled to about 1, and the options."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from mri_rffast.recon.prepare.gaps import Gaps, find_gaps
from mri_rffast.recon.prepare.holdout import NOTHING_HELD, HoldOut, hold_out
from mri_rffast.sampling.mask import Mask
from mri_rffast.threads import ONE_THREAD, Threads

# Takes one complex plane and the standard deviation of the noise to remove from it.
Denoiser = Callable[[np.ndarray, float], np.ndarray]


@dataclass(frozen=True, eq=False)
class Frame:
    """One plane of a problem.

    Attributes:
        samples: `(coils, ny, nx)`, zero off the mask.
        rounding: The standard deviation below which a sample's error is only rounding.
        seed: Picks the samples that are held out.
        shared: Where any frame that it is joined with has a sample, `(ny, nx)`.
    """

    samples: np.ndarray
    mask: Mask
    rounding: float = 0.0
    seed: int = 0
    shared: np.ndarray | None = None

    @cached_property
    def is_measured(self) -> np.ndarray:
        """Where a sample is not zero, `(ny, nx)`. Zero padding may lie on the mask."""
        return np.asarray(self.samples.any(axis=0))

    @cached_property
    def is_whole(self) -> bool:
        """Whether there is nothing to fill in, as it is fully sampled or empty."""
        return bool(self.mask.array.all() or not self.is_measured.any())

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
        flags = self.mask.array, self.is_measured
        packed = np.packbits(flags).tobytes()
        gaps, held = _layout_of(packed, self.mask.shape, self.mask.centre, self.seed)
        if self.shared is None or not (self.shared & gaps.beyond).any():
            return gaps, held
        gaps = gaps.sharing(self.shared & ~self.mask.array)
        return gaps, hold_out(self.mask, gaps, np.random.default_rng(self.seed))


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    """The frames of one slice. One plane is a series of one frame. See `reconstruct` for the rest.

    Attributes:
        samples: `(frames, coils, ny, nx)`, zero off each frame's mask.
        rounding: A sample's rounding error, as a share of the root mean square of k-space.
        reference: A separate reference scan, `(coils, ny, nx)` and zero where it has no sample.
    """

    samples: np.ndarray
    masks: Sequence[Mask]
    rounding: float
    method: str = "auto"
    maps: np.ndarray | None = None
    noise: np.ndarray | None = None
    reference: np.ndarray | None = None
    prior: Denoiser | None = None
    denoise: bool = False
    seed: int = 0
    threads: Threads = ONE_THREAD

    @property
    def noise_level(self) -> float | None:
        """That of the noise-only samples, if there are any."""
        if self.noise is None or not self.noise.any():
            return None
        return float(np.sqrt(np.mean(abs(self.noise) ** 2)))

    def frames(self) -> list[Frame]:
        """Frames with one mask hold out the same samples, or each would give the others' away."""
        is_joint = len(self.masks) > 1 and self.method == "auto"
        shared = np.asarray(self.samples.any(axis=(0, 1))) if is_joint else None
        first: dict[bytes, int] = {}
        frames = []
        for samples, mask in zip(self.samples, self.masks, strict=True):
            seed = self.seed + first.setdefault(np.packbits(mask.array).tobytes(), len(first))
            rounding = self.rounding * float(np.linalg.norm(samples)) / samples.size**0.5
            frames.append(Frame(samples, mask, rounding, seed, shared))
        return frames


@lru_cache(maxsize=2)
def _layout_of(
    flags: bytes, shape: tuple[int, int], centre: tuple[int, int], seed: int
) -> tuple[Gaps, HoldOut]:
    """It depends on no sample's value, so the planes of a volume share it."""
    bits = np.unpackbits(np.frombuffer(flags, np.uint8), count=2 * shape[0] * shape[1])
    sampled, nonzero = bits.reshape(2, *shape) > 0
    mask = Mask(sampled, centre=centre)
    gaps = find_gaps(nonzero, mask)
    return gaps, hold_out(mask, gaps, np.random.default_rng(seed))
