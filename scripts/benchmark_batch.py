"""How `mri-rffast batch` scales with cores, scans and slices. Prints the table in docs/batch.md.

Every figure is a ratio within this run. Times cover the whole command, start-up included. Linux
only, since it pins processes to cores and reads their peak memory from /proc.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil

import mri_rffast as rf

POLL_SECONDS = 0.1
NOISE = 0.02


@dataclass(frozen=True)
class Sizes:
    """How many scans, the side of their planes, and the same for the slices of the volume."""

    few: int
    many: int
    side: int
    n_slices: int
    volume_side: int
    volume_method: str


FULL = Sizes(few=20, many=200, side=256, n_slices=1000, volume_side=256, volume_method="auto")
QUICK = Sizes(few=4, many=40, side=128, n_slices=1000, volume_side=256, volume_method="zero-filled")


@dataclass(frozen=True)
class Cost:
    seconds: float
    n_bytes: int


def heads(n_slices: int, side: int, seed: int) -> rf.Scan:
    """The sample head with complex noise, different in every slice."""
    head = rf.head_scan().data[0]
    head = head[:: len(head) // side, :: len(head) // side] / head.max()
    random = np.random.default_rng(seed)
    data = np.empty((n_slices, side, side), np.complex64)
    for plane in data:
        real, imaginary = random.normal(0, NOISE, (2, side, side))
        plane[:] = head + real + 1j * imaginary
    return rf.Scan(data, ("slice", "y", "x"), affine=np.diag([1.0, 1, 3, 1]))


def write_study(folder: Path, n_scans: int, n_slices: int, side: int) -> Path:
    for number in range(n_scans):
        rf.write_scan(heads(n_slices, side, number), folder / f"sub-{number:03d}" / "head.nii")
    return folder


def note_peaks(pid: int, peaks: dict[int, int]) -> None:
    """Record the highest resident memory so far of a process and of all its descendants."""
    with suppress(OSError, psutil.Error):
        for one in (pid, *(child.pid for child in psutil.Process(pid).children(recursive=True))):
            if found := re.search(r"VmHWM:\s*(\d+) kB", Path(f"/proc/{one}/status").read_text()):
                peaks[one] = 1024 * int(found[1])


def run(study: Path, cores: list[int], *options: str) -> Cost:
    """One batch into a new folder, on these cores alone. Its processes' peaks are added up."""
    with tempfile.TemporaryDirectory(dir=study.parent) as output, tempfile.TemporaryFile() as log:
        command = [sys.executable, "-m", "mri_rffast.cli", "batch", study, "-o", output, *options]
        peaks: dict[int, int] = {}
        start = time.perf_counter()
        with subprocess.Popen(
            command, stdout=log, stderr=log, preexec_fn=lambda: os.sched_setaffinity(0, cores)
        ) as process:
            while process.poll() is None:
                note_peaks(process.pid, peaks)
                time.sleep(POLL_SECONDS)
        seconds = time.perf_counter() - start
        log.seek(0)
        if process.returncode or len(peaks) < 2:
            sys.exit(f"the batch failed, or its workers were not seen:\n{log.read().decode()}")
    return Cost(seconds, sum(peaks.values()))


def measure(sizes: Sizes, scratch: Path, cores: list[int]) -> list[tuple[str, str, float, str]]:
    few = write_study(scratch / "few", sizes.few, 1, sizes.side)
    many = write_study(scratch / "many", sizes.many, 1, sizes.side)
    volume = write_study(scratch / "volume", 1, sizes.n_slices, sizes.volume_side)
    run(few / "sub-000", cores)  # Compiles the kernels, if this is a new install.
    alone, both, short = run(many, cores[:1]), run(many, cores), run(few, cores)
    large = run(volume, cores, "--method", sizes.volume_method)
    size = sizes.n_slices * sizes.volume_side**2 * np.dtype(np.complex64).itemsize
    per_scan = both.seconds / sizes.many, short.seconds / sizes.few
    growth = f"{sizes.many} scans over {sizes.few}"
    return [
        (
            f"Time on one core over two, {sizes.many} scans of {sizes.side}x{sizes.side}",
            f"{alone.seconds:.1f} s / {both.seconds:.1f} s",
            alone.seconds / both.seconds,
            "at least 1.7",
        ),
        (
            f"Time per scan, {growth}",
            "{:.2f} s / {:.2f} s".format(*per_scan),
            per_scan[0] / per_scan[1],
            "about 1, or less",
        ),
        (
            f"Peak memory, {growth}",
            f"{both.n_bytes / 1e6:.0f} MB / {short.n_bytes / 1e6:.0f} MB",
            both.n_bytes / short.n_bytes,
            "about 1",
        ),
        (
            f"Peak memory over complex size, {sizes.n_slices:,} slices of "
            f"{sizes.volume_side}x{sizes.volume_side}, `{sizes.volume_method}`",
            f"{large.n_bytes / 1e6:.0f} MB / {size / 1e6:.0f} MB",
            large.n_bytes / size,
            "about 3, or less",
        ),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="less work, so start-up weighs more")
    sizes = QUICK if parser.parse_args().quick else FULL
    cores = sorted(os.sched_getaffinity(0))[:2]
    if len(cores) < 2:
        sys.exit("this benchmark needs two cores")
    with tempfile.TemporaryDirectory() as scratch:
        rows = measure(sizes, Path(scratch), cores)
    print("| Figure | Measured | Ratio | Target |\n|---|---|---|---|")
    for figure, measured, ratio, target in rows:
        print(f"| {figure} | {measured} | {ratio:.2f} | {target} |")


if __name__ == "__main__":
    main()
