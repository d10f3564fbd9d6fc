"""A sweep in words, for the terminal, and as a page with its curves and the images along them."""

import math
from collections.abc import Mapping
from functools import partial

import numpy as np

from mri_rffast.atomic import StrPath
from mri_rffast.report.page import GreyScale, Page, Picture, View, render_page
from mri_rffast.report.wording import SCORE_HEADINGS, count, percent, score_cells, times
from mri_rffast.workflow.pictures import (
    Comparison,
    explain_true_error,
    file_names,
    grey_scale,
    mask_picture,
    setting_rows,
)
from mri_rffast.workflow.planes import Index, describe_plane, describe_shape
from mri_rffast.workflow.summary import describe_method
from mri_rffast.workflow.sweep.search import Sweep
from mri_rffast.workflow.sweep.trial import Trial

LOWER, REGULAR = "Lower resolution", "Regular lines"


def sweep_facts(sweep: Sweep) -> list[tuple[str, str]]:
    summary = sweep.trials[0].summary
    coils = f", from {count(summary.n_coils, 'coil')}" if summary.n_coils > 1 else ""
    kind = "lines of a 2D scan" if sweep.settings.lines else "points, the ky-kz plane of a 3D scan"
    n_planes, n_used = math.prod(summary.shape[:-2]), len(sweep.planes)
    used = f"{n_used} of {n_planes} planes" if n_used < n_planes else count(n_used, "plane")
    rows = [
        ("Pilot", describe_shape(summary.axes, summary.shape) + coils),
        ("Masks", kind),
        ("Method", describe_method(summary)),
        ("Time", f"{sweep.seconds:.1f} s for {len(sweep.trials)} simulations of {used}"),
    ]
    if fitted := [times(trial.acceleration) for trial in sweep.trials if trial.is_fitted]:
        rows.append(("Fitted", f"the masks at {', '.join(fitted)} suit this pilot's protocol"))
    if chosen := sweep.chosen:
        choice = f"{times(chosen.acceleration)}, with an error of {percent(chosen.error)}"
        rows.append(("Chosen", f"{choice}: the fastest within {percent(sweep.max_error)}"))
    return rows


def sweep_rows(sweep: Sweep) -> list[list[str]]:
    """A table with a header: the simulated scans, then each alternative and its scores."""
    regular = [f"{REGULAR}: {SCORE_HEADINGS[-1]}"] if sweep.trials[0].regular else []
    return [
        ["Acceleration", "Time saved", *SCORE_HEADINGS, LOWER, *SCORE_HEADINGS, *regular],
        *(
            [
                times(trial.acceleration) + (" (chosen)" if trial is sweep.chosen else ""),
                f"{trial.time_saved:.0%}",
                *score_cells(trial.scores),
                "x".join(map(str, trial.matrix)),
                *score_cells(trial.low_resolution),
                *(score_cells(trial.regular)[-1:] if trial.regular else ()),
            ]
            for trial in sweep.trials
        ),
    ]


def render_sweep(sweep: Sweep, files: Mapping[str, StrPath | None]) -> str:
    """The page, as HTML. Its slider moves through the accelerations, on one plane."""
    names, acquisition = file_names(files), sweep.trials[0].acquisition
    reference = acquisition.plane(sweep.pictured)[1]
    assert reference is not None  # Every plane of a simulation has a source.
    source = acquisition.finish(reference)
    scale = grey_scale([source])
    options = ("lines", "seed", "add_phase", "add_noise", "denoise", "joint")
    settings = {name: getattr(sweep.settings, name) for name in options}
    planes = [_comparison(trial, sweep.pictured, source) for trial in sweep.trials]
    first = sweep.trials.index(sweep.chosen) if sweep.chosen else len(sweep.trials) // 2
    headings, *rows = sweep_rows(sweep)
    has_regular = sweep.trials[0].regular is not None
    groups = [("", 2), ("Result", 3), (f"{LOWER}, in the same time", 4)]
    groups += [(REGULAR, 1)] if has_regular else []
    headings = ["Matrix" if one == LOWER else one.removeprefix(f"{REGULAR}: ") for one in headings]
    page = Page(
        title=f"How fast {names['Input']} may be",
        facts=sweep_facts(sweep),
        explanation=[
            "The result is reconstructed from an undersampled scan. The lower resolution takes "
            "the same time: it spends as many readouts on the centre of k-space."
            + (" Regular lines are a scanner's, in that time too." if has_regular else ""),
            explain_true_error(acquisition),
        ],
        warnings=sweep.warnings,
        notes=sweep.notes,
        charts=_curves(sweep),
        charts_title="Scores against acceleration",
        views=[_view(sweep, row, plane, scale) for row, plane in enumerate(planes)],
        first_view=first,
        scale=scale,
        error_range=planes[first].error_range(),
        step="Acceleration",
        table=[headings, *rows],
        column_groups=groups,
        settings=[*names.items(), *setting_rows(settings)],
    )
    return render_page(page)


def _comparison(trial: Trial, index: Index, source: np.ndarray) -> Comparison:
    summaries = {LOWER: trial.low_resolution_summary, "Result": trial.summary}
    return Comparison(
        images={LOWER: trial.low_resolution_image, "Result": trial.image, "Source": source},
        details={LOWER: "x".join(map(str, trial.matrix))},
        true_errors={
            name: plane.scores.error
            for name, summary in summaries.items()
            for plane in summary.planes
            if plane.index == index and plane.scores
        },
    )


def _view(sweep: Sweep, row: int, plane: Comparison, scale: GreyScale) -> View:
    trial = sweep.trials[row]
    scan, mask = trial.acquisition.scan, trial.acquisition.mask_of(sweep.pictured)
    pictures = plane.pictures(scale, scan.affine)
    title = (
        f"{times(trial.acceleration)}: a true error of {percent(trial.error)}, against "
        f"{percent(trial.low_resolution.error)} at lower resolution"
    )
    if len(sweep.planes) > 1:
        title += f", over {len(sweep.planes)} planes. Pictured: "
        title += describe_plane(scan, sweep.pictured)
    return View(row, title, [*pictures, mask_picture(mask)] if mask else pictures)


def _curves(sweep: Sweep) -> list[Picture]:
    from mri_rffast.report.charts import line_chart

    speeds = [trial.acceleration for trial in sweep.trials]
    scans = {
        "Result": [trial.scores for trial in sweep.trials],
        LOWER: [trial.low_resolution for trial in sweep.trials],
    }
    if regular := [trial.regular for trial in sweep.trials if trial.regular]:
        scans[REGULAR] = regular

    def curves(name: str, factor: float = 1) -> dict[str, list[float]]:
        return {scan: [factor * getattr(one, name) for one in own] for scan, own in scans.items()}

    chosen = sweep.chosen.acceleration if sweep.chosen else None
    limit = sweep.max_error and 100 * sweep.max_error
    chart = partial(line_chart, "Acceleration", speeds, chosen=chosen)
    return [
        chart("True error, %", curves("error", 100), limit=limit),
        chart("PSNR, dB", curves("psnr")),
        chart("SSIM", curves("ssim")),
    ]
