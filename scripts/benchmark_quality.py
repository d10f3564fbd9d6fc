"""Image quality against tuned BART and SigPy, on measured scans and the same samples.

Needs `bart` on the path, and SigPy. The peers' sweeps take about an hour on two cores.
"""

from argparse import Namespace
from pathlib import Path

import numpy as np
from comparison import peers, scans
from comparison.cases import CASES, parse_arguments
from comparison.problem import Problem
from comparison.tables import heading, row

import mri_rffast as rf

METHODS = ("zero-filled", "peel", "auto")
QUICK_SCANS, QUICK_SIDE = ("T1 head", "MPRAGE brain"), 128
LOW_RESOLUTION = 96

Scans = dict[str, np.ndarray]
# By mask, a row for each scan: the columns of the full table.
Tables = dict[str, np.ndarray]
COLUMNS = {
    **dict.fromkeys(("Zero-filled", "`peel`", "`auto`", "BART", "SigPy"), ".2f"),
    "Lead over BART": "+.2f",
    **dict.fromkeys(("SSIM", "BART's", "In the object", "BART's there"), ".3f"),
    "Predicted / true error": ".2f",
}


def psnr(problem: Problem, method: str = "auto") -> float:
    return rf.score(problem.solve(method).image, problem.reference).psnr


def against_peers(measured: Scans, arguments: Namespace) -> Tables:
    heading("Against the peers, PSNR in dB first", "Mask", "Scan", *COLUMNS)
    tables = {}
    for case in CASES:
        table = []
        for name, kspace in measured.items():
            if (kspace.shape[1] > 1) == case.has_coils:
                table.append(_compare(Problem.of(kspace, [case.mask(kspace.shape[2:])]), arguments))
                row(case.name, name, *map(format, table[-1], COLUMNS.values()))
        tables[case.name] = np.array(table)
    return tables


def _compare(problem: Problem, arguments: Namespace) -> tuple[float, ...]:
    result = problem.solve()
    ours, ssim, object_ssim = problem.scores(result.image)
    bart, sigpy = (
        peers.remembered(peer, problem, arguments.reach, arguments.cache)
        for peer in (peers.best_of_bart, peers.best_of_sigpy)
    )
    psnrs = psnr(problem, "zero-filled"), psnr(problem, "peel"), ours, bart.psnr, sigpy.psnr
    ssims = ssim, bart.ssim, object_ssim, bart.object_ssim
    return *psnrs, ours - bart.psnr, *ssims, problem.error_ratio(result)


def summarise(tables: Tables) -> None:
    heading("Means by kind of work", "Mask", *COLUMNS)
    for name, table in tables.items():
        row(name, *map(format, table.mean(axis=0), COLUMNS.values()))
    misses = abs(np.vstack(list(tables.values()))[:, -1] - 1)
    print(f"\nThe predicted error is off by {misses.mean():.1%}, and at most {misses.max():.1%}.")


def plot(tables: Tables, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((7, 3.4), layout="constrained")
    axes = figure.subplots()
    for place, table in enumerate(tables.values()):
        columns = dict(zip(COLUMNS, table.T, strict=True))
        for peer, offset, colour in (("BART", -0.15, "C0"), ("SigPy", 0.15, "C1")):
            leads = columns["`auto`"] - columns[peer]
            label = None if place else f"over {peer}"
            axes.plot(leads, [place + offset] * len(leads), "o", color=colour, label=label)
    axes.axvline(0, color="black", linewidth=1)
    axes.set_yticks(range(len(tables)), list(tables))
    axes.set_xlabel("Lead in PSNR over the peer at its best, in dB; a dot is a scan")
    axes.invert_yaxis()
    axes.legend(loc="lower right")
    figure.savefig(path, dpi=110)


def without_corners(measured: Scans, arguments: Namespace) -> None:
    heading(f"No corners, 2.5x, at a side of {LOW_RESOLUTION}: PSNR", "Scan", "`auto`", "BART")
    for name, kspace in measured.items():
        small = scans.cropped(kspace, LOW_RESOLUTION)
        problem = Problem.of(small, [rf.design_mask(small.shape[2:], 2.5, elliptical=True)])
        bart = peers.remembered(peers.best_of_bart, problem, arguments.reach, arguments.cache)
        row(name, f"{psnr(problem):.2f}", f"{bart.psnr:.2f}")


def error_maps(measured: Scans) -> None:
    heading("Correlation with the true local error", "Mask", "Scan", "Error map", "Gradient")
    for case in (case for case in CASES if case.name.lower().endswith(("graded 4x", "lines 3x"))):
        table = [
            Problem.of(kspace, [case.mask(kspace.shape[2:])]).map_correlations()
            for kspace in measured.values()
            if (kspace.shape[1] > 1) == case.has_coils
        ]
        spans = (f"{c.mean():.2f} ({c.min():.2f} to {c.max():.2f})" for c in np.transpose(table))
        row(case.name, f"{len(table)} scans", *spans)


def against_poisson(measured: Scans) -> None:
    heading(
        "Masks of the same size under `auto`: mean PSNR",
        *("Scans", "Acceleration", "Graded", "SigPy's Poisson disc"),
    )
    for has_coils, acceleration in ((False, 2.5), (False, 4), (False, 8), (True, 4), (True, 8)):
        table = []
        for kspace in (k for k in measured.values() if (k.shape[1] > 1) == has_coils):
            disc = rf.Mask(peers.poisson_disc(kspace.shape[2:], acceleration))
            graded = rf.design_mask(disc.shape, disc.acceleration)
            table.append([psnr(Problem.of(kspace, [mask])) for mask in (graded, disc)])
        means = (f"{score:.2f}" for score in np.mean(table, axis=0))
        row("Several coils" if has_coils else "One coil", f"{acceleration}x", *means)


def papers_brain() -> None:
    heading("The paper's brain, a magnitude image, under its mask: PSNR", *METHODS)
    brain = rf.read_scan(rf.fetch_scan("rffast_brain7t_522")).data.squeeze()[9:513, 9:513]
    problem = Problem.of(rf.to_kspace(brain)[None, None], [rf.paper_mask(brain.shape)])
    row(*(f"{psnr(problem, method):.1f}" for method in METHODS))


def main() -> None:
    arguments = parse_arguments(__doc__, "--cache", "--plot")
    if arguments.quick:
        measured = {name: scans.cropped(scans.load(name), QUICK_SIDE) for name in QUICK_SCANS}
    else:
        measured = scans.load_all()
    tables = against_peers(measured, arguments)
    summarise(tables)
    if arguments.plot:
        plot(tables, arguments.plot)
    without_corners(measured, arguments)
    error_maps(measured)
    against_poisson(measured)
    papers_brain()


if __name__ == "__main__":
    main()
