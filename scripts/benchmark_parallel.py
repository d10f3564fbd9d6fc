"""Everyday parallel imaging, beside pygrappa and BART, each tuned with the reference in hand.

Needs `bart` on the path. The peers' sweeps take about ten minutes on one core. `--only timing`
needs no sweep, but a machine with nothing else running.
"""

from argparse import Namespace
from collections.abc import Callable
from functools import cache, partial
from unittest import mock

import numpy as np
from comparison import peers, release, scans
from comparison.cases import parse_arguments
from comparison.problem import Problem, combined
from comparison.tables import against, heading, row
from comparison.timing import medians
from pygrappa import mdgrappa

import mri_rffast as rf
from mri_rffast.fourier import centred
from mri_rffast.recon.solvers import grappa

# The pattern, its acceleration, and GRAPPA's window, which reaches a measured line on either side.
# Random lines have gaps wider than their centre, on which no kernel can be trained.
MASKS = {
    "Regular 2x": ("regular", 2, (3, 5)),
    "Regular 3x": ("regular", 3, (5, 5)),
    "Regular 4x": ("regular", 4, (7, 5)),
    "CAIPIRINHA 4x": ("caipirinha", 4, (5, 5)),
    "fastMRI 4x": ("random", 4, None),
    "fastMRI 8x": ("random", 8, None),
}
# Each scan, and the masks under which BART is tuned too: that takes most of the time. On
# the 96 lines of the first, fastMRI's centre is too narrow for `ecalib`.
WITH_BART = {
    "Brain, 16 coils": ("Regular 2x", "Regular 3x", "Regular 4x", "CAIPIRINHA 4x"),
    "T1 brain": ("Regular 4x", "fastMRI 4x"),
    "MPRAGE brain": ("Regular 2x", "fastMRI 8x"),
    "Phantom": (),
    "GRE phantom": (),
}
TIMED = (
    ("Brain, 16 coils", "Regular 2x"),
    ("Brain, 16 coils", "Regular 4x"),
    ("MPRAGE brain", "fastMRI 4x"),
    ("T1 brain", "Regular 3x"),
)
# A sweep multiplies or divides its weight by this, while that gains so many dB.
WEIGHT_STEP, LEAST_GAIN = 3.0, 0.01
GRAPPA_FIRST_WEIGHT = 0.01
BART_ITERATIONS = (peers.N_ITERATIONS, 30)


def problem_of(scan: str, mask: str, quick: bool) -> Problem:
    kspace = scans.cropped(scans.load(scan)[:, :4], 64) if quick else scans.load(scan)
    return Problem.of(kspace, [rf.standard_mask(kspace.shape[2:], *MASKS[mask][:2])])


def psnr_inside(problem: Problem, image: np.ndarray) -> float:
    """In the air, amplified noise would earn credit for matching the reference's own."""
    wrong = (abs(image) - problem.reference)[:, problem.inside]
    return float(10 * np.log10(problem.reference.max() ** 2 / np.mean(wrong**2)))


def climb(problem: Problem, solve: peers.Solver, first: float, reach: int) -> peers.Best:
    """The best weight near `first`. Each result is also tried with the samples put back."""

    @cache
    def psnr(power: int) -> float:
        images = solve(first * WEIGHT_STEP**power)
        restored = np.where(problem.mask[:, None], problem.samples, rf.to_kspace(images))
        return max(psnr_inside(problem, combined(one)) for one in (images, rf.to_image(restored)))

    best = 0
    for step in (-1, 1):
        while abs(best + step) <= reach and psnr(best + step) > psnr(best) + LEAST_GAIN:
            best += step
    return peers.Best(psnr(best), np.nan, np.nan, first * WEIGHT_STEP**best)


def run_grappa(problem: Problem, window: tuple[int, int], weight: float) -> np.ndarray:
    (samples,), (mask,) = problem.samples, problem.masks
    centre = samples[:, *map(centred, mask.shape, mask.centre)]
    return rf.to_image(mdgrappa(samples, centre, window, coil_axis=0, lamda=weight))[None]


def grappa_peer(window: tuple[int, int]) -> Callable[[Problem, int], peers.Best]:
    def grappa_inside(problem: Problem, reach: int) -> peers.Best:
        return climb(problem, partial(run_grappa, problem, window), GRAPPA_FIRST_WEIGHT, reach)

    return grappa_inside


def bart_inside(problem: Problem, reach: int) -> peers.Best:
    """l1-wavelet, TV, and the better with two sets of maps. Each starts at the best weight yet."""
    with peers.bart_files(problem) as bart:

        def tuned(options: str, n_sets: int, first: float) -> peers.Best:
            found = climb(problem, partial(bart.solve, options), first, reach)
            return found._replace(options=options, n_sets=n_sets)

        bart.calibrate(1)
        best = tuned(peers.WAVELET, 1, peers.FIRST_WEIGHT)
        best = max(best, tuned(peers.TV, 1, best.weight))
        bart.calibrate(2)
        return max(best, tuned(best.options, 2, best.weight))


def ours(problem: Problem) -> tuple[rf.Reconstruction, str]:
    """Our result, and whether a kernel was tried for it."""
    with mock.patch.object(grappa, "grappa", wraps=grappa.grappa) as kernel:
        return problem.solve(), "yes" if kernel.called else "no"


def quality(arguments: Namespace) -> None:
    heading(
        "PSNR in dB inside the object",
        *("Scan", "Mask", "`auto`", "GRAPPA", "BART", "Kernel tried", "Predicted / true error"),
    )
    rows = [(scan, mask) for scan in WITH_BART for mask in MASKS]
    for scan, mask in rows[:1] if arguments.quick else rows:
        problem, window = problem_of(scan, mask, arguments.quick), MASKS[mask][2]
        tuned = partial(
            peers.remembered, problem=problem, reach=arguments.reach, folder=arguments.cache
        )
        result, tried = ours(problem)
        row(
            scan,
            mask,
            f"{psnr_inside(problem, result.image):.2f}",
            f"{tuned(grappa_peer(window)).psnr:.2f}" if window else "",
            f"{tuned(bart_inside).psnr:.2f}" if mask in WITH_BART[scan] else "",
            tried,
            f"{problem.error_ratio(result):.2f}" if result.estimated_error else "none",
        )


def timing(arguments: Namespace) -> None:
    heading(
        "One slice: seconds, and times ours",
        *("Scan", "Mask", "Kernel tried", "`reconstruct`", "GRAPPA", "BART's coils"),
        *(f"BART, {count} iterations" for count in BART_ITERATIONS),
        *filter(None, [arguments.release]),
    )
    n_rounds = 1 if arguments.quick else 3
    with release.checked_out(arguments.release) as earlier:
        for scan, mask in TIMED[:1] if arguments.quick else TIMED:
            problem, window = problem_of(scan, mask, arguments.quick), MASKS[mask][2]
            _, tried = ours(problem)
            run = partial(rf.reconstruct, problem.samples[0], problem.masks[0])
            with peers.bart_files(problem) as bart:
                bart.compress(1)
                inversion = partial(bart.inversion, peers.WAVELET, peers.FIRST_WEIGHT)
                runs = [
                    partial(bart.run, *bart.calibration(1), inversion(count))
                    for count in BART_ITERATIONS
                ]
                if window:
                    runs.append(partial(run_grappa, problem, window, GRAPPA_FIRST_WEIGHT))
                taken, *others = medians(n_rounds, run, *runs)
            cells = [against(other, taken) for other in others]
            of_grappa = cells.pop() if window else ""
            if earlier:
                with release.serving(problem, earlier) as before:
                    pair = medians(3 * n_rounds, before, run)
                cells.append(f"{pair[0] / pair[1]:.2f}x")
            row(scan, mask, tried, f"{taken:.3f}", of_grappa, bart.n_coils, *cells)


def main() -> None:
    arguments = parse_arguments(__doc__, "--cache", "--release", "--only")
    parts = {"quality": quality, "timing": timing}
    if arguments.only not in (None, *parts):
        raise SystemExit(f"error: --only takes {' or '.join(parts)}")
    for name in [arguments.only] if arguments.only else parts:
        parts[name](arguments)


if __name__ == "__main__":
    main()
