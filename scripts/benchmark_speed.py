"""Time and memory of `reconstruct` in a running process, beside BART and SigPy in the same run.

Needs `bart` on the path, and SigPy. Run it with nothing else running.
"""

from argparse import Namespace
from functools import partial

import numpy as np
import scipy.fft
from comparison import peers, release, scans
from comparison.cases import parse_arguments
from comparison.problem import Problem, combined
from comparison.tables import against, heading, row
from comparison.timing import medians, peak_bytes, seconds

import mri_rffast as rf
from mri_rffast.recon.kernels.lane_fft import transform
from mri_rffast.recon.kernels.lanes import aligned

ACCELERATION = 4
BART_DEFAULT_ITERATIONS = 30
# BART has reached its best once it is within so many dB of it, after one of these counts.
NEAR_BEST, ITERATIONS = 0.1, (5, 7, 10, 15, 20, 30, 45, 65, 100)


def problem_of(kspace: np.ndarray, lines: bool = False) -> Problem:
    return Problem.of(kspace, [rf.design_mask(kspace.shape[2:], ACCELERATION, lines)])


def ours(problem: Problem) -> rf.Reconstruction:
    return rf.reconstruct(problem.samples[0], problem.masks[0])


def warm_calls(measured: dict[str, np.ndarray], arguments: Namespace) -> None:
    columns = "BART, 100 iterations", "BART, 30", "SigPy, 100", *filter(None, [arguments.release])
    heading("One slice: seconds, and times ours", "Work", "BART's coils", "`reconstruct`", *columns)
    brain = measured["T1 brain"]
    # Each with the sets of maps that it needs.
    work = {
        "One coil, T1 head": (problem_of(measured["T1 head"]), 1),
        "One coil, T2 brain": (problem_of(measured["T2 brain, SIAT"]), 1),
        "8 coils": (problem_of(brain), 1),
        "8 coils, folded: two sets of maps": (problem_of(scans.wrapped(brain)), 2),
        "16 coils, lines": (problem_of(scans.with_more_coils(brain, 16), lines=True), 1),
    }
    _run_sigpy(problem_of(scans.cropped(brain[:, :2], 32)))  # Its first call imports and compiles.
    with release.checked_out(arguments.release) as earlier:
        for name, (problem, n_sets) in work.items():
            is_folded = any("two sets" in note for note in ours(problem).notes)
            if is_folded != (n_sets == 2) and not arguments.quick:
                raise SystemExit(f"error: {name}: BART would not have our number of maps")
            with peers.bart_files(problem) as bart:
                bart.compress(n_sets)
                once = partial(_run_bart, bart, n_sets, peers.WAVELET, peers.FIRST_WEIGHT)
                runs = [partial(once, peers.N_ITERATIONS), partial(once, BART_DEFAULT_ITERATIONS)]
                taken, *others = medians(arguments.n_rounds, partial(ours, problem), *runs)
            others.append(seconds(partial(_run_sigpy, problem)))  # It is too slow for more rounds.
            cells = [against(other, taken) for other in others]
            if earlier:  # It is nearer to ours, so it takes more rounds to tell the two apart.
                with release.serving(problem, earlier) as before:
                    pair = medians(5 * arguments.n_rounds, before, partial(ours, problem))
                cells.append(f"{pair[0] / pair[1]:.2f}x")
            row(name, bart.n_coils, f"{taken:.3f}", *cells)


def _run_bart(bart: peers.Bart, n_sets: int, options: str, weight: float, count: int) -> None:
    bart.calibrate(n_sets)
    bart.pics(options, weight, count)


def _run_sigpy(problem: Problem) -> None:
    peers.sigpy_solvers(problem)[0](peers.FIRST_WEIGHT)


def to_barts_best(measured: dict[str, np.ndarray], arguments: Namespace) -> None:
    heading(
        "To BART's best PSNR, with its weight known",
        *("Scan", "BART's best", "Its coils", "Iterations", "Our PSNR", "Our seconds", "BART's"),
    )
    for name, kspace in measured.items():
        problem = problem_of(kspace)
        best = peers.remembered(peers.best_of_bart, problem, arguments.reach, arguments.cache)
        with peers.bart_files(problem) as bart:
            bart.compress(best.n_sets, best.options, best.weight)
            bart.calibrate(best.n_sets)
            for count in ITERATIONS:
                if bart.psnr(best.options, best.weight, count) > best.psnr - NEAR_BEST:
                    break
            tuned = partial(_run_bart, bart, best.n_sets, best.options, best.weight, count)
            taken, theirs = medians(arguments.n_rounds, partial(ours, problem), tuned)
        psnr = problem.scores(ours(problem).image[None])[0]
        cells = f"{best.psnr:.1f}", bart.n_coils, count, f"{psnr:.1f}", f"{taken:.3f}"
        row(name, *cells, against(theirs, taken))


def transforms(shapes: tuple[tuple[int, int], ...], n_rounds: int) -> None:
    heading("One 2D FFT on one core: ms, and times ours", "Shape", "Ours", "NumPy", "SciPy")
    for shape in shapes:
        plane = aligned(shape)
        plane[:] = np.random.default_rng(0).normal(size=shape)
        runs = (
            partial(transform, plane, (0, 1)),
            partial(np.fft.fftn, plane, norm="ortho", out=plane),
            partial(scipy.fft.fft2, plane, norm="ortho", overwrite_x=True),
        )
        taken, *others = 1000 * medians(20 * n_rounds, *runs)
        row("x".join(map(str, shape)), f"{taken:.2f}", *(against(t, taken) for t in others))


def growth_with_size(kspace: np.ndarray, sides: tuple[int, ...], n_rounds: int) -> None:
    heading(
        "Growth with the matrix: heads side by side",
        *("Side", "Seconds", "Per N log N, against the first", "Peak memory / the plane"),
    )
    head, first = combined(rf.to_image(kspace))[0], None
    for side in sides:
        # Equal heads would leave most samples zero.
        gains = np.random.default_rng(0).uniform(0.2, 1, (side // len(head),) * 2)
        tiled = rf.to_kspace(np.kron(gains, head).astype(np.complex64))
        run = partial(ours, problem_of(tiled[None, None]))
        (taken,) = medians(n_rounds, run)
        memory = peak_bytes(run) / tiled.nbytes
        cost = taken / (tiled.size * np.log(tiled.size))
        first = first or cost
        row(side, f"{taken:.2f}", f"{cost / first:.2f}", f"{memory:.1f}")


def growth_with_slices(problem: Problem, counts: tuple[int, ...]) -> None:
    heading("Growth with slices", "Slices", "Seconds per slice", "Peak memory / (input + output)")
    (mask,) = problem.masks
    for n_slices in counts:
        stack = np.repeat(problem.samples[0], n_slices, axis=0)
        scan = rf.Scan(stack, ("slice", "y", "x"), domain="kspace", sampled=mask.array)
        run = partial(rf.reconstruct_scan, scan, mask=mask)
        memory = (peak_bytes(run) + stack.nbytes) / (2 * stack.nbytes)
        row(n_slices, f"{seconds(run) / n_slices:.3f}", f"{memory:.2f}")


def main() -> None:
    arguments = parse_arguments(__doc__, "--cache", "--release")
    quick = arguments.quick
    arguments.n_rounds = 1 if quick else 3
    measured = scans.load_all(("T1 head", "T2 brain, SIAT", "T1 brain"))
    if quick:
        measured = {name: scans.cropped(kspace[:, :2], 64) for name, kspace in measured.items()}
    warm_calls(measured, arguments)
    to_barts_best(measured, arguments)
    transforms(((256, 256), (320, 320), (368, 640)), arguments.n_rounds)
    head = measured["T1 head"]
    growth_with_size(head, (64, 128) if quick else (256, 512, 1024, 2048), arguments.n_rounds)
    growth_with_slices(problem_of(head), (2,) if quick else (16, 64, 256))


if __name__ == "__main__":
    main()
