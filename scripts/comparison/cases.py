"""The masks that are compared, and a file that keeps the peers' slow results between runs."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import mri_rffast as rf
from comparison.peers import poisson_disc

Shape = tuple[int, int]


@dataclass(frozen=True)
class Case:
    name: str
    has_coils: bool
    mask: Callable[[Shape], rf.Mask]


CASES = (
    Case("Graded 2.5x", False, lambda shape: rf.design_mask(shape, 2.5)),
    Case("Graded 4x", False, lambda shape: rf.design_mask(shape, 4)),
    Case("Lines 3x", False, lambda shape: rf.design_mask(shape, 3, lines=True)),
    Case("Poisson disc 4x", False, lambda shape: rf.Mask(poisson_disc(shape, 4))),
    Case("Paper's mask", False, rf.paper_mask),
    Case("Coils, graded 4x", True, lambda shape: rf.design_mask(shape, 4)),
    Case("Coils, graded 8x", True, lambda shape: rf.design_mask(shape, 8)),
    Case("Coils, lines 3x", True, lambda shape: rf.design_mask(shape, 3, lines=True)),
)


def remembered(
    folder: Path | None, peer: Callable, kspace: np.ndarray, mask: np.ndarray, reach: int
) -> tuple[float, float]:
    """`peer(kspace, mask, reach)`, from `folder` if it was found before for the same arrays."""
    if folder is None:
        return peer(kspace, mask, reach)
    digest = hashlib.sha256(kspace.tobytes() + mask.tobytes()).hexdigest()[:16]
    file = folder / f"{peer.__name__}-{reach}-{digest}.json"
    if not file.exists():
        folder.mkdir(parents=True, exist_ok=True)
        file.write_text(json.dumps(peer(kspace, mask, reach)))
    return tuple(json.loads(file.read_text()))
