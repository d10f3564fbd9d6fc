"""Arrays that are read from their file a box at a time, and views of them that read nothing yet.

Each function here takes a plain array too. A `LazyArray` stands in for an `ndarray`, and is typed
as one: whatever its class does not define reads all of it first.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import product
from math import prod
from typing import Any, cast

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

# One slice for each axis, with its start, stop and step all given, and never empty.
Box = tuple[slice, ...]
# Told how much of a pass over a file is done, and how much there is in all.
Progress = Callable[[int, int], object]
# A pass takes about this many samples at a time, which stay in the processor's cache.
BLOCK_SAMPLES = 1 << 19


class LazyArray(NDArrayOperatorsMixin):
    """Indexing by numbers and slices reads that box, from any thread. Do not write to the result.

    Attributes:
        strides: Only their order counts: the file holds the axis with the least innermost.
        grain: The sides of a box that costs no more to read than one of its samples.
    """

    def __init__(
        self,
        shape: Sequence[int],
        dtype: np.dtype,
        read: Callable[[Box], np.ndarray],
        strides: Sequence[int] | None = None,
        grain: Sequence[int] | None = None,
    ) -> None:
        self.shape, self.dtype, self._read = tuple(map(int, shape)), np.dtype(dtype), read
        self.ndim, self.size = len(self.shape), prod(self.shape)
        self.nbytes = self.size * self.dtype.itemsize
        self.strides = tuple(strides or range(self.ndim, 0, -1))
        self.grain = tuple(map(min, grain or [1] * self.ndim, self.shape))

    def __len__(self) -> int:
        return self.shape[0]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        return getattr(np.asarray(self), name)

    def __getitem__(self, key: Any) -> np.ndarray:
        parts = list(key) if isinstance(key, tuple) else [key]
        rest = next((at for at, part in enumerate(parts) if part is ...), len(parts))
        parts[rest : rest + 1] = [slice(None)] * (self.ndim - len(parts) + (rest < len(parts)))
        is_basic = all(type(part) in (int, slice) or isinstance(part, np.integer) for part in parts)
        if not is_basic or len(parts) != self.ndim:
            return np.asarray(self)[key]
        found = [range(n)[part] for n, part in zip(self.shape, parts, strict=True)]
        spans = [one if isinstance(one, range) else range(one, one + 1) for one in found]
        if not all(span and span.step > 0 for span in spans):
            return np.asarray(self)[key]
        with np.errstate(all="ignore"):  # A damaged sample may be infinite.
            block = self._read(tuple(slice(s.start, s[-1] + 1, s.step) for s in spans))
        return block[tuple(slice(None) if isinstance(one, range) else 0 for one in found)]

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        whole = np.empty(self.shape, dtype or self.dtype)
        for box in boxes(as_array(self)):
            whole[box] = self[box]
        return whole

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(one, LazyArray) for one in options.get("out", ())):
            return NotImplemented
        arrays = (np.asarray(one) if isinstance(one, LazyArray) else one for one in inputs)
        return getattr(ufunc, method)(*arrays, **options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function is not np.broadcast_to or len(args) != 2:
            return np.empty(0).__array_function__(function, (np.ndarray,), args, options)
        shape = np.broadcast_shapes(self.shape, args[1])
        array = self.reshape(*[1] * (len(shape) - self.ndim), *self.shape)
        for axis in np.flatnonzero(np.not_equal(array.shape, shape)).tolist():
            array = taken(array, axis, np.zeros(shape[axis], int))
        return array

    def transpose(self, *order: Any) -> np.ndarray:
        return self._with_axes([int(axis) % self.ndim for axis in np.ravel(order)])

    def swapaxes(self, first: int, second: int) -> np.ndarray:
        order = list(range(self.ndim))
        order[first], order[second] = order[second], order[first]
        return self.transpose(order)

    def reshape(self, *sizes: Any) -> np.ndarray:
        """Nothing is read if only axes of length one come or go."""
        shape = np.ravel(sizes).astype(int).tolist()
        long = [axis for axis, size in enumerate(self.shape) if size != 1]
        if [size for size in shape if size != 1] != [self.shape[axis] for axis in long]:
            return np.asarray(self).reshape(shape)
        return self._with_axes([None if size == 1 else long.pop(0) for size in shape])

    def squeeze(self, axis: Sequence[int] | None = None) -> np.ndarray:
        gone = [a for a, size in enumerate(self.shape) if size == 1] if axis is None else axis
        return self._with_axes([a for a in range(self.ndim) if a not in gone])

    def _with_axes(self, axes: Sequence[int | None]) -> np.ndarray:
        """None adds an axis of length one. An axis that is left out has that length."""
        kept = [axis for axis in axes if axis is not None]
        order = [*kept, *(axis for axis in range(self.ndim) if axis not in kept)]

        def read(box: Box) -> np.ndarray:
            spans = dict(zip(axes, box, strict=True))
            block = self[tuple(spans.get(axis, slice(1)) for axis in range(self.ndim))]
            return block.transpose(order).reshape(sides_of(box))

        shape, strides, grain = (
            [1 if axis is None else own[axis] for axis in axes]
            for own in (self.shape, self.strides, self.grain)
        )
        return as_array(LazyArray(shape, self.dtype, read, strides, grain))


def as_array(lazy: LazyArray) -> np.ndarray:
    """`lazy` itself, under the type that it stands in for."""
    return cast(np.ndarray, lazy)


def sides_of(box: Box) -> tuple[int, ...]:
    return tuple(len(range(span.start, span.stop, span.step)) for span in box)


def grain_of(array: np.ndarray) -> tuple[int, ...]:
    return getattr(array, "grain", (1,) * array.ndim)


def boxes(
    array: np.ndarray, whole: Sequence[int] = (), progress: Progress | None = None
) -> Iterator[Box]:
    """One pass over `array` in its file's order. The axes `whole` are never divided."""
    sides = list(grain_of(array))
    for axis in whole:
        sides[axis] = array.shape[axis]
    inner_first = _inner_first(array)
    for axis in inner_first:
        sides[axis] = min(array.shape[axis], sides[axis] * max(1, BLOCK_SAMPLES // prod(sides)))
    spans = [
        [slice(start, min(start + side, n), 1) for start in range(0, n, side)]
        for n, side in zip(array.shape, sides, strict=True)
    ]
    outer_first, n_boxes = inner_first[::-1], prod(map(len, spans))
    for done, found in enumerate(product(*(spans[axis] for axis in outer_first))):
        if progress:
            progress(done, n_boxes)
        yield tuple(found[outer_first.index(axis)] for axis in range(array.ndim))
    if progress:
        progress(n_boxes, n_boxes)


def blocks(array: np.ndarray) -> Iterator[np.ndarray]:
    """Every sample once, for a test that may end early."""
    return (array[box] for box in boxes(array))


def derived(
    array: np.ndarray,
    read: Callable[[Box], np.ndarray],
    shape: Sequence[int] | None = None,
    dtype: np.dtype | None = None,
) -> np.ndarray:
    """A lazy array whose `read` draws on `array`, and which has the same axes."""
    shape, dtype = shape or array.shape, dtype or array.dtype
    return as_array(LazyArray(shape, dtype, read, array.strides, grain_of(array)))


def mapped(
    array: np.ndarray, function: Callable[[np.ndarray], np.ndarray], axis: int | None = None
) -> np.ndarray:
    """`function` of each sample, or of each line along `axis`, whose length it may change."""
    is_whole = [axis is not None and own == axis % array.ndim for own in range(array.ndim)]
    trial = function(np.zeros(np.where(is_whole, array.shape, 1), array.dtype))

    def read(box: Box) -> np.ndarray:
        pairs = list(zip(box, is_whole, strict=True))
        block = function(array[tuple(slice(None) if whole else span for span, whole in pairs)])
        return block[tuple(span if whole else slice(None) for span, whole in pairs)]

    shape = np.where(is_whole, trial.shape, array.shape).tolist()
    grain = np.where(is_whole, shape, grain_of(array)).tolist()
    return as_array(LazyArray(shape, trial.dtype, read, array.strides, grain))


def taken(array: np.ndarray, axis: int, indices: np.ndarray) -> np.ndarray:
    """`numpy.take`, with zeros where an index is negative. Runs of indices are read together."""
    axis %= array.ndim
    if np.array_equal(indices, np.arange(array.shape[axis])):
        return array

    def read(box: Box) -> np.ndarray:
        wanted, step = indices[box[axis]], box[axis].step
        breaks = 1 + np.flatnonzero((np.diff(wanted) != step) | (wanted[:-1] < 0))
        runs = [run for run in np.split(np.arange(len(wanted)), breaks) if wanted[run[0]] >= 0]
        if len(runs) > 1 and array.shape[axis] <= len(runs) * grain_of(array)[axis]:
            block = np.take(array[*box[:axis], :, *box[axis + 1 :]], wanted, axis)
            np.moveaxis(block, axis, 0)[wanted < 0] = 0
            return block
        inner_first = _inner_first(array)
        stored = np.zeros([sides_of(box)[own] for own in inner_first], array.dtype, "F")
        block = stored.transpose(np.argsort(inner_first))
        for run in runs:
            span = slice(wanted[run[0]], wanted[run[-1]] + 1, step)
            part = array[*box[:axis], span, *box[axis + 1 :]]
            if len(run) == len(wanted):
                return part
            block[*[slice(None)] * axis, run[0] : run[-1] + 1] = part
        return block

    return derived(array, read, (*array.shape[:axis], len(indices), *array.shape[axis + 1 :]))


def unflattened(array: np.ndarray, sizes: Sequence[int]) -> np.ndarray:
    """`array` with its first axis divided into axes of those `sizes`."""
    numbers, n = np.arange(len(array)).reshape(sizes), len(sizes)

    def read(box: Box) -> np.ndarray:
        return taken(array, 0, numbers[box[:n]].ravel())[:, *box[n:]].reshape(sides_of(box))

    outermost = max(map(abs, array.strides))
    strides = (*range(outermost + n, outermost, -1), *array.strides[1:])
    grain = (*[1] * n, *grain_of(array)[1:])
    return as_array(LazyArray((*sizes, *array.shape[1:]), array.dtype, read, strides, grain))


def _inner_first(array: np.ndarray) -> list[int]:
    return sorted(range(array.ndim), key=lambda axis: (abs(array.strides[axis]), -axis))
