"""The accelerations and planes that a sweep tries, and the fastest mask within an error."""

import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

from mri_rffast.errors import RffastError, kind_of
from mri_rffast.io.scan import Scan
from mri_rffast.report.wording import count, times
from mri_rffast.sampling.density import Density, default_density
from mri_rffast.sampling.mask import Mask
from mri_rffast.threads import single_threaded_blas
from mri_rffast.workflow.acquisition import plan_acquisition
from mri_rffast.workflow.density_search import fit_density
from mri_rffast.workflow.masks import design_within, restrict
from mri_rffast.workflow.pilots import (
    empty_planes,
    sampled_region,
    second_hand_warnings,
    spread_planes,
)
from mri_rffast.workflow.planes import Index, count_coils, plane_indices, series_of
from mri_rffast.workflow.settings import ScanSettings
from mri_rffast.workflow.stages import CHECKING, FITTING, RECONSTRUCTING, Stages, silent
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
                    "regular": trial.regular and asdict(trial.regular),
                    "fitted": trial.is_fitted,
                }
                for trial in self.trials
            ],
            "max_error": self.max_error,
            "acceleration": self.chosen and self.chosen.acceleration,
            **{name: getattr(self, name) for name in ("seconds", "notes", "warnings")},
        }


@single_threaded_blas()
def sweep_scan(
    scan: Scan,
    settings: ScanSettings,
    max_error: float | None = None,
    workers: int | None = None,
    stages: Stages = silent,
) -> Sweep:
    """Simulate several accelerations on a few planes, and seek the fastest within `max_error`.

    Near that error the density is fitted to the pilot.
    """
    start, steps = time.perf_counter(), LINE_STEPS if settings.lines else POINT_STEPS
    pilot = plan_acquisition(scan, replace(settings, acceleration=steps[0]), stages(CHECKING))
    region, empty = sampled_region(pilot, "a sweep"), empty_planes(pilot)
    n_planes = min(max(N_VOXELS // (region.size * count_coils(scan)), MIN_PLANES), MAX_PLANES)
    groups = spread_planes(scan, n_planes, pilot.is_joint, empty)
    planes = [index for group in groups for index in group]
    middle = groups[len(groups) // 2]
    pictured = middle[len(middle) // 2]
    n_frames = len(series_of(scan)[0]) if pilot.is_joint else 1
    n_expected = len(steps) + (0 if max_error is None else N_HALVINGS)

    progress = stages(RECONSTRUCTING)
    trials: dict[int, Trial] = {}  # By their number of samples, which close steps may share.

    def design(asked: float, density: Density | None) -> list[Mask]:
        own = replace(settings, acceleration=asked)
        masks = design_within(region, own, n_frames, count_coils(scan), density)
        return [restrict(mask, region) for mask in masks]

    def attempt(asked: float, density: Density | None = None) -> None:
        """A fitted `density` replaces the default at the same acceleration only if it is better."""
        if progress:
            progress(len(trials), max(n_expected, len(trials) + 1))
        try:
            masks = design(asked, density)
        except RffastError:  # A small matrix cannot go so fast. The pilot's step was possible.
            return
        known = trials.get(masks[0].n_samples)
        if masks[0].n_samples == region.sum() or (known and (known.is_fitted or not density)):
            return
        trial = simulate(pilot, settings, asked, masks, region, groups, pictured, workers)
        if not known or trial.error < known.error:
            trials[masks[0].n_samples] = replace(trial, is_fitted=density is not None)

    for asked in _coarse_steps(steps, trials, max_error):
        attempt(asked)
    if max_error is not None and (best := _fastest_within(_slowest_first(trials), max_error)):
        default = default_density(best.asked, settings.lines, count_coils(scan))
        fit = fit_density(
            pilot, groups, partial(design, best.asked), default, workers, stages(FITTING)
        )
        progress = stages(RECONSTRUCTING)
        if fit.gain:
            for asked in _steps_from(best, trials, max_error):
                attempt(asked, fit.density)
        for asked in _halvings(trials, max_error):
            attempt(asked, fit.density if fit.gain else None)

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
        warnings=(*second_hand_warnings(scan), *said.warnings),
    )


def _coarse_steps(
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


def _steps_from(best: Trial, trials: Mapping[int, Trial], max_error: float) -> Iterator[float]:
    """The acceleration of `best` and those above it, up to the first that still fails."""
    ordered = _slowest_first(trials)
    for trial in ordered[ordered.index(best) :]:
        yield trial.asked
        if trials[trial.masks[0].n_samples].error > max_error:
            break


def _halvings(trials: Mapping[int, Trial], max_error: float) -> Iterator[float]:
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
