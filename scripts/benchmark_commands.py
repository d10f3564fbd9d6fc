"""Time and memory of `mri-rffast recon`, from file to file, beside BART in the same run.

Needs `bart` on the path, 2 GB of room for files, and Linux. Run it with nothing else running.
An earlier release needs 6 GB of memory. Its parts, for `--only`, are one-coil, volume and 3d.
"""

import os
import subprocess
import sys
import tempfile
from functools import partial
from itertools import product
from pathlib import Path

import h5py
import numpy as np
from comparison import peers, release, scans
from comparison.cases import parse_arguments
from comparison.problem import Problem, combined
from comparison.release import Environment
from comparison.tables import against, heading, row
from comparison.timing import Cost, medians, process_cost, seconds

import mri_rffast as rf
from mri_rffast.containers.cfl import write_cfl
from mri_rffast.fourier import centred, frequencies

ACCELERATION = 4
RECON = sys.executable, "-m", "mri_rffast.cli", "recon"
PICS = "bart", "pics", "-S", "-R", "W:3:0:0.003", "-p", "pattern"
# BART keeps slices on this axis, and `pics -L` takes them one at a time.
BART_SLICE_AXIS = 13
# Slices, coils, lines and readout: fastMRI's knees.
VOLUME, QUICK_VOLUME = (35, 15, 368, 640), (2, 3, 64, 80)
# The readout, the two phase encodings and the coils of a 3D scan.
SCAN_3D, QUICK_SCAN_3D = (192, 192, 128, 32), (8, 40, 32, 4)
ACCELERATION_3D = 6
# Its outermost planes are moved by so many pixels.
DRIFT = 3
# It is timed again with so many times fewer slices.
GROWTH = 10
COLUMNS = "Seconds", "Peak memory, MB", "Over the file"
# BART does the same work on each slice, so it is timed on a few.
BART_SLICES = 2
PARTS = "one-coil", "volume", "3d"

Versions = dict[str, Environment]


def one_coil(kspace: np.ndarray, n_slices: int, n_rounds: int, versions: list[Environment]) -> None:
    mask = rf.design_mask(kspace.shape[2:], ACCELERATION)
    shape = (*mask.shape, *[1] * (BART_SLICE_AXIS - 2), n_slices)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        arrays = {"k": kspace * mask.array, "maps": np.ones(mask.shape), "pattern": mask.array}
        for stem, array in arrays.items():
            write_cfl(folder / f"{stem}.cfl", np.repeat(array, n_slices).reshape(shape))
        run = partial(subprocess.run, cwd=folder, check=True, capture_output=True)
        recons = [
            partial(run, (*RECON, "k.cfl", "-o", f"{i}.cfl"), env=_freshly_installed(own, folder))
            for i, own in enumerate(versions)
        ]
        rest = f"-L{2**BART_SLICE_AXIS}", "k", "maps", "image"
        barts = [partial(run, (*PICS, f"-i{count}", *rest)) for count in (100, 30)]
        first, *_ = map(seconds, recons)
        taken, *others = medians(n_rounds, recons[0], *barts, *recons[1:])
    row(n_slices, f"{first:.1f}", f"{taken:.2f}", *(against(other, taken) for other in others))


def _freshly_installed(environment: Environment, folder: Path) -> Environment:
    """With no kernel compiled yet, and with Python's bytecode kept, as an install keeps it."""
    kept = {"NUMBA_CACHE_DIR": str(folder / "kernels"), "PYTHONDONTWRITEBYTECODE": ""}
    return {**environment, **kept}


def write_volume(path: Path, brain: np.ndarray, shape: tuple[int, ...]) -> list[Problem]:
    """A fastMRI file. Returns the slices that BART is timed on."""
    n_slices, n_coils, ny, nx = shape
    mask, problems = rf.design_mask((ny, nx), ACCELERATION, lines=True), []
    resized = _resized(brain, ny, nx)
    with h5py.File(path, "w") as file:
        file["mask"] = mask.array[:, 0]
        stored = file.create_dataset("kspace", (n_slices, n_coils, nx, ny), np.complex64)
        for i in range(n_slices):
            kspace = scans.with_more_coils(resized, n_coils, seed=i)
            stored[i] = (kspace[0] * mask.array).swapaxes(1, 2)
            problems += [Problem.of(kspace, [mask])] if i < BART_SLICES else []
    return problems


def write_3d(path: Path, brain: np.ndarray, shape: tuple[int, ...]) -> list[Problem]:
    """A `.cfl` whose planes show the brain, moved a little further in each and with its own noise.

    Returns the planes that BART is timed on.
    """
    nx, ny, nz, n_coils = shape
    mask, kspace = rf.design_mask((ny, nz), ACCELERATION_3D), _on_grid(brain, ny, nz)
    while kspace.shape[1] < n_coils:  # Each split is across the last one.
        kspace = scans.with_more_coils(kspace.swapaxes(2, 3), n_coils, noise=0)
    kspace = kspace if kspace.shape[2] == ny else kspace.swapaxes(2, 3)
    kspace = kspace[:, :n_coils] / combined(rf.to_image(kspace[:, :n_coils])).max()
    kz = frequencies((ny, nz))[1] / nz
    samples, problems = np.empty((n_coils, mask.n_samples, nx), np.complex64), []
    for x, place in enumerate(np.linspace(-1, 1, nx)):
        gain = (1 - place**2 / 2) * np.exp(2j * np.pi * kz * DRIFT * place)
        plane = scans.with_noise(kspace * gain.astype(np.complex64), seed=x)
        samples[..., x] = plane[0][:, mask.array]
        if 0 <= x - nx // 2 < BART_SLICES:
            problems.append(Problem.of(plane, [mask]))
    grid = np.zeros((n_coils, nz, ny, nx), np.complex64)
    grid.swapaxes(1, 2)[:, mask.array] = rf.to_kspace(samples, (-1,))
    write_cfl(path, grid.T)
    return problems


def whole_scan(path: Path, problems: list[Problem], n_slices: int, versions: Versions) -> Cost:
    """Prints a row for each version and for BART, and returns our cost."""
    costs = {name: _recon_cost(path, own) for name, own in versions.items()}
    each, n_coils = _barts_cost(problems)
    costs[f"BART, slice by slice, on {n_coils} coils"] = Cost(n_slices * each.seconds, each.peaks)
    ours = next(iter(costs.values()))
    for name, cost in costs.items():
        memory = f"{cost.n_bytes / 1e6:.0f}", f"{cost.n_bytes / path.stat().st_size:.2f}"
        row(name, against(cost.seconds, ours.seconds), *memory)
    return ours


def volume(brain: np.ndarray, shape: tuple[int, ...], versions: Versions) -> None:
    heading("A volume of fastMRI's size", "", *COLUMNS)
    with tempfile.TemporaryDirectory() as name:
        path = Path(name, "volume.h5")
        whole_scan(path, write_volume(path, brain, shape), shape[0], versions)


def scan_3d(brain: np.ndarray, shape: tuple[int, ...], versions: Versions) -> None:
    nx, *rest = shape
    few = max(nx // GROWTH, 2)
    with tempfile.TemporaryDirectory() as name:
        path = Path(name, "scan.cfl")
        heading(f"A 3D scan of {nx}x{rest[0]}x{rest[1]} with {rest[2]} coils", "", *COLUMNS)
        whole = whole_scan(path, write_3d(path, brain, shape), nx, versions)
        n_bytes = path.stat().st_size / ACCELERATION_3D / nx
        write_3d(path, brain, (few, *rest))
        part = _recon_cost(path, dict(os.environ))
    heading(
        f"Growth from {few} slices of it to {nx}",
        *("Slices, times", "Seconds, times", "Memory, times", "Added memory / added samples"),
    )
    added = (whole.n_bytes - part.n_bytes) / ((nx - few) * n_bytes)
    growth = nx / few, whole.seconds / part.seconds, whole.n_bytes / part.n_bytes, added
    row(*(f"{ratio:.2f}" for ratio in growth))


def compile_kernels(brain: np.ndarray, versions: Versions) -> None:
    """Each version's first run with coils compiles, and must not be timed."""
    with tempfile.TemporaryDirectory() as name:
        write_volume(Path(name, "volume.h5"), scans.cropped(brain, 40), QUICK_VOLUME)
        write_3d(Path(name, "scan.cfl"), brain, QUICK_SCAN_3D)
        for file, environment in product(("volume.h5", "scan.cfl"), versions.values()):
            _recon_cost(Path(name, file), environment)


def _recon_cost(path: Path, environment: Environment) -> Cost:
    return process_cost((*RECON, path, "-o", "image.nii"), cwd=path.parent, env=environment)


def _on_grid(kspace: np.ndarray, ny: int, nx: int) -> np.ndarray:
    """At a lower resolution."""
    return kspace[..., centred(kspace.shape[2], ny), centred(kspace.shape[3], nx)]


def _resized(kspace: np.ndarray, ny: int, nx: int) -> np.ndarray:
    """On a finer grid, with the readout oversampled twice."""
    margins = [(n - own) // 2 for n, own in zip((ny, nx // 2), kspace.shape[2:], strict=True)]
    images = rf.to_image(np.pad(kspace, [(0, 0), (0, 0), *((m, m) for m in margins)]))
    return rf.to_kspace(np.pad(images, [(0, 0)] * 3 + [(nx // 4, nx // 4)]))


def _barts_cost(problems: list[Problem]) -> tuple[Cost, int]:
    """Of `cc`, `ecalib` and `pics` on a slice; and the virtual coils, which the first one sets."""

    def commands(bart: peers.Bart) -> list[peers.Command]:
        return [*bart.calibration(1), bart.inversion(peers.WAVELET, peers.FIRST_WEIGHT)]

    with peers.bart_files(problems[0]) as first:
        first.compress(n_sets=1)
        # Watching a process delays the news of its end, so memory and time are taken apart.
        peak = max(process_cost(command, cwd=first.folder).n_bytes for command in commands(first))
    times = []
    for problem in problems:
        with peers.bart_files(problem) as bart:
            bart.n_coils = first.n_coils
            times.append(seconds(partial(bart.run, *commands(bart))))
    return Cost(float(np.mean(times)), [peak]), first.n_coils


def main() -> None:
    arguments = parse_arguments(__doc__, "--release", "--only")
    if arguments.only not in (None, *PARTS):
        sys.exit(f"error: --only takes one of {', '.join(PARTS)}")
    parts = PARTS if arguments.only is None else (arguments.only,)
    head, brain = scans.load("T1 head"), scans.load("T1 brain")
    if arguments.quick:
        head, brain = scans.cropped(head, 64), scans.cropped(brain, 40)
    with release.checked_out(arguments.release) as earlier:
        versions = {"`recon`": dict(os.environ)} | ({arguments.release: earlier} if earlier else {})
        if "one-coil" in parts:
            heading(
                "One coil, .cfl to .cfl: seconds, and times ours",
                *("Slices", "First ever run", "`recon`", "BART, 100 iterations", "BART, 30"),
                *list(versions)[1:],
            )
            for n_slices, n_rounds in ((2, 1),) if arguments.quick else ((1, 9), (64, 1)):
                one_coil(head, n_slices, n_rounds, list(versions.values()))
        if parts != ("one-coil",):
            compile_kernels(brain, versions)
        if "volume" in parts:
            volume(brain, QUICK_VOLUME if arguments.quick else VOLUME, versions)
        if "3d" in parts:
            scan_3d(brain, QUICK_SCAN_3D if arguments.quick else SCAN_3D, versions)


if __name__ == "__main__":
    main()
