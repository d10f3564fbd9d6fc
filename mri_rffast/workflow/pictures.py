"""What the pages of a run and of a sweep share: planes as pictures, and settings as text."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from mri_rffast.atomic import StrPath
from mri_rffast.io.geometry import affine_or_default, upright, voxel_size
from mri_rffast.io.scan import Scan
from mri_rffast.report.page import GreyScale, Picture
from mri_rffast.report.wording import percent
from mri_rffast.sampling.mask import Mask
from mri_rffast.thumbnail import grey_png
from mri_rffast.workflow.acquisition import Acquisition
from mri_rffast.workflow.planes import count_coils, is_real_image

# A few bright voxels, of fat or a vessel, would otherwise leave the rest dark.
WHITE_PERCENTILE = 99.8
# The window opens to between these multiples of white: far enough to show ringing above the
# brightest voxel, but not so far that one hot voxel costs many grey levels.
HEADROOM = (1.25, 4)
# An overlay hides the tissue under it, so at first it marks only errors above this percentile.
OVERLAY_PERCENTILE = 90
TRUE_ERROR, PREDICTED_ERROR = "True error", "Predicted error"


@dataclass(frozen=True, eq=False)
class Comparison:
    """One plane's `images` by name: "Result", and others such as the reference, "Source".

    Attributes:
        details: What the caption of an image adds to its name.
        true_errors: The relative error of each image that is scored against the source.
        error_map, predicted_error: The result's predicted error, as a map and relative.
    """

    images: Mapping[str, np.ndarray]
    details: Mapping[str, str] = field(default_factory=dict)
    true_errors: Mapping[str, float | None] = field(default_factory=dict)
    error_map: np.ndarray | None = None
    predicted_error: float | None = None

    def error_range(self) -> float:
        """Where an error scale should end for the result. An overlay shows its upper half."""
        ends = [0.0]
        for _, of, values, _ in self._errors():
            if of == "Result":
                marked, peak = np.percentile(values, (OVERLAY_PERCENTILE, WHITE_PERCENTILE))
                ends += [2 * float(marked), float(peak)]
        return max(ends)

    def pictures(self, scale: GreyScale, affine: np.ndarray | None) -> list[Picture]:
        """The images, and then their errors."""
        shown, aspect = on_screen(self.images.values(), affine)
        pictures = [
            Picture(name, scale.encode(values), aspect, "image", self.details.get(name, ""))
            for name, values in zip(self.images, shown, strict=True)
        ]
        for name, of, values, share in self._errors():
            shown, _ = on_screen([values], affine)
            png, peak = scale.encode_error(shown[0]), float(shown.max())
            detail = "" if share is None else percent(share)
            pictures.append(Picture(name, png, aspect, "error", detail, of, peak))
        return pictures

    def _errors(self) -> Iterator[tuple[str, str, np.ndarray, float | None]]:
        """Each error's name, the image that it is of, its map and its relative size."""
        for of, share in self.true_errors.items():
            yield TRUE_ERROR, of, true_error(self.images[of], self.images["Source"]), share
        if self.error_map is not None:
            yield PREDICTED_ERROR, "Result", self.error_map, self.predicted_error


def true_error(image: np.ndarray, source: np.ndarray) -> np.ndarray:
    """`|image - source|`; of their magnitudes if only one has a phase, as in `score`."""
    if np.iscomplexobj(image) != np.iscomplexobj(source):
        image, source = np.abs(image), np.abs(source)
    return magnitude(image - source)


def explain_true_error(acquisition: Acquisition) -> str:
    text = (
        "The true error is the root-mean-square difference from the source, "
        "as a share of the source's root-mean-square value."
    )
    scan, added = acquisition.scan, acquisition.simulation
    is_made_complex = added and (added.phase is not None or added.noise > 0)
    if is_made_complex and is_real_image(scan) and count_coils(scan) == 1:
        text += " Its figures include errors of phase; its pictures compare magnitudes."
    return text


def grey_scale(planes: Iterable[np.ndarray]) -> GreyScale:
    """One scale for all of `planes`, each `(ny, nx)`."""
    white = top = 0.0
    for values in map(magnitude, planes):
        white = max(white, float(np.percentile(values, WHITE_PERCENTILE) or values.max()))
        top = max(top, float(values.max()))
    white = white or 1.0
    return GreyScale(white, white * float(np.clip(top / white, *HEADROOM)))


def magnitude(image: np.ndarray) -> np.ndarray:
    return np.nan_to_num(np.abs(image.astype(complex)), posinf=0)


def on_screen(planes: Iterable[np.ndarray], affine: np.ndarray | None) -> tuple[np.ndarray, float]:
    """Magnitudes `(n, rows, columns)` as radiologists view them, and their width over height."""
    shown = upright(Scan(np.stack([*map(magnitude, planes)]), ("slice", "y", "x"), affine=affine))
    width, height, _ = voxel_size(affine_or_default(shown))
    return shown.data, width * shown.data.shape[2] / (height * shown.data.shape[1])


def mask_picture(mask: Mask) -> Picture:
    detail = f"{percent(1 / mask.acceleration)} sampled"
    return Picture("Mask", grey_png(mask.array), mask.shape[1] / mask.shape[0], detail=detail)


def file_names(files: Mapping[str, StrPath | None]) -> dict[str, str]:
    """The names of `files`, without their folders, which often name a patient."""
    return {role: Path(path).absolute().name for role, path in files.items() if path}


def setting_rows(settings: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    for name, value in settings.items():
        if not isinstance(value, dict):
            text = ("no", "yes")[value] if isinstance(value, bool) else str(value)
            yield name.replace("_", " ").capitalize(), text
