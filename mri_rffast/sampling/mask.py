"""The `Mask`: which samples of k-space are acquired, and the stages among them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mri_rffast.atomic import StrPath
from mri_rffast.core.stage import Stage
from mri_rffast.errors import RffastError
from mri_rffast.fourier import centred
from mri_rffast.sampling import mask_files
from mri_rffast.sampling.kspace_grid import stage_indices, transposed_stage, whole_centre
from mri_rffast.sampling.mask_files.description import Parts
from mri_rffast.thumbnail import thumbnail_html, thumbnail_png


@dataclass(frozen=True, eq=False, repr=False)
class Mask:
    """A sampling pattern on centred k-space.

    Attributes:
        array: Read-only booleans, `(ny, nx)`, true where a sample is acquired.
        stages: The lattices that are sampled completely, for peeling. A mask of whole lines has
            one stage whose shifts are its lines and whose bins are the image's columns.
        centre: Rows and columns of the fully sampled centre; found from `array` if not given.

    Example:
        >>> import mri_rffast as rf
        >>> mask = rf.Mask([[1, 1], [0, 0], [1, 1], [0, 0]])
        >>> mask.acceleration, mask.lines
        (2.0, True)
    """

    array: np.ndarray
    stages: tuple[Stage, ...] = ()
    centre: tuple[int, int] = (0, 0)

    def __post_init__(self) -> None:
        array = _as_booleans(self.array)
        array.flags.writeable = False
        object.__setattr__(self, "array", array)
        if self.centre == (0, 0):
            object.__setattr__(self, "centre", whole_centre(array))
        elif not (
            all(0 < width <= n for width, n in zip(self.centre, self.shape, strict=True))
            and array[self.centre_region].all()
        ):
            raise RffastError("the mask does not hold every sample of its centre")
        if not self.stages and self.lines:
            rows = np.flatnonzero(array[:, 0]) - self.shape[0] // 2
            shifts = tuple((row, 0) for row in rows.tolist())
            object.__setattr__(self, "stages", (Stage(self.shape, (self.shape[0], 1), 0, shifts),))
        for stage in self.stages:
            if stage.shape != self.stages[0].shape or min(np.subtract(self.shape, stage.shape)) < 0:
                raise RffastError("the mask's stages must share one grid, no larger than the mask")
            if not array[stage_indices(stage, self.shape)].all():
                raise RffastError("the mask does not hold every sample of its stages")

    @property
    def shape(self) -> tuple[int, int]:
        return self.array.shape[0], self.array.shape[1]

    @cached_property
    def n_samples(self) -> int:
        return int(np.count_nonzero(self.array))

    @property
    def acceleration(self) -> float:
        """All grid points over the points acquired."""
        return self.array.size / self.n_samples

    @cached_property
    def lines(self) -> bool:
        """Whether every row is kept or dropped whole."""
        return bool((self.array == self.array[:, :1]).all())

    @property
    def centre_region(self) -> tuple[slice, slice]:
        """Indexes the fully sampled centre of an `(ny, nx)` array."""
        return centred(self.shape[0], self.centre[0]), centred(self.shape[1], self.centre[1])

    def transposed(self) -> "Mask":
        """The same mask with its axes swapped."""
        stages = () if self.lines else tuple(map(transposed_stage, self.stages))
        return Mask(self.array.T, stages, (self.centre[1], self.centre[0]))

    def save(
        self, path: StrPath, *, order: str = "linear", train_length: int | None = None
    ) -> None:
        """Write `.json`, `.npy`, `.png`, `.cfl`, `.mat`, or an acquisition table (`.csv`, `.txt`).

        Args:
            order: Of a table's rows: `"linear"`, `"centre-out"` or `"smooth"`.
            train_length: Sort a table's rows into echo trains of this many, linear or centre-out.
        """
        mask_files.write(path, parts_of([self]), order, train_length=train_length)

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.array, dtype=dtype, copy=copy)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Mask)
            and (self.stages, self.centre) == (other.stages, other.centre)
            and np.array_equal(self.array, other.array)
        )

    def __repr__(self) -> str:
        return (
            f"<Mask {self.shape[0]}x{self.shape[1]}, {self.n_samples} samples, "
            f"{self.acceleration:.2f}x, {len(self.stages)} stages>"
        )

    def _repr_png_(self) -> bytes:
        return thumbnail_png(self.array)

    def _repr_html_(self) -> str:
        return thumbnail_html(self.array, repr(self)[1:-1])


Masks = Mask | Sequence[Mask | ArrayLike] | ArrayLike


def as_mask(mask: Mask | ArrayLike) -> Mask:
    return mask if isinstance(mask, Mask) else Mask(np.asarray(mask))


def listed_masks(masks: Masks) -> Sequence[Any]:
    """What is given for each frame, along the first axis. Empty if `masks` is one for all."""
    listed: Any = masks
    if isinstance(masks, Sequence) and masks and np.ndim(listed[0]) == 2:
        return masks
    return list(np.asarray(masks)) if np.ndim(listed) == 3 else ()


def frame_mask(mask: Mask | ArrayLike, frame: int) -> Mask:
    """`as_mask`, with the frame named in its errors."""
    try:
        return as_mask(mask)
    except RffastError as error:
        raise RffastError(f"frame {frame}: {error}") from error


def as_masks(masks: Masks) -> tuple[Mask, ...]:
    """One mask, or one for each frame along the first axis. All have one shape."""
    listed, frames = listed_masks(masks) or [masks], []
    for frame, mask in enumerate(listed):
        frames.append(frame_mask(mask, frame) if len(listed) > 1 else as_mask(mask))
        if frames[frame].shape != frames[0].shape:
            raise RffastError(
                f"the mask of frame {frame} has the shape {frames[frame].shape}, "
                f"but the first has {frames[0].shape}"
            )
    return tuple(frames)


def parts_of(masks: Sequence[Mask]) -> list[Parts]:
    """The masks as their files hold them."""
    return [(mask.array, mask.stages, mask.centre) for mask in masks]


def _as_booleans(values: ArrayLike) -> np.ndarray:
    array = np.asarray(values)
    if array.ndim != 2:
        raise RffastError(f"a mask has shape (ny, nx); this one has shape {array.shape}")
    if array.dtype != bool and not (
        array.dtype.kind in "iufc" and ((array == 0) | (array == 1)).all()
    ):
        raise RffastError("a mask holds only true and false, or 0 and 1")
    if not array.any():
        raise RffastError("the mask is empty: it acquires no sample")
    return np.ascontiguousarray(array != 0)
