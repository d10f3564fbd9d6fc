"""What a reconstruction returns, and what it says of itself."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mri_rffast.errors import Note, kind_of
from mri_rffast.recon.rffast.peeling_2d import vertical_difference
from mri_rffast.sampling.mask import Mask
from mri_rffast.thumbnail import thumbnail_html, thumbnail_png

# Above this predicted error, detail is plainly lost or the scan is mostly noise.
LARGE_ERROR = 0.2


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Reconstruction:
    """An image, and what is known about how wrong it is.

    Attributes:
        image: Complex, `(ny, nx)` or for a series `(frames, ny, nx)`, in the units of the input.
            With coils, its magnitude is the root sum of squares of the coil images.
        coil_images: `([frames,] coils, ny, nx)`. Their root sum of squares is `abs(image)`.
        maps: The coil maps that guided it, `(sets, coils, ny, nx)` on the measured coils, or None.
        estimated_error: The predicted NRMSE, `||image - fully sampled|| / ||fully sampled||`,
            or None. With `denoise`, it is against the noise-free image.
        estimate_note: Why `estimated_error` is None, or else None.
        error_map: The predicted local root-mean-square error, with the shape and units of `image`.
            Its norm is `estimated_error` times the image's. It is None unless it was asked for,
            and where `estimated_error` is None.
        noise_level: The standard deviation of one complex sample, in the units of the input; with
            coils or coloured noise, the root mean square over them or over k-space; of a series,
            the median over the frames. If it is None, one of `notes` or `warnings` says why.
        exact: Whether a sparse differential image explains every sample, to rounding.
        method: The method that was asked for.
        mask: The samples that were used: the mask that was given, less any spikes. A series has
            one for each frame.
        notes: What was noticed and handled, one line each.
        warnings: Reasons not to trust the image, one line each.

    Example:
        >>> import mri_rffast as rf
        >>> kspace = rf.to_kspace(rf.shepp_logan((64, 64)))
        >>> result = rf.reconstruct(kspace, rf.design_mask((64, 64), 2))
        >>> result.image.shape, result.exact, result.estimated_error
        ((64, 64), True, 0.0)
    """

    image: np.ndarray
    estimated_error: float | None
    estimate_note: str | None = None
    exact: bool = False
    method: str
    mask: Mask | tuple[Mask, ...]
    noise_level: float | None = None
    error_map: np.ndarray | None = None
    coil_images: np.ndarray | None = None
    maps: np.ndarray | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @property
    def differential(self) -> np.ndarray:
        """The differential image: each row of `image` minus the row above it."""
        return vertical_difference(self.image)

    def __repr__(self) -> str:
        return f"<Reconstruction {'x'.join(map(str, self.image.shape))}, {self._verdict()}>"

    def _repr_png_(self) -> bytes:
        return thumbnail_png(self._middle())

    def _repr_html_(self) -> str:
        return thumbnail_html(self._middle(), repr(self)[1:-1], *self.notes, *self.warnings)

    def _middle(self) -> np.ndarray:
        return self.image if self.image.ndim == 2 else self.image[len(self.image) // 2]

    def _verdict(self) -> str:
        if self.exact:
            return "exact"
        if self.estimated_error is None:
            return "error unknown"
        return f"predicted error {self.estimated_error:.1%}"


def as_series(frames: Sequence[Reconstruction]) -> Reconstruction:
    """The frames as one result. Its error is unknown if that of any frame is."""
    unknown = next((one.estimate_note for one in frames if one.estimated_error is None), None)
    images = np.stack([one.image for one in frames])
    coil_images = [np.asarray(one.coil_images) for one in frames]
    n_coils = len(coil_images[0])
    peak = max(float(abs(image).max()) for image in images) or 1
    energy = np.array([np.linalg.norm(image / peak) ** 2 for image in images], float)
    squares = np.array([one.estimated_error or 0 for one in frames]) ** 2
    error = None if unknown else float(np.sqrt(squares @ energy / (energy.sum() or 1)))
    doubts = _said_once([one.warnings for one in frames])
    located = [one.error_map for one in frames if one.error_map is not None]
    levels = [one.noise_level for one in frames if one.image.any()] or [frames[0].noise_level]
    known = [level for level in levels if level is not None]
    return Reconstruction(
        image=images,
        coil_images=images[:, None] if n_coils == 1 else np.stack(coil_images),
        maps=frames[0].maps,
        error_map=np.stack(located) if len(located) == len(frames) else None,
        estimated_error=error,
        estimate_note=unknown,
        noise_level=float(np.median(known)) if 2 * len(known) >= len(levels) else None,
        exact=all(one.exact for one in frames),
        method=frames[0].method,
        mask=tuple(one.mask for one in frames if isinstance(one.mask, Mask)),
        notes=tuple(_said_once([one.notes for one in frames])),
        warnings=(
            *(d for d in doubts if kind_of(d) != "large error"),
            *large_error_warnings(error),
        ),
    )


def _said_once(lines: Sequence[Sequence[str]]) -> list[str]:
    """One line of each kind among those of all frames, with its frame unless all have it."""
    kinds: dict[str, list[tuple[int, str]]] = {}
    for frame, own in enumerate(lines):
        for line in own:
            kinds.setdefault(kind_of(line), []).append((frame, line))
    said: list[str] = []
    for kind, ((frame, line), *others) in kinds.items():
        more = f" (and likewise {len(others)} more)" if others else ""
        is_shared = [text for _, text in others] == [line] * (len(lines) - 1)
        said.append(line if is_shared else Note(f"frame {frame}{more}: {line}", kind))
    return said


def large_error_warnings(error: float | None) -> list[str]:
    if error is None or error <= LARGE_ERROR:
        return []
    text = (
        f"the predicted error is large, {error:.0%}: the scan is too noisy or too "
        "undersampled for the image to be trusted in detail"
    )
    return [Note(text, "large error")]
