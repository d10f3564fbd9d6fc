"""What every solver gives: all of a frame's k-space, and the evidence of how good it is."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mri_rffast.fourier import to_image
from mri_rffast.kspace import sum_of_squares
from mri_rffast.recon.encoding import Encoding
from mri_rffast.recon.prepare.coils import Coils
from mri_rffast.recon.prepare.holdout import NOTHING_HELD, HoldOut
from mri_rffast.recon.problem import Frame

# Corners are filled in if a prediction explains this share of the rim's energy. For a filtered
# scan it is too strong there: none is used at the first least-squares gain, and all at the second.
LEAST_EXPLAINED, RIM_GAINS = 0.2, (0.8, 0.95)


@dataclass(frozen=True)
class Noise:
    """A frame's noise.

    Attributes:
        level: The root mean square over the acquired k-space and the coils, or None for `reason`.
        colour: Each sample's variance as a multiple of `level^2`, `(ny, nx)`; 1 for white noise.
    """

    level: float | None = None
    colour: np.ndarray | float = 1.0
    reason: str = ""


@dataclass(frozen=True, eq=False)
class Estimate:
    """One frame, on the measured coils.

    Attributes:
        kspace: `(coils, ny, nx)`, with every sample in place.
        held: The samples that it was tested on.
        residuals: Its prediction of those while it did not know them, less them: `(coils, n)`.
        exact: Whether a sparse differential image explains every sample.
        coils: What it was refined on, or None if it was not refined.
        misfit: With coil maps, `y - F S x` at the measured samples, in row order: `(coils, n)`.
        error_factor: By how much steps that `residuals` do not show have cut its squared error.
        denoised: If noise was removed, the coil images, and `risk` their squared error on the mask.
    """

    frame: Frame
    kspace: np.ndarray
    held: HoldOut
    residuals: np.ndarray
    exact: bool = False
    coils: Coils | None = None
    misfit: np.ndarray | None = None
    error_factor: float = 1.0
    noise: Noise = Noise()
    denoised: np.ndarray | None = None
    risk: float = 0.0
    notes: tuple[str, ...] = ()

    @classmethod
    def zero_filled(cls, frame: Frame) -> "Estimate":
        return cls(frame, frame.samples, frame.held, -frame.held.of(frame.samples))

    @classmethod
    def proven(cls, frame: Frame, kspace: np.ndarray) -> "Estimate":
        return cls(frame, kspace, NOTHING_HELD, NOTHING_HELD.of(kspace), exact=True)

    def coil_images(self) -> np.ndarray:
        if self.denoised is not None:
            return self.denoised
        if self.coils is None or self.kspace.dtype != np.complex64:
            return to_image(self.kspace)
        return Encoding([self.frame.mask], len(self.kspace)).images_of(self.kspace[None])[0]

    @property
    def has_maps(self) -> bool:
        return self.coils is not None and self.coils.maps is not None

    @property
    def is_folded(self) -> bool:
        """Whether a prior alone had to undo the folds of a regular mask, which can mislead it."""
        return self.coils is not None and not self.has_maps and self.frame.gaps.is_regular

    @property
    def held_error(self) -> float:
        """The squared error of all the missing samples, if they are like the held ones."""
        return float(sum_of_squares(self.residuals) @ self.held.weight)

    @property
    def corner_share(self) -> float:
        """How far, from 0 to 1, it may be trusted beyond the rim of an elliptical scan."""
        if not self.frame.gaps.corners.any():
            return 0.0
        truth, wrong = (
            self.held.rim(a) for a in (self.held.of(self.frame.samples), self.residuals)
        )
        if np.linalg.norm(wrong) ** 2 >= (1 - LEAST_EXPLAINED) * np.linalg.norm(truth) ** 2:
            return 0.0
        gain = np.vdot(truth + wrong, truth).real / np.linalg.norm(truth + wrong) ** 2
        return float(np.interp(gain, RIM_GAINS, (0, 1)))

    def mixed(self, other: "Estimate", share: float) -> "Estimate":
        """This, with `share` of `other` in its place."""
        pairs = (
            (n, getattr(self, n), getattr(other, n)) for n in ("kspace", "residuals", "misfit")
        )
        return replace(
            self, **{n: a + float(share) * (b - a) for n, a, b in pairs if a is not None}
        )


def best_share(ones: Sequence[Estimate], others: Sequence[Estimate]) -> float:
    """The share of `others`, from 0 to 1, whose mixture with `ones` predicts held samples best."""
    first, second = (np.hstack([one.residuals for one in side]) for side in (ones, others))
    weight, step = HoldOut.shares([one.held for one in ones]), second - first
    gain = -(first.conj() * step).real.sum(axis=0) @ weight
    return float(np.clip(gain / (sum_of_squares(step) @ weight or 1), 0, 1))
