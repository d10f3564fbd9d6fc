"""Telling an image from k-space."""

from typing import Literal

import numpy as np

from mri_rffast.errors import RffastError
from mri_rffast.fourier import to_image
from mri_rffast.io.raw.evidence import FAINT_LEAN, MIN_CONCENTRATION, PLAIN_LEAN, fill, weigh
from mri_rffast.io.raw.stored import IMAGE_NAME, KSPACE_NAME

Domain = Literal["image", "kspace"]
DOMAINS: tuple[Domain, ...] = ("image", "kspace")
# Isolated points look like noise to the other tests. Their image fills this much less than noise.
SPARSER = 0.5
# Energy with a concentration below this is spread evenly along its axis.
EVEN = 0.15


def parse_domain(text: str | None) -> Domain | None:
    if text is None:
        return None
    for domain in DOMAINS:
        if domain == str(text).lower().replace("-", ""):
            return domain
    raise RffastError(f"--domain must be image or kspace, not {text!r}")


def is_spokes(planes: np.ndarray) -> bool:
    """Whether every line of tamed `(n, ny, nx)` holds DC, as radial and spiral readouts do."""
    flat, peaked = sorted((weigh(planes, axis) for axis in (1, 2)), key=lambda s: s.concentration)
    is_even = flat.concentration < EVEN and flat.energy.min() > flat.energy.max() / 4
    return is_even and peaked.is_fourier and peaked.lean > PLAIN_LEAN and bool(planes.imag.any())


def guess_domain(planes: np.ndarray, name: str) -> tuple[Domain | None, bool]:
    """The domain of tamed `(n, ny, nx)`, or None; and whether the samples alone make it plain."""
    is_real = not planes.imag.any()
    if is_real and planes.real.min() >= 0:
        return "image", True
    sides = [weigh(planes, axis) for axis in (1, 2)]
    lean = np.mean([side.lean for side in sides])
    power = np.sum(np.abs(planes) ** 2, axis=0)
    # An image with unruly phase leans to k-space too, but lacks its towering centre.
    has_peak = power.max() > power.mean() * np.sqrt(power.size) / 2
    is_at_dc = all(side.is_centred for side in sides) or all(side.is_in_corner for side in sides)
    bar = PLAIN_LEAN / 2 if is_at_dc == (lean > 0) else PLAIN_LEAN
    if lean < -bar or (lean > bar and has_peak):
        return "kspace" if lean > 0 else "image", True
    if bool(KSPACE_NAME.search(name)) != bool(IMAGE_NAME.search(name)):
        return "image" if IMAGE_NAME.search(name) else "kspace", False
    if has_peak and lean > (-FAINT_LEAN if is_at_dc else PLAIN_LEAN / 2):
        return "kspace", False
    if lean < -FAINT_LEAN or is_real or min(side.smoothness for side in sides) > MIN_CONCENTRATION:
        return "image", False
    is_sparse = fill(to_image(planes)) < SPARSER * fill(planes)
    return "kspace" if is_sparse else None, False
