"""The masks that are compared, and the options of the scripts that compare them."""

import argparse
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import mri_rffast as rf
from comparison.peers import REACH, poisson_disc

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


OPTIONS = {
    "--cache": (Path, "a folder that keeps the peers' results"),
    "--plot": (Path, "a picture to write"),
    "--only": (str, "the one part to run"),
    "--release": (str, "the commit of an earlier release, to be timed too"),
}


def parse_arguments(description: str | None, *options: str) -> argparse.Namespace:
    """`quick`, the `reach` of the peers' sweeps, and those of `OPTIONS` that are named."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="small sizes and no sweep")
    for name in options:
        parser.add_argument(name, type=OPTIONS[name][0], help=OPTIONS[name][1])
    arguments = parser.parse_args()
    arguments.reach = 0 if arguments.quick else REACH
    warnings.simplefilter("ignore", rf.RffastWarning)
    return arguments
