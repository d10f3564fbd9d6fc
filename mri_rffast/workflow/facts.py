"""What a file is, without reconstructing it."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from mri_rffast.atomic import StrPath
from mri_rffast.errors import RffastError
from mri_rffast.io.geometry import directions, plane_name, voxel_size
from mri_rffast.io.raw.arrays.measured import for_planes, one_coil
from mri_rffast.io.reading import detect, list_series, open_scan
from mri_rffast.io.scan import Scan, Series
from mri_rffast.io.signatures import sampling_kind
from mri_rffast.io.streams import read_head
from mri_rffast.kspace import is_partial_fourier
from mri_rffast.report.wording import count, percent
from mri_rffast.sampling.mask_files import is_described
from mri_rffast.sampling.mask_files.cells import is_text
from mri_rffast.sampling.mask_files.tables import UnknownMatrixError
from mri_rffast.workflow.coverage import survey
from mri_rffast.workflow.planes import count_coils, describe_shape
from mri_rffast.workflow.source import ReadOptions

SERIES_FIELDS = ("selector", "number", "description", "n_images", "matrix", "plane", "components")
# The formats in which both scans and our masks are saved.
MASK_FORMATS = ("BART .cfl", "PNG", ".npy", "MATLAB")


@dataclass(frozen=True, kw_only=True)
class ScanFacts:
    """One scan. `voxel_size` is in millimetres along `x`, `y` and `slice`."""

    format: str | None
    domain: str
    dtype: str
    axes: tuple[str, ...]
    shape: tuple[int, ...]
    n_coils: int
    n_noise_samples: int
    notes: tuple[str, ...]
    settings: dict[str, Any]
    plane: str | None = None
    voxel_size: tuple[float, ...] | None = None
    sampled_share: float | None = None
    sampling: str | None = None

    def rows(self) -> list[tuple[str, str]]:
        sides = " x ".join(f"{side:.4g}" for side in self.voxel_size or ())
        noise = f", with {count(self.n_noise_samples, 'noise sample')} each"
        rows = [
            ("Format", self.format or "unknown"),
            ("Holds", f"{'k-space' if self.domain == 'kspace' else 'images'}, {self.dtype}"),
            ("Shape", describe_shape(self.axes, self.shape)),
            ("Voxel size", f"{sides} mm (x, y, slice)" if sides else "unknown"),
            ("Plane", self.plane or "unknown"),
            ("Coils", f"{self.n_coils}{noise if self.n_noise_samples else ''}"),
        ]
        if self.sampling:
            rows.append(("Sampled", f"{percent(self.sampled_share)} of the grid, {self.sampling}"))
        plain = [f"{k} {v}" for k, v in self.settings.items() if not isinstance(v, dict | list)]
        return [*rows, ("Made with", ", ".join(plain))] if plain else rows


@dataclass(frozen=True, kw_only=True)
class MaskFacts:
    """The masks in a file. The centre and the stages are the first frame's."""

    shape: tuple[int, int]
    lines: bool
    n_frames: int
    acceleration: float
    covered_share: float
    centre: tuple[int, int]
    stages: tuple[str, ...]
    notes: tuple[str, ...]

    def rows(self) -> list[tuple[str, str]]:
        kind = f"{self.shape[0]}x{self.shape[1]}, {'whole lines' if self.lines else 'points'}"
        sampled = f"{percent(1 / self.acceleration)} of the grid ({self.acceleration:.2f}x)"
        if self.n_frames > 1:
            sampled += f" in a frame, {percent(self.covered_share)} between them"
        return [
            ("Holds", f"masks for {self.n_frames} frames" if self.n_frames > 1 else "a mask"),
            ("Matrix", kind),
            ("Sampled", sampled),
            ("Centre", f"{self.centre[0]}x{self.centre[1]}"),
            *(("" if at else "Stages", stage) for at, stage in enumerate(self.stages or ["none"])),
        ]


def inspect_masks(path: StrPath) -> MaskFacts | None:
    """None unless `path` is a sequence, a mask or table in text, or a mask of ours."""
    reader = detect(Path(path))
    if reader is None:
        head = read_head(Path(path)) if Path(path).is_file() else b""
        is_masks = sampling_kind(head) is not None
        if not (is_masks or is_text(head)):
            return None
    elif not (is_masks := reader.name in MASK_FORMATS and is_described(path)):
        return None
    from mri_rffast.scanner.loading import load_masks_with_notes

    try:
        masks, notes = load_masks_with_notes(path)
    except RffastError as error:
        if is_masks or isinstance(error, UnknownMatrixError):
            raise
        return None  # Some other text, for which the scan readers have the better message.
    return MaskFacts(
        shape=masks[0].shape,
        lines=all(mask.lines for mask in masks),
        n_frames=len(masks),
        acceleration=float(1 / np.mean(masks)),
        covered_share=float(np.any(masks, axis=0).mean()),
        centre=masks[0].centre,
        stages=tuple(stage.describe() for stage in masks[0].stages),
        notes=notes,
    )


def inspect_file(path: StrPath, options: ReadOptions) -> tuple[ScanFacts | None, list[Series]]:
    """The scan in `path` and its DICOM series. Where one must be chosen first, only the series."""
    series = list(list_series(path))
    try:
        return _facts_of(open_scan(path, is_glance=True, **options.given())), series
    except RffastError:
        if len(series) > 1 and not options.given():
            return None, series
        raise


def _to_survey(scan: Scan) -> Scan:
    """Of a large scan, one coil stands for all."""
    if (data := one_coil(scan)).shape != scan.data.shape:
        axes = tuple(name for name in scan.axes if name != "coil")
        scan = replace(scan, data=data.squeeze((data.ndim - 3,)), axes=axes)
    return replace(scan, data=for_planes(scan, None))


def _facts_of(scan: Scan) -> ScanFacts:
    facts = ScanFacts(
        format=scan._origin.format if scan._origin else None,
        domain=scan.domain,
        dtype=scan.data.dtype.name,
        axes=scan.axes,
        shape=scan.data.shape,
        n_coils=count_coils(scan),
        n_noise_samples=0 if scan.noise is None else scan.noise.shape[-1],
        notes=scan.notes,
        settings=dict(scan.settings),
    )
    if scan.affine is not None:
        sides, plane = voxel_size(scan.affine), plane_name(*directions(scan.affine)[:2])
        facts = replace(facts, voxel_size=tuple(sides.round(6).tolist()), plane=plane)
    if scan.domain == "image":
        return facts
    coverage = survey(scan if scan.sampled is not None else _to_survey(scan))
    kinds = {
        "empty": not coverage.share,
        "undersampled": coverage.has_gaps,
        "partial Fourier": is_partial_fourier(coverage.union),
    }
    sampling = next((kind for kind, holds in kinds.items() if holds), "fully sampled")
    return replace(facts, sampled_share=coverage.share, sampling=sampling)
