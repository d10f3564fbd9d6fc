"""The accelerations and planes that a sweep tries, and the fastest mask within an error."""

import math
import time
from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from mri_rffast.errors import RffastError, kind_of
from mri_rffast.io.scan import Scan
from mri_rffast.recon.solvers.joint import WINDOW
from mri_rffast.report.wording import count, times
from mri_rffast.workflow.acquisition import NOTABLE_SHARE, Acquisition, plan_acquisition
from mri_rffast.workflow.masks import design_within, restrict
from mri_rffast.workflow.planes import Index, count_coils, plane_indices, plane_shape, series_of
from mri_rffast.workflow.settings import ScanSettings
from mri_rffast.workflow.stages import CHECKING, RECONSTRUCTING, Stages, silent
from mri_rffast.workflow.sweep.trial import Trial, simulate

# The accelerations that every sweep tries. Whole lines leave wider gaps, and so allow less.
POINT_STEPS = (2, 3, 4, 5, 6, 8, 10, 12)
LINE_STEPS = (1.5, 2, 2.5, 3, 4, 5, 6, 8)
# Where the error asked for lies beyond those, the search goes on through these.
SLOWER, FASTER = (1.5, 1.25, 1.1), (12, 16, 24, 32)
# The step across the error asked for is halved this often, down to this many decimals.
N_HALVINGS, DECIMALS = 3, 1
# Four evenly spaced planes give the error of a whole volume to within a tenth of itself. Smaller
# planes cost less, so more are taken, up to as many voxels as four of 256x256 have.
MIN_PLANES, MAX_PLANES, N_VOXELS = 4, 12, 4 * 256 * 256


@dataclass(frozen=True, eq=False, kw_only=True)
class Sweep:
    """The `trials`, slowest first, on `planes`. `chosen` is the fastest within `max_error`."""

    settings: ScanSettings
    trials: Sequence[Trial]
    planes: Sequence[Index]
    pictured: Index
    max_error: float | None
    chosen: Trial | None
    seconds: float
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    def as_dict(self) -> dict[str, Any]:
        """The fields that `--json` prints."""
        shared = ("optimistic", "method", "axes", "shape", "n_coils", "denoise", "joint")
        return {
            **{name: getattr(self.trials[0].summary, name) for name in shared},
            "lines": self.settings.lines,
            "planes": self.planes,
            "rows": [
                {
                    "acceleration": trial.acceleration,
                    "time_saved": trial.time_saved,
                    **asdict(trial.scores),
                    "low_resolution": {"matrix": trial.matrix, **asdict(trial.low_resolution)},
                }
                for trial in self.trials
            ],
            "max_error": self.max_error,
            "acceleration": self.chosen and self.chosen.acceleration,
            **{name: getattr(self, name) for name in ("seconds", "notes", "warnings")},
        }


def sweep_scan(
    scan: Scan,
    settings: ScanSettings,
    max_error: float | None = None,
    workers: int | None = None,
    stages: Stages = silent,
) -> Sweep:
    """Simulate several accelerations on a few planes, and seek the fastest within `max_error`."""
    start, steps = time.perf_counter(), LINE_STEPS if settings.lines else POINT_STEPS
    pilot = plan_acquisition(scan, replace(settings, acceleration=steps[0]), stages(CHECKING))
    region, empty = _sampled_region(pilot), pilot.simulation.empty if pilot.simulation else set()
    n_planes = min(max(N_VOXELS // (region.size * count_coils(scan)), MIN_PLANES), MAX_PLANES)
    groups = spread_planes(scan, n_planes, pilot.is_joint, empty)
    planes = [index for group in groups for index in group]
    middle = groups[len(groups) // 2]
    pictured = middle[len(middle) // 2]
    n_frames = len(series_of(scan)[0]) if pilot.is_joint else 1
    n_expected = len(steps) + (0 if max_error is None else N_HALVINGS)

    progress = stages(RECONSTRUCTING)
    trials: dict[int, Trial] = {}  # By their number of samples, which close steps may share.
    for asked in _search(steps, trials, max_error):
        if progress:
            progress(len(trials), max(n_expected, len(trials) + 1))
        try:
            designed = design_within(region, replace(settings, acceleration=asked), n_frames)
        except RffastError:  # A small matrix cannot go so fast. The pilot's step was possible.
            continue
        masks = [restrict(mask, region) for mask in designed]
        if masks[0].n_samples not in (*trials, region.sum()):
            trial = simulate(pilot, settings, asked, masks, region, groups, pictured, workers)
            trials[masks[0].n_samples] = trial

    ordered = _slowest_first(trials)
    chosen = None if max_error is None else _fastest_within(ordered, max_error)
    said = (chosen or ordered[0]).summary
    reworded = {
        "padded": f"the pilot holds {region.mean():.1%} of its k-space grid, and every mask stays "
        "within that; accelerations are against the pilot",
        "noisy": "the pilot is noisy, and the noise of skipped samples counts as error",
    }
    notes = [reworded.get(kind_of(note), note) for note in said.notes]
    if chosen and len(planes) < len(plane_indices(scan)) - len(empty):
        notes.append(
            f"the choice rests on {count(len(planes), 'plane')}, so the whole scan's error may be "
            "a little over the limit; recon --mask measures it"
        )
    return Sweep(
        settings=settings,
        trials=ordered,
        planes=planes,
        pictured=pictured,
        max_error=max_error,
        chosen=chosen,
        seconds=time.perf_counter() - start,
        notes=(*notes, *_outdone_notes(ordered)),
        warnings=(*_second_hand_warnings(scan), *said.warnings),
    )


def _sampled_region(pilot: Acquisition) -> np.ndarray:
    """Where the pilot has samples, `(ny, nx)`: everywhere, unless it is padded or one-sided."""
    if coverage := pilot.coverage:
        if coverage.has_gaps:
            raise RffastError(
                f"a sweep needs a fully sampled scan, and this one holds {coverage.share:.1%} of "
                "its k-space; recon reconstructs it, and predicts its error"
            )
        if coverage.share < 1 - NOTABLE_SHARE:
            return coverage.union
    return np.ones(plane_shape(pilot.scan), bool)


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


def _search(
    steps: Sequence[float], trials: Mapping[int, Trial], max_error: float | None
) -> Iterator[float]:
    """The accelerations to try. The caller adds each one's result to `trials` before the next."""
    yield from steps
    if max_error is None:
        return
    for asked in SLOWER:
        if not _fastest_within(_slowest_first(trials), max_error):
            yield asked
    for asked in FASTER:
        if _slowest_first(trials)[-1].error <= max_error:
            yield asked
    for _ in range(N_HALVINGS):
        ordered = _slowest_first(trials)
        best = _fastest_within(ordered, max_error)
        if best and best is not ordered[-1]:
            yield round((best.asked + ordered[ordered.index(best) + 1].asked) / 2, DECIMALS)


def _slowest_first(trials: Mapping[int, Trial]) -> list[Trial]:
    return sorted(trials.values(), key=lambda trial: trial.acceleration)


def _fastest_within(ordered: Sequence[Trial], max_error: float) -> Trial | None:
    return next((trial for trial in reversed(ordered) if trial.error <= max_error), None)


def _outdone_notes(trials: Sequence[Trial]) -> list[str]:
    outdone = [times(trial.acceleration) for trial in trials if trial.is_outdone]
    if not outdone:
        return []
    where = "every acceleration" if len(outdone) == len(trials) else ", ".join(outdone)
    return [f"simply scanning at lower resolution has the smaller error at {where}"]


def _second_hand_warnings(scan: Scan) -> list[str]:
    """The image of an undersampled scan looks fully sampled, unless it records how it was made."""
    speed = scan.settings.get("acceleration")
    if not (isinstance(speed, float | int) and speed > 1):
        return []
    return [
        f"this image was itself reconstructed at {times(speed)}, so it lacks the detail that a "
        "faster scan would lose, and the errors are too low; sweep a fully sampled scan"
    ]
