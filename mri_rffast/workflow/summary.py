"""What a run found, plane by plane and as a whole, as figures and in words. It holds no array."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from statistics import median
from typing import Any

from mri_rffast.errors import Note, kind_of
from mri_rffast.report.scores import Scores, pool_errors, pool_scores
from mri_rffast.report.wording import SCORE_HEADINGS, count, percent, score_cells
from mri_rffast.workflow.acquisition import Acquisition, Mode
from mri_rffast.workflow.planes import (
    Index,
    count_coils,
    describe_plane,
    describe_shape,
    is_real_image,
)

# Planes with no more than this share of a scan's norm cannot change its error by much.
FAINT = 0.01
# Under this share of the brightest plane's norm lies the air at the ends of a volume.
DIM = 0.2

# Peeling need not be what found it: a mask with no stages has nothing to peel.
EXACT = "exact: a piecewise-constant image explains every sample"
MODES = {
    "measured": "a reconstruction of the measured samples",
    "simulated": "a simulation of a faster scan, scored against the source",
    "converted": "a conversion: the source is returned",
}


@dataclass(frozen=True, kw_only=True)
class PlaneSummary:
    """One plane's part of a `Summary`. `norm` is that of its reference, or else of its image."""

    index: Index
    sampled_share: float = 0.0
    norm: float = 0.0
    estimated_error: float | None = None
    estimate_note: str | None = None
    noise_level: float | None = None
    exact: bool = False
    scores: Scores | None = None
    zero_filled: Scores | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Summary:
    """A whole scan's run.

    Attributes:
        mode: `"measured"`, `"simulated"`, or `"converted"` where the source was returned.
        axes, shape: Of the result, in which the `n_coils` coils are combined by default.
        optimistic: Whether the simulation started from a magnitude image.
        sampled_share: Of the grid, on average over the planes that have samples.
        estimated_error: The predicted relative error, or None for the reason in `estimate_note`.
        noise_level: The median over the planes, where it is known for most.
        denoise: Whether noise was to be removed. Errors are then against the noise-free image.
        joint: Whether the frames of each slice were reconstructed together.
        exact: Whether a piecewise-constant image explains every sample of every plane.
        scores, zero_filled: The result, and zero-filling, against the source of a simulation.
        seconds: Spent on reconstructing, without reading and writing.
    """

    mode: Mode
    method: str
    axes: tuple[str, ...]
    shape: tuple[int, ...]
    n_coils: int
    optimistic: bool
    sampled_share: float
    estimated_error: float | None
    estimate_note: str | None
    noise_level: float | None
    denoise: bool
    joint: bool
    exact: bool
    scores: Scores | None
    zero_filled: Scores | None
    seconds: float
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    planes: tuple[PlaneSummary, ...]

    @property
    def acceleration(self) -> float:
        return 1 / self.sampled_share

    def as_dict(self) -> dict[str, Any]:
        """The fields that `--json` prints."""
        names = ("mode", "optimistic", "method", "axes", "shape", "n_coils", "acceleration")
        return {
            "simulated": self.mode == "simulated",
            **{name: getattr(self, name) for name in (*names, "denoise", "joint")},
            **_figures(self),
            **{name: getattr(self, name) for name in ("seconds", "notes", "warnings")},
            "planes": [{"index": plane.index, **_figures(plane)} for plane in self.planes],
        }


def summarise(acquisition: Acquisition, planes: Iterable[PlaneSummary], seconds: float) -> Summary:
    scan, settings = acquisition.scan, acquisition.settings
    planes = sorted(planes, key=lambda plane: plane.index)
    sizes = dict(zip(scan.axes, scan.data.shape, strict=True))
    sizes = {name: n for name, n in sizes.items() if name != "coil" or settings.keep_coils}
    sampled = [plane for plane in planes if plane.sampled_share]
    levels = [plane.noise_level for plane in sampled if plane.noise_level is not None]
    estimate, reason = _pooled_estimate(sampled)
    return Summary(
        mode=acquisition.mode,
        method=settings.method,
        axes=tuple(sizes),
        shape=tuple(sizes.values()),
        n_coils=count_coils(scan),
        optimistic=acquisition.mode == "simulated" and is_real_image(scan),
        sampled_share=sum(plane.sampled_share for plane in sampled) / len(sampled),
        estimated_error=estimate,
        estimate_note=reason,
        noise_level=median(levels) if 2 * len(levels) >= len(sampled) else None,
        denoise=settings.denoise,
        joint=acquisition.is_joint,
        exact=any(plane.exact for plane in sampled) and all(p.exact or not p.norm for p in sampled),
        scores=_pooled(planes, "scores"),
        zero_filled=_pooled(planes, "zero_filled"),
        seconds=seconds,
        notes=(*scan.notes, *acquisition.notes, *_merged(acquisition, planes, "notes")),
        warnings=(*acquisition.warnings, *_merged(acquisition, planes, "warnings")),
        planes=tuple(planes),
    )


def fact_rows(summary: Summary) -> list[tuple[str, str]]:
    coils = f", from {count(summary.n_coils, 'coil')}" if summary.n_coils > 1 else ""
    rows = [
        ("Run", MODES[summary.mode]),
        ("Shape", describe_shape(summary.axes, summary.shape) + coils),
    ]
    if summary.mode == "converted":
        return rows
    estimate = percent(summary.estimated_error)
    if summary.estimated_error is None:
        estimate = f"unknown: {summary.estimate_note}"
    method = describe_method(summary)
    return [
        *rows,
        ("Sampled", f"{percent(summary.sampled_share)} of k-space ({summary.acceleration:.2f}x)"),
        ("Method", f"{method}; {EXACT}" if summary.exact else method),
        ("Predicted error", estimate),
        ("Time", f"{summary.seconds:.2f} s for {count(len(summary.planes), 'plane')}"),
    ]


def describe_method(summary: Summary) -> str:
    noisy = [plane for plane in summary.planes if plane.norm and not plane.exact]
    n_denoised = sum(bool(plane.noise_level) for plane in noisy) if summary.denoise else 0
    where = f" in {n_denoised} of {len(noisy)} planes" if n_denoised < len(noisy) else ""
    ways = {"frames joined": summary.joint, f"denoised{where}": n_denoised > 0}
    return ", ".join([summary.method, *(way for way, is_used in ways.items() if is_used)])


def score_rows(summary: Summary) -> list[list[str]]:
    """A table with a header, or nothing where there is no source to score against."""
    if summary.scores is None or summary.zero_filled is None:
        return []
    return [
        ["", *SCORE_HEADINGS],
        ["Result", *score_cells(summary.scores)],
        ["Zero-filled", *score_cells(summary.zero_filled)],
    ]


def _pooled_estimate(planes: Sequence[PlaneSummary]) -> tuple[float | None, str | None]:
    """The predicted error of all `planes` together, or else why it is unknown."""
    norms = [plane.norm for plane in planes]
    unknown = [plane for plane in planes if plane.estimated_error is None]
    estimate = pool_errors([plane.estimated_error for plane in planes], norms)
    unaccounted = math.hypot(*(plane.norm for plane in unknown))
    if estimate is not None and unaccounted <= FAINT * math.hypot(*norms):
        return estimate, None
    if not unknown:
        return None, "the image is empty"
    return None, max(unknown, key=lambda plane: plane.norm).estimate_note


def _pooled(planes: Sequence[PlaneSummary], name: str) -> Scores | None:
    scores = [getattr(plane, name) for plane in planes]
    return pool_scores(scores, [plane.norm for plane in planes]) if all(scores) else None


def _merged(acquisition: Acquisition, planes: Sequence[PlaneSummary], name: str) -> Iterable[str]:
    """One line for each kind of message, from the brightest plane that has it.

    What the reader has said already is left out.
    """
    kinds: dict[str, list[tuple[PlaneSummary, str]]] = {}
    for plane in planes:
        for line in getattr(plane, name):
            kinds.setdefault(kind_of(line), []).append((plane, line))
    for kind, found in kinds.items():
        plane, line = max(found, key=lambda item: item[0].norm)
        is_dim = 0 < plane.norm < DIM * max(one.norm for one in planes)
        if kind == "noise unknown" or kind in map(kind_of, acquisition.scan.notes):
            continue
        if kind == "noisy":  # Advice on the whole scan, of whose planes the faint ones always are.
            yield from [line] if plane.norm >= max(one.norm for one in planes) / 2 else []
            continue
        if [text for _, text in found] == [line] * len(planes):
            yield line
            continue
        others = f" (and likewise {len(found) - 1} more)" if found[1:] else ""
        place = describe_plane(acquisition.scan, plane.index) + others
        yield Note(f"{place}, with little signal: {line}" if is_dim else f"{place}: {line}", kind)


def _figures(part: Summary | PlaneSummary) -> dict[str, Any]:
    return {
        "sampled_share": part.sampled_share,
        **(asdict(part.scores) if part.scores else dict.fromkeys(("psnr", "ssim", "error"))),
        "zero_filled": asdict(part.zero_filled) if part.zero_filled else None,
        "estimated_error": part.estimated_error,
        "estimate_note": part.estimate_note,
        "noise_level": part.noise_level,
        "exact": part.exact,
    }
