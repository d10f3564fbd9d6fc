"""Whether results and their predicted errors can be believed, on any scan under any mask.

A trial is a random view of one plane of a measured scan, under a random mask of a common kind. The
seed and the trial's number fix it, so `draw_trial` gives any one again. The scans have no spikes.
"""

import argparse
import math
import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from comparison import scans
from comparison.problem import combined
from comparison.tables import heading, row

import mri_rffast as rf

Shape = tuple[int, int]
Rng = np.random.Generator

# A coarse or zoomed view keeps between these shares of each side, and at least so many samples.
KEPT_SHARES, LEAST_SIDE = (0.45, 0.8), 96
# fastMRI's accelerations, each with the share of the lines in its centre (arXiv:1811.08839).
FASTMRI = ((4, 0.08), (8, 0.04))
# The side of a calibration region: this, or a sixth of a small matrix.
CALIBRATION = 24
PARTIAL_FOURIER = 6 / 8
# A result counts as worse than zero-filling if its error is over so many times as large.
WORSE = 1.05
# The predicted error over the true one: too low, close to 1 within this, and too high.
TOO_LOW, CLOSE, TOO_HIGH = 0.6, 0.25, 1.5
# This is a scan of lower resolution. No sample tells what lies beyond it, so it has no prediction.
CENTRAL_BAND = "Central band"


def _centre(n: int, width: int) -> np.ndarray:
    """The `width` central ones of `n` samples, as booleans."""
    chosen = np.zeros(n, bool)
    chosen[n // 2 - width // 2 :][:width] = True
    return chosen


def _calibration_block(shape: Shape) -> np.ndarray:
    return np.outer(*(_centre(n, min(CALIBRATION, shape[0] // 6)) for n in shape))


def _designed(lines: bool, slowest: float, fastest: float) -> Callable[[Shape, Rng], np.ndarray]:
    def draw(shape: Shape, rng: Rng) -> np.ndarray:
        acceleration, seed = rng.uniform(slowest, fastest), int(rng.integers(2**16))
        return rf.design_mask(shape, acceleration, lines=lines, seed=seed).array

    return draw


def _fastmri_centre(ny: int, rng: Rng) -> tuple[np.ndarray, float]:
    """The central lines, and the share of the others that gives the acceleration."""
    acceleration, share = FASTMRI[rng.integers(len(FASTMRI))]
    width = max(round(share * ny), 5)
    return _centre(ny, width), (ny / acceleration - width) / (ny - width)


def _random_lines(shape: Shape, rng: Rng) -> np.ndarray:
    lines, share = _fastmri_centre(shape[0], rng)
    return (lines | (rng.random(len(lines)) < share))[:, None]


def _equispaced_lines(shape: Shape, rng: Rng) -> np.ndarray:
    lines, share = _fastmri_centre(shape[0], rng)
    lines[np.arange(rng.uniform(0, 1 / share), len(lines), 1 / share).astype(int)] = True
    return lines[:, None]


def _random_points(shape: Shape, rng: Rng) -> np.ndarray:
    return _calibration_block(shape) | (rng.uniform(3, 8) * rng.random(shape) < 1)


def _central_band(shape: Shape, rng: Rng) -> np.ndarray:
    return _centre(shape[0], round(shape[0] / rng.uniform(2, 6)))[:, None]


def _regular_lines(shape: Shape, rng: Rng, widest_step: int = 6) -> np.ndarray:
    lines = _calibration_block(shape).any(axis=1)
    step = rng.integers(2, widest_step + 1)
    lines[len(lines) // 2 % step :: step] = True
    return lines[:, None]


def _partial_fourier(shape: Shape, rng: Rng) -> np.ndarray:
    lines = _regular_lines(shape, rng, widest_step=3)
    lines[: round((1 - PARTIAL_FOURIER) * len(lines))] = False
    return lines


def _caipirinha(shape: Shape, rng: Rng) -> np.ndarray:
    """Every second row, and every second or third point of it, shifted by one from row to row."""
    lattice, step = _calibration_block(shape), rng.integers(2, 4)
    for shift, line in enumerate(lattice[shape[0] // 2 % 2 :: 2]):
        line[shift % step :: step] = True
    return lattice


# Each draws booleans that broadcast to the shape.
ANY_SCAN = {
    "Graded points, 3 to 12x": _designed(False, 3, 12),
    "Graded lines, 2 to 8x": _designed(True, 2, 8),
    "fastMRI random lines, 4 or 8x": _random_lines,
    "fastMRI equispaced lines, 4 or 8x": _equispaced_lines,
    "Uniform random points, 3 to 8x": _random_points,
    CENTRAL_BAND: _central_band,
}
# Only coils can unfold a regular pattern.
MASKS = ANY_SCAN | {
    "Regular lines, 2 to 6x": _regular_lines,
    "Regular lines, partial Fourier": _partial_fourier,
    "CAIPIRINHA, 4 or 6x": _caipirinha,
}


@dataclass(frozen=True, eq=False)
class Trial:
    """Fully sampled `kspace`, `(coils, ny, nx)`, and a `mask`, `(ny, nx)`, of a `kind` in MASKS."""

    name: str
    kind: str
    kspace: np.ndarray
    mask: np.ndarray


@dataclass(frozen=True)
class Outcome:
    """The relative errors of a trial, and how many of its samples the reconstruction left out."""

    name: str
    kind: str
    error: float
    zero_filled_error: float
    predicted_error: float | None
    n_dropped: int

    @property
    def ratio(self) -> float:
        """The predicted error over the true one, or NaN, which passes no comparison."""
        return math.nan if self.predicted_error is None else self.predicted_error / self.error

    @property
    def faults(self) -> list[str]:
        return [name for name, applies in FAULTS.items() if applies(self)]


FAULTS: dict[str, Callable[[Outcome], bool]] = {
    "Clean samples dropped as spikes": lambda one: one.n_dropped > 0,
    "Worse than zero-filling": lambda one: one.error > WORSE * one.zero_filled_error,
    f"Predicted error under {TOO_LOW} of the true one": lambda one: one.ratio < TOO_LOW,
}


def draw_trial(measured: Mapping[str, np.ndarray], seed: int, number: int) -> Trial:
    """One trial. The `measured` scans, as `scans.load_all` gives them, take turns."""
    rng = np.random.default_rng((seed, number))
    # Scans with coils are fewer and take more kinds of mask, so each has two turns.
    turns = [*measured, *(name for name, kspace in measured.items() if kspace.shape[1] > 1)]
    name = turns[number % len(turns)]
    view, kspace = _draw_view(rng.choice(measured[name]), rng)
    kind = str(rng.choice(list(MASKS if len(kspace) > 1 else ANY_SCAN)))
    mask = np.broadcast_to(MASKS[kind](kspace.shape[1:], rng), kspace.shape[1:])
    return Trial(f"{number}: {name}, {view}", kind, kspace.astype(np.complex64), mask.copy())


def _draw_view(kspace: np.ndarray, rng: Rng) -> tuple[str, np.ndarray]:
    """The plane whole, coarse, or zoomed so that tissue fills it; half of the time transposed."""
    sides = kspace.shape[1:]
    rows, columns = (
        _centre(n, min(n, max(LEAST_SIDE, round(n * rng.uniform(*KEPT_SHARES))))) for n in sides
    )
    view = str(rng.choice(["whole", "coarse", "zoomed"]))
    if view == "coarse":
        kspace = kspace[:, rows][..., columns]
    if view == "zoomed":
        kspace = rf.to_kspace(rf.to_image(kspace)[:, rows][..., columns])
    return (f"{view}, transposed", kspace.mT) if rng.integers(2) else (view, kspace)


def run_trial(trial: Trial, workers: int | None = None) -> Outcome:
    """One coil is scored on complex values, and several on their root sum of squares."""
    samples = trial.kspace * trial.mask
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rf.RffastWarning)
        result = rf.reconstruct(samples, trial.mask, workers=workers)
    reference, zero_filled = (combined(rf.to_image(one)) for one in (trial.kspace, samples))
    errors = (rf.score(image, reference).error for image in (result.image, zero_filled))
    n_dropped = int(np.count_nonzero(trial.mask & ~result.mask.array))
    return Outcome(trial.name, trial.kind, *errors, result.estimated_error, n_dropped)


def share_close(outcomes: Sequence[Outcome]) -> float:
    """The share of predictions within CLOSE, central bands aside. A missing one is a miss."""
    return _share([abs(one.ratio - 1) <= CLOSE for one in outcomes if one.kind != CENTRAL_BAND])


def _share(passes: Sequence[bool]) -> float:
    return sum(passes) / len(passes) if passes else math.nan


def _percent(share: float) -> str:
    return "-" if math.isnan(share) else f"{share:.0%}"


def print_totals(outcomes: Sequence[Outcome], seed: int) -> None:
    heading(f"{len(outcomes)} trials, seed {seed}", "Outcome", "Trials")
    for fault in FAULTS:
        row(fault, sum(fault in one.faults for one in outcomes))
    too_high = _share([one.ratio > TOO_HIGH for one in outcomes if one.kind != CENTRAL_BAND])
    row(f"Predicted within {CLOSE:.0%}, central bands aside", _percent(share_close(outcomes)))
    row(f"Predicted over {TOO_HIGH} times, central bands aside", _percent(too_high))


def print_by_mask(outcomes: Sequence[Outcome]) -> None:
    columns = "Trials", "No prediction", "Least", "Median", "Most", f"Within {CLOSE:.0%}"
    heading("Predicted / true error", "Mask", *columns)
    for kind in MASKS:
        if own := [one for one in outcomes if one.kind == kind]:
            ratios = [one.ratio for one in own if one.predicted_error is not None]
            spread = [f"{x:.2f}" for x in np.quantile(ratios, (0, 0.5, 1))] if ratios else "---"
            row(kind, len(own), len(own) - len(ratios), *spread, _percent(share_close(own)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=400, help="how many (default: 400)")
    parser.add_argument("--seed", type=int, default=0, help="another seed draws other trials")
    parser.add_argument("--quick", action="store_true", help="two trials only")
    arguments = parser.parse_args()
    n_trials = 2 if arguments.quick else arguments.trials
    measured, outcomes = scans.load_all(tuple(scans.ALL)[:n_trials]), []
    for number in range(n_trials):
        outcomes.append(one := run_trial(draw_trial(measured, arguments.seed, number)))
        for fault in one.faults:
            errors = f"error {one.error:.1%}, zero-filled {one.zero_filled_error:.1%}"
            figures = f"{errors}, predicted / true {one.ratio:.2f}"
            print(f"{fault}: trial {one.name}; {one.kind}; {figures}", file=sys.stderr)
    print_totals(outcomes, arguments.seed)
    print_by_mask(outcomes)


if __name__ == "__main__":
    main()
