"""BART and SigPy, each tuned with the reference in hand."""

import json
import subprocess
import tempfile
import warnings
from bisect import bisect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

import mri_rffast as rf
from comparison.problem import Problem, combined
from mri_rffast.containers.cfl import read_cfl, write_cfl

N_ITERATIONS = 100
# Weights are FIRST_WEIGHT times a power of WEIGHT_STEP. BART normalises its data, and the
# scans are scaled to a peak of 1 for SigPy.
FIRST_WEIGHT, WEIGHT_STEP = 0.003, 2.0
# How many steps a sweep may go to either side of its first weight.
REACH = 8
# A sweep ends where a step gains less than this of each score.
LEAST_GAIN = (0.005, 0.0002, 0.0002)
# BART compresses its coils as far as that costs it less than so many dB.
COMPRESSION_LOSS = 0.1
# BART's axes of coils and of time.
COIL_AXIS, TIME_AXIS = 3, 10

# Options of `bart pics`, with the weight left open.
WAVELET, TV = "-R W:3:0:{weight:g}", "-R T:3:0:{weight:g}"
CONVERGED_TV = f"-w1 -i1500 {TV}"
LOW_RANK = "-R L:3:3:{weight:g}"
TEMPORAL_TV = f"-R T:{2**TIME_AXIS}:0:{{weight:g}} -R W:3:0:{{fifth:g}}"

# Takes a weight and gives coil images, `(frames, coils, ny, nx)`.
Solver = Callable[[float], np.ndarray]
Command = tuple[str, ...]


class Best(NamedTuple):
    """A peer's best of each score, and the setting that gave the PSNR."""

    psnr: float
    ssim: float
    object_ssim: float
    weight: float
    options: str = ""
    n_sets: int = 1


class Bart:
    """A problem in BART's files in `folder`. It works on `n_coils` virtual coils, at first all."""

    def __init__(self, folder: Path, problem: Problem) -> None:
        self.folder, self.shape = folder, problem.samples.shape
        self.problem, self.n_coils = problem, self.shape[1]
        write_cfl(folder / "k.cfl", _in_barts_order(problem.samples))
        write_cfl(folder / "pattern.cfl", _in_barts_order(problem.mask[:, None]))
        write_cfl(folder / "maps.cfl", np.ones(self.shape[2:]))

    @property
    def kspace(self) -> str:
        return "k" if self.n_coils == self.shape[1] else "virtual"

    def run(self, *commands: Command) -> None:
        for command in commands:
            subprocess.run(command, cwd=self.folder, check=True, capture_output=True)

    def calibration(self, n_sets: int) -> list[Command]:
        compression = [("bart", "cc", f"-p{self.n_coils}", "k", "virtual")] * (self.kspace != "k")
        maps = "bart", "ecalib", f"-m{n_sets}", self.kspace, "maps"
        return [*compression, maps] if self.shape[1] > 1 else []

    def inversion(self, options: str, weight: float, n_iterations: int = N_ITERATIONS) -> Command:
        own = options.format(weight=weight, fifth=weight / 5).split()
        files = "-p", "pattern", self.kspace, "maps", "image"
        return "bart", "pics", "-S", f"-i{n_iterations}", *own, *files

    def calibrate(self, n_sets: int) -> None:
        self.run(*self.calibration(n_sets))

    def pics(self, options: str, weight: float, n_iterations: int = N_ITERATIONS) -> None:
        self.run(self.inversion(options, weight, n_iterations))

    def solve(self, options: str, weight: float, n_iterations: int = N_ITERATIONS) -> np.ndarray:
        """The images of the measured coils."""
        self.pics(options, weight, n_iterations)
        n_frames, _, ny, nx = self.shape
        maps = read_cfl(self.folder / "maps.cfl").reshape(ny, nx, self.n_coils, -1)
        image = read_cfl(self.folder / "image.cfl").reshape(ny, nx, -1, n_frames)
        if self.kspace != "k":
            virtual, measured = (
                np.moveaxis(read_cfl(self.folder / name), COIL_AXIS, -1).reshape(-1, n)
                for name, n in (("virtual", self.n_coils), ("k", self.shape[1]))
            )
            maps = np.einsum("yxvs,vc->yxcs", maps, np.linalg.lstsq(virtual, measured)[0])
        return np.einsum("yxcs,yxsf->fcyx", maps, image)

    def psnr(self, options: str, weight: float, n_iterations: int = N_ITERATIONS) -> float:
        return peer_scores(self.problem, self.solve(options, weight, n_iterations))[:, 0].max()

    def compress(self, n_sets: int, options: str = WAVELET, weight: float = FIRST_WEIGHT) -> None:
        """From now on, use the fewest virtual coils that cost under `COMPRESSION_LOSS`."""

        def psnr_with(n_coils: int) -> float:
            self.n_coils = n_coils
            self.calibrate(n_sets)
            return self.psnr(options, weight)

        if counts := range(max(n_sets, 2), self.shape[1]):
            least = psnr_with(self.shape[1]) - COMPRESSION_LOSS
            self.n_coils = counts.start + bisect(counts, False, key=lambda n: psnr_with(n) > least)


@contextmanager
def bart_files(problem: Problem) -> Iterator[Bart]:
    with tempfile.TemporaryDirectory() as folder:
        yield Bart(Path(folder), problem)


def best_of_bart(problem: Problem, reach: int, terms: tuple[str, ...] = (WAVELET, TV)) -> Best:
    """The best of the regularisers. With coils, the better one also tries two sets of maps."""
    with bart_files(problem) as bart:

        def tuned(options: str, n_sets: int) -> Best:
            best = _sweep(partial(bart.solve, options), problem, reach)
            return best._replace(options=options, n_sets=n_sets)

        bart.calibrate(1)
        found = [tuned(options, 1) for options in terms]
        if problem.samples.shape[1] > 1:
            bart.calibrate(2)
            found.append(tuned(max(found).options, 2))
    return _best_of(found)


def converged_tv(problem: Problem, reach: int) -> Best:
    return best_of_bart(problem, reach, (CONVERGED_TV,))


def low_rank(problem: Problem, reach: int) -> Best:
    return best_of_bart(problem, reach, (LOW_RANK,))


def temporal_tv(problem: Problem, reach: int) -> Best:
    return best_of_bart(problem, reach, (TEMPORAL_TV,))


def best_of_sigpy(problem: Problem, reach: int) -> Best:
    """The same for SigPy, on one frame. Its ESPIRiT gives one set of maps."""
    return _best_of([_sweep(solve, problem, reach) for solve in sigpy_solvers(problem)])


def remembered(
    peer: Callable[[Problem, int], Best], problem: Problem, reach: int, folder: Path | None
) -> Best:
    """`peer(problem, reach)`, from `folder` if it was found before for the same arrays."""
    if folder is None:
        return peer(problem, reach)
    file = folder / f"{peer.__name__}-{reach}-{problem.digest}.json"
    if not file.exists():
        folder.mkdir(parents=True, exist_ok=True)
        file.write_text(json.dumps(peer(problem, reach)))
    return Best(*json.loads(file.read_text()))


def sigpy_solvers(problem: Problem) -> list[Solver]:
    """l1-wavelet and TV."""
    (samples,), weights = problem.samples, problem.mask[0].astype(np.float32)
    app, maps = _sigpy().app, np.ones_like(samples)
    if len(samples) > 1:
        maps = app.EspiritCalib(samples, show_pbar=False).run()

    def solve(recon: Callable, weight: float) -> np.ndarray:
        options = {"weights": weights, "max_iter": N_ITERATIONS, "show_pbar": False}
        return maps[None] * recon(samples.copy(), maps, weight, **options).run()

    return [partial(solve, recon) for recon in (app.L1WaveletRecon, app.TotalVariationRecon)]


def poisson_disc(shape: tuple[int, int], acceleration: float) -> np.ndarray:
    """SigPy's variable-density Poisson disc, with a 24x24 centre and no corners."""
    return _sigpy().poisson(shape, acceleration, calib=(24, 24), seed=0).real > 0


def peer_scores(problem: Problem, images: np.ndarray) -> np.ndarray:
    """The scores of coil images as they are, and with the measured samples put back."""
    restored = rf.to_image(np.where(problem.mask[:, None], problem.samples, rf.to_kspace(images)))
    return np.nan_to_num([problem.scores(combined(own)) for own in (images, restored)])


def _sweep(solve: Solver, problem: Problem, reach: int) -> Best:
    """The sweep widens, by up to `reach` steps, while the best of any score is at its end."""

    @cache
    def scores(power: int) -> np.ndarray:
        return peer_scores(problem, solve(FIRST_WEIGHT * WEIGHT_STEP**power))

    def is_rising(end: int, others: range) -> bool:
        # Putting the samples back moves the best weight, so each of the six has its own peak.
        before = np.max([scores(power) for power in others], axis=0, initial=-np.inf)
        return abs(end) < reach and bool((scores(end) > before + LEAST_GAIN).any())

    low = high = 0
    while is_rising(low, range(low + 1, high + 1)):
        low -= 1
    while is_rising(high, range(low, high)):
        high += 1
    return _best_of(
        [
            Best(*scores(power).max(axis=0).tolist(), FIRST_WEIGHT * WEIGHT_STEP**power)
            for power in range(low, high + 1)
        ]
    )


def _best_of(found: list[Best]) -> Best:
    return max(found)._replace(
        ssim=max(one.ssim for one in found), object_ssim=max(one.object_ssim for one in found)
    )


def _in_barts_order(array: np.ndarray) -> np.ndarray:
    between = (2, *range(COIL_AXIS + 1, TIME_AXIS))
    return np.expand_dims(array.transpose(2, 3, 1, 0), between)


@cache
def _sigpy():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import sigpy.mri

    return sigpy.mri
