"""A fully sampled pilot scan: whether it is one, and which of its planes stand for all."""

import math
from collections.abc import Collection, Container

import numpy as np

from mri_rffast.errors import RffastError
from mri_rffast.io.scan import Scan
from mri_rffast.recon.solvers.joint import WINDOW
from mri_rffast.report.wording import times
from mri_rffast.workflow.acquisition import NOTABLE_SHARE, Acquisition
from mri_rffast.workflow.planes import Index, plane_shape, series_of


def sampled_region(pilot: Acquisition, task: str) -> np.ndarray:
    """Where the pilot has samples, `(ny, nx)`: everywhere, unless it is padded or one-sided."""
    if coverage := pilot.coverage:
        if coverage.has_gaps:
            raise RffastError(
                f"{task} needs a fully sampled scan, and this one holds {coverage.share:.1%} of "
                "its k-space; recon reconstructs it, and predicts its error"
            )
        if coverage.share < 1 - NOTABLE_SHARE:
            return coverage.union
    return np.ones(plane_shape(pilot.scan), bool)


def empty_planes(pilot: Acquisition) -> Collection[Index]:
    return pilot.simulation.empty if pilot.simulation else ()


def spread_planes(
    scan: Scan, n_planes: int, is_joint: bool, empty: Container[Index]
) -> list[list[Index]]:
    """About `n_planes` that are not `empty`, evenly spread over the slices and over the frames.

    Each is a group of its own. Joined frames are one group: a slice's middle frames, as many as
    are ever refined together.
    """
    series = [[index for index in frames if index not in empty] for frames in series_of(scan)]
    series = sorted(filter(None, series), key=lambda frames: frames[0][::-1])
    if not series:
        raise RffastError("the scan is empty: every value is zero")
    if is_joint:
        windows = [frames[max(len(frames) - WINDOW, 0) // 2 :][:WINDOW] for frames in series]
        n_slices = min(len(windows), math.ceil(n_planes / len(windows[0])))
        return [windows[int(at * len(windows))] for at in _midpoints(n_slices)]
    if sum(map(len, series)) <= n_planes:
        return [[index] for frames in series for index in frames]
    slices = {at: series[int(at * len(series))] for at in _midpoints(n_planes)}
    picked = (frames[int(at * len(frames))] for at, frames in slices.items())
    return [[index] for index in dict.fromkeys(picked)]


def _midpoints(n_parts: int) -> list[float]:
    return [(part + 0.5) / n_parts for part in range(n_parts)]


def second_hand_warnings(scan: Scan) -> list[str]:
    """The image of an undersampled scan looks fully sampled, unless it records how it was made."""
    speed = scan.settings.get("acceleration")
    if not (isinstance(speed, float | int) and speed > 1):
        return []
    return [
        f"this image was itself reconstructed at {times(speed)}, so it lacks the detail that a "
        "faster scan would lose, and the errors are too low; take a fully sampled scan as the pilot"
    ]
