"""What the page about a run shows. Of the source's header it uses the geometry alone."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
from scipy.ndimage import uniform_filter

from mri_rffast.atomic import StrPath
from mri_rffast.io.scan import Scan
from mri_rffast.report.page import GreyScale, Page, Picture, View, render_page
from mri_rffast.report.wording import SCORE_HEADINGS, count, decibels, percent, score_cells
from mri_rffast.thumbnail import grey_png
from mri_rffast.workflow.acquisition import Acquisition
from mri_rffast.workflow.pictures import (
    PREDICTED_ERROR,
    TRUE_ERROR,
    Comparison,
    explain_true_error,
    file_names,
    grey_scale,
    magnitude,
    mask_picture,
    on_screen,
    setting_rows,
    true_error,
)
from mri_rffast.workflow.planes import Index, describe_plane, series_of, zero_fill
from mri_rffast.workflow.scan_reconstruction import ScanResult
from mri_rffast.workflow.summary import DIM, PlaneSummary, Summary, fact_rows, score_rows

# 256 planes of 256x256, which make a page of about 80 MB. Longer scans are pictured at even steps.
MAX_PICTURED_VOXELS = 2**24
# The side of the spot whose signal is followed through time. One voxel would be mostly noise.
SPOT = 3
# A profile's width over its height, however many frames it has.
PROFILE_ASPECT = 0.75


def render_run(
    acquisition: Acquisition, result: ScanResult, files: Mapping[str, StrPath | None]
) -> str:
    """The page, as HTML."""
    summary, scan, names = result.summary, result.scan, file_names(files)
    n_planes, notes = len(summary.planes), list(summary.notes)
    n_views = min(n_planes, max(1, MAX_PICTURED_VOXELS * n_planes // scan.data.size))
    rows = np.linspace(0, n_planes - 1, n_views).round().astype(int).tolist()
    worst = _worst_row(summary)
    if worst is not None:
        rows[int(np.abs(np.subtract(rows, worst)).argmin())] = worst
    if n_views < n_planes:
        spacing = "evenly spaced" if worst is None else "evenly spaced but for the worst"
        notes.append(f"the pictures show {n_views} of {count(n_planes, 'plane')}, {spacing}")
    if result.error_map is None and summary.estimated_error:
        notes.append("recon --error-map FILE adds the predicted error to this page, as an overlay")
    scale = grey_scale(scan.data[summary.planes[row].index] for row in rows)
    series = series_of(scan)
    first = _middle_view(scan, [summary.planes[row].index for row in rows])
    seen_first = {rows[first]} if worst is None else {rows[first], worst}
    places = {
        index: (number, frame)
        for number, frames in enumerate(series)
        for frame, index in enumerate(frames)
        if len(frames) > 1
    }
    title, profile = (
        _through_time(acquisition, result, series, scale) if summary.joint else ("", [])
    )
    facts, scores = fact_rows(summary), score_rows(summary)
    if worst is not None:
        facts.append(("Worst plane", _describe(scan, summary.planes[worst])))
    groups = [("", 3), ("Result", 3), ("Zero-filled", 3)] if summary.scores else []
    page = Page(
        title=names["Input"],
        facts=facts,
        scores=scores,
        explanation=_explanation(acquisition, summary),
        warnings=summary.warnings,
        notes=notes,
        views=[_view(acquisition, result, row, scale, places, row == worst) for row in rows],
        first_view=first,
        scale=scale,
        error_range=max(_comparison(acquisition, result, row).error_range() for row in seen_first),
        charts=profile,
        charts_title=title,
        step="Plane",
        table=_plane_rows(result, worst),
        column_groups=groups,
        settings=[*names.items(), *setting_rows(scan.settings)],
    )
    return render_page(page)


def _explanation(acquisition: Acquisition, summary: Summary) -> list[str]:
    if summary.mode == "converted":
        return []
    lines = ["This scan has no reference to compare with, so its true error is unknown."]
    if summary.scores:
        lines = [explain_true_error(acquisition)]
    if any(plane.estimated_error is not None for plane in summary.planes):
        ideal = "a noise-free, fully sampled image" if summary.denoise else "a fully sampled image"
        lines.append(
            f"The predicted error is the expected root-mean-square difference from {ideal}, as a "
            "share of that image's root-mean-square value. It is found from the samples alone, "
            "and is rough: usually within 25% of the true error, but it can be off by a factor of "
            "two, above all under wide gaps in k-space or partial Fourier."
        )
    return [*lines, "A small error over a whole plane cannot show that a small lesion was kept."]


def _error(plane: PlaneSummary) -> float | None:
    """The true error if it is known, or else the predicted one."""
    return plane.scores.error if plane.scores else plane.estimated_error


def _dim_rows(summary: Summary) -> set[int]:
    """The planes that are mostly air, whose relative error is large and says little."""
    least = DIM * max(plane.norm for plane in summary.planes)
    return {row for row, plane in enumerate(summary.planes) if plane.norm < least}


def _worst_row(summary: Summary) -> int | None:
    """The plane with the largest error among several, dim ones aside."""
    dim = _dim_rows(summary)
    errors = {row: _error(plane) or 0 for row, plane in enumerate(summary.planes) if row not in dim}
    is_ranked = len(summary.planes) > 1 and any(errors.values())
    return max(errors, key=errors.__getitem__) if is_ranked else None


def _describe(scan: Scan, plane: PlaneSummary) -> str:
    true = plane.scores.error if plane.scores else None
    errors = {"predicted": plane.estimated_error, "true": true}
    known = [
        f"{name} error {percent(error)}" for name, error in errors.items() if error is not None
    ]
    return ": ".join(filter(None, (describe_plane(scan, plane.index), ", ".join(known))))


def _middle_view(scan: Scan, indices: Sequence[Index]) -> int:
    """The middle of the list may be a volume's first slice, which is often air."""
    middle = np.array(scan.data.shape[:-2]) // 2
    return int(np.abs(np.array(indices) - middle).sum(axis=1).argmin())


def _images(acquisition: Acquisition, result: ScanResult, index: Index) -> dict[str, np.ndarray]:
    """A plane's result, and what there is to set beside it, by name."""
    mask, image = acquisition.mask_of(index), result.scan.data[index]
    if mask is None or acquisition.mode == "converted":
        return {"Result": image}
    kspace, reference = acquisition.plane(index)
    is_only_denoised = result.summary.denoise and mask.array.all()
    plain = "With noise" if is_only_denoised else "Zero-filled"
    images = {plain: acquisition.finish(zero_fill(kspace, mask)), "Result": image}
    return images if reference is None else images | {"Source": acquisition.finish(reference)}


def _comparison(acquisition: Acquisition, result: ScanResult, row: int) -> Comparison:
    plane = result.summary.planes[row]
    images, scores, error_map = _images(acquisition, result, plane.index), {}, None
    if "Source" in images and plane.zero_filled and plane.scores:
        scores = {next(iter(images)): plane.zero_filled, "Result": plane.scores}
    if result.error_map and plane.estimated_error is not None:
        error_map = result.error_map.data[plane.index]
    return Comparison(
        images=images,
        details={name: decibels(score.psnr) for name, score in scores.items()},
        true_errors={name: score.error for name, score in scores.items()},
        error_map=error_map,
        predicted_error=plane.estimated_error,
    )


def _view(
    acquisition: Acquisition,
    result: ScanResult,
    row: int,
    scale: GreyScale,
    places: Mapping[Index, tuple[int, int]],
    is_worst: bool,
) -> View:
    """`places` has the series and the frame of each plane that is in one."""
    plane = result.summary.planes[row]
    pictures = _comparison(acquisition, result, row).pictures(scale, result.scan.affine)
    if acquisition.mode != "converted" and (mask := acquisition.mask_of(plane.index)):
        pictures.append(mask_picture(mask))
    title = _describe(result.scan, plane) + (" (the worst plane)" if is_worst else "")
    series, frame = places.get(plane.index, (None, 0))
    return View(row, title, pictures, series, frame, is_worst)


def _through_time(
    acquisition: Acquisition,
    result: ScanResult,
    series: Sequence[Sequence[Index]],
    scale: GreyScale,
) -> tuple[str, list[Picture]]:
    """A title, and the line and the spot that change most, in the slice that changes most.

    The source picks them if there is one, so that a change which the result has lost is shown.
    """
    from mri_rffast.report.charts import line_chart

    scan = result.scan
    frames = max(series, key=lambda own: np.var([magnitude(scan.data[i]) for i in own], 0).sum())
    planes = [_images(acquisition, result, index) for index in frames]
    fullest = max(planes, key=len)
    other = "Source" if "Source" in fullest else next(iter(fullest))
    stacks = {}
    for name in "Result", other:
        own = (images.get(name, images["Result"]) for images in planes)
        stacks[name], aspect = on_screen(own, scan.affine)
    spots = {name: uniform_filter(stack, (1, SPOT, SPOT)) for name, stack in stacks.items()}
    change = spots.get("Source", spots["Result"]).var(axis=0)
    row, column = np.unravel_index(change.argmax(), change.shape)

    marked = stacks["Result"].mean(axis=0) / scale.white
    marked[:, column] = np.arange(len(marked)) // 2 % 2
    marked[row, max(column - 2 * SPOT, 0) : column + 2 * SPOT + 1] = 1
    pictures = [Picture("The line and the spot", grey_png(marked), aspect)]
    profile = partial(Picture, aspect=PROFILE_ASPECT, n_frames=len(frames))
    for name, stack in stacks.items():
        pictures.append(profile(name, scale.encode(stack[:, :, column].T), kind="image"))
    if other == "Source":
        errors = (true_error(own["Result"], own.get("Source", own["Result"])) for own in planes)
        line = on_screen(errors, scan.affine)[0][:, :, column].T
        pictures.append(profile(TRUE_ERROR, scale.encode_error(line), kind="error", of="Result"))
    curves = {name: spot[:, row, column].tolist() for name, spot in spots.items()}
    pictures.append(line_chart("Frame", range(len(frames)), "Signal in the spot", curves))
    return f"Profile through time, in slice {frames[0][-1]}", pictures


def _plane_rows(result: ScanResult, worst: int | None) -> list[list[str]]:
    summary = result.summary
    rows = [["Plane", "Sampled", PREDICTED_ERROR, *(2 * SCORE_HEADINGS if summary.scores else ())]]
    marks = dict.fromkeys(_dim_rows(summary), " (little signal)") | {worst: " (worst)"}
    for row, plane in enumerate(summary.planes):
        name = describe_plane(result.scan, plane.index) + marks.get(row, "")
        estimate = "exact" if plane.exact else percent(plane.estimated_error)
        rows.append([name, percent(plane.sampled_share), estimate])
        if plane.scores and plane.zero_filled:
            rows[-1] += score_cells(plane.scores) + score_cells(plane.zero_filled)
    return rows
