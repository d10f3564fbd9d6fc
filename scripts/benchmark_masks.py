"""Masks for coils against a scanner's, fitted masks on other scans, and echo trains.

Needs the scans in MRI_RFFAST_DATA. It takes about two minutes on one core.
"""

import time

import numpy as np
from comparison import scans
from comparison.cases import parse_arguments
from comparison.problem import combined
from comparison.tables import heading, row

import mri_rffast as rf
from mri_rffast.sampling.orders import ordered_shots
from mri_rffast.sampling.trains import schedule

WITH_COILS = ("MPRAGE brain", "T1 brain", "Phantom", "Brain, 16 coils", "GRE phantom")
STEPS = (2, 3, 4, 6)
# The acceleration, and whether by lines.
ONE_COIL = ((3, True), (5, True), (4, False), (8, False))
SEVERAL_COILS = ((2.5, True), (4, True), (6, True), (8, False))
# Each pilot, the scans that its masks are judged on, and those masks.
FITS = {
    "T2 brain, SIAT": (("T2 brain, SIAT 2", "T2 brain, SIAT 3"), ONE_COIL),
    "T1 brain": (("MPRAGE brain",), SEVERAL_COILS),
    "Patient 1, FSE": (("Patient 2, FSE",), ONE_COIL),
    "Patient 2, FSE": (("Patient 1, FSE",), ONE_COIL),
}
# A train lasts one T2.
TRAIN_LENGTH = 128
QUICK_SIDE = 48


def psnr(kspace: np.ndarray, mask: rf.Mask) -> float:
    """Over the planes of `(planes, coils, ny, nx)`, each reconstructed alone."""
    images = [abs(rf.reconstruct(plane, mask, workers=1).image) for plane in kspace]
    return rf.score(np.array(images), abs(combined(rf.to_image(kspace)))).psnr


def against_scanners(measured: dict[str, np.ndarray], steps: tuple[int, ...]) -> None:
    heading("Gain in dB of the default for coils, with as many samples", "Over", *measured, "Mean")
    rivals = [(f"Regular lines, step {step}", "regular", step) for step in steps]
    rivals += [("CAIPIRINHA 4x", "caipirinha", 4), ("Poisson disc 8x", "poisson", 8)]
    for label, pattern, acceleration in rivals:
        gains = []
        for kspace in measured.values():
            theirs = rf.standard_mask(kspace.shape[2:], pattern, acceleration)
            options = {"lines": theirs.lines, "coils": kspace.shape[1]}
            ours = rf.design_mask(theirs.shape, theirs.acceleration, **options)
            gains.append(psnr(kspace, ours) - psnr(kspace, theirs))
        row(label, *(f"{gain:+.2f}" for gain in (*gains, np.mean(gains))))


def fitted(measured: dict[str, np.ndarray], fits: dict[str, tuple]) -> None:
    heading(
        "Gain in dB of a fitted mask over the default for one coil",
        *("Pilot", "Judged on", "Masks", "Gains", "Mean", "Seconds to fit, at most"),
    )
    for name, (others, cases) in fits.items():
        kspace, masks, seconds = measured[name], [], []
        pilot = kspace[0]
        if len(kspace) > 1:
            pilot = rf.Scan(kspace[:, 0], ("slice", "y", "x"), "kspace")
        for case in cases:
            start = time.process_time()
            masks.append(rf.fit_mask(pilot, *case, workers=1))
            seconds.append(time.process_time() - start)
        labels = ", ".join(f"{'lines' if lines else 'points'} {r:g}x" for r, lines in cases)
        for other in others:
            defaults = (rf.design_mask(kspace.shape[2:], *case) for case in cases)
            pairs = zip(masks, defaults, strict=True)
            gains = [psnr(measured[other], a) - psnr(measured[other], b) for a, b in pairs]
            listed = ", ".join(f"{gain:+.2f}" for gain in gains)
            row(name, other, labels, listed, f"{np.mean(gains):+.2f}", f"{max(seconds):.1f}")


def trains(kspace: np.ndarray) -> None:
    """The decay is relative to that of DC, and the error is against the scan without any."""
    mask = rf.design_mask(kspace.shape[-2:], 4)
    truth = rf.to_image(kspace)

    def error(shots: np.ndarray, echoes: np.ndarray) -> str:
        decay = np.zeros(mask.shape, np.float32)
        decay[tuple(shots.T)] = np.exp(-echoes / TRAIN_LENGTH)
        decayed = kspace * decay / decay[mask.shape[0] // 2, mask.shape[1] // 2]
        return f"{rf.score(abs(rf.reconstruct(decayed, mask).image), abs(truth)).error:.1%}"

    heading(
        f"Error at 4x under trains of {TRAIN_LENGTH}",
        *("Order", "No decay", "Table cut into trains", "`--train-length`", "Its mean jump"),
    )
    for order in "linear", "centre-out":
        plain = ordered_shots(mask.array, order, False)
        turns, planned = np.arange(len(plain)), schedule(mask.array, order, False, TRAIN_LENGTH)
        errors = error(plain, 0 * turns), error(plain, turns % TRAIN_LENGTH)
        jump = f"{planned.jumps_within_trains().mean():.1f}"
        row(order, *errors, error(planned.shots, planned.echoes), jump)


def main() -> None:
    with_coils, steps, fits = WITH_COILS, STEPS, FITS
    is_quick = parse_arguments(__doc__).quick
    if is_quick:
        with_coils, steps = WITH_COILS[:1], STEPS[:1]
        fits = {"T2 brain, SIAT": (("T2 brain, SIAT 2",), ONE_COIL[:1])}
    judged = (other for others, _ in fits.values() for other in others)
    measured = scans.load_all((*with_coils, *fits, *judged))
    if is_quick:
        measured = {name: scans.cropped(kspace, QUICK_SIDE) for name, kspace in measured.items()}
    against_scanners({name: measured[name] for name in with_coils}, steps)
    fitted(measured, fits)
    trains(measured["T2 brain, SIAT"][0, 0])


if __name__ == "__main__":
    main()
