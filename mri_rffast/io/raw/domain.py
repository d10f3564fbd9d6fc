"""Telling an image from k-space."""

from typing import Literal

import numpy as np

from mri_rffast.errors import RffastError
from mri_rffast.fourier import to_image
from mri_rffast.io.raw.evidence import FAINT_LEAN, PLAIN_LEAN, fill, weigh
from mri_rffast.io.raw.stored import IMAGE_NAME, KSPACE_NAME

Domain = Literal["image", "kspace"]
DOMAINS: tuple[Domain, ...] = ("image", "kspace")
# Isolated points look like noise to the other tests. Their image fills this much less than noise.
SPARSER = 0.5


def parse_domain(text: str | None) -> Domain | None:
    if text is None:
        return None
    for domain in DOMAINS:
        if domain == str(text).lower().replace("-", ""):
            return domain
    raise RffastError(f"--domain must be image or kspace, not {text!r}")


def guess_domain(planes: np.ndarray, name: str) -> tuple[Domain | None, bool]:
    """The domain of tamed `(n, ny, nx)`, or None; and whether the samples alone make it plain."""
    is_real = not planes.imag.any()
    if is_real and planes.real.min() >= 0:
        return "image", True
    lean = np.mean([weigh(planes, axis).lean for axis in (1, 2)])
    power = np.sum(np.abs(planes) ** 2, axis=0)
    # An image with unruly phase leans to k-space too, but lacks its towering centre.
    has_peak = power.max() > power.mean() * np.sqrt(power.size) / 2
    if lean < -PLAIN_LEAN or (lean > PLAIN_LEAN and has_peak):
        return "kspace" if lean > 0 else "image", True
    if bool(KSPACE_NAME.search(name)) != bool(IMAGE_NAME.search(name)):
        return "image" if IMAGE_NAME.search(name) else "kspace", False
    if lean > FAINT_LEAN and has_peak:
        return "kspace", False
    if lean < -FAINT_LEAN or is_real:
        return "image", False
    is_sparse = fill(to_image(planes)) < SPARSER * fill(planes)
    return "kspace" if is_sparse else None, False
