"""Reading an acquisition table, ours or someone else's, after any spreadsheet has saved it."""

import re
from dataclasses import dataclass

import numpy as np

from mri_rffast.errors import RffastError
from mri_rffast.sampling.geometry import checked_shape
from mri_rffast.sampling.mask_files.cells import (
    Row,
    is_broken,
    is_comment,
    split_rows,
    whole_number,
)
from mri_rffast.sampling.mask_files.columns import Columns, named_columns, unnamed_columns
from mri_rffast.sampling.mask_files.description import Description, Parts, find_description
from mri_rffast.sampling.orders import visited


class UnknownMatrixError(RffastError):
    """A table of `n_rows` rows does not say how large its k-space is."""

    n_rows = 0


@dataclass(frozen=True, eq=False)
class Table:
    """`shots` is `(n, 2)`: line and partition in time order. With `lines` every partition is 0."""

    shape: tuple[int, int]
    lines: bool
    shots: np.ndarray
    description: Description | None

    def parts(self) -> Parts:
        array = visited(self.shots, self.shape, self.lines)
        if self.description is None:
            return array, (), (0, 0)
        return array, self.description.stages, self.description.centre


def parse_table(text: str, shape: tuple[int, int] | None = None) -> Table | np.ndarray:
    """The table in `text`, or the array if it is a grid of flags.

    `shape` serves for a table that does not state its matrix.
    """
    rows = split_rows(text)
    description = find_description(text)
    if description:
        shape = description.shape
    elif stated := re.search(r"matrix\W+(\d{1,6})\W*[x\xd7]\W*(\d{1,6})", text, re.IGNORECASE):
        shape = checked_shape((int(stated[1]), int(stated[2])))
    columns = named_columns(rows)
    if columns is None:
        numbers = _bare_numbers(rows)
        if np.isin(numbers, (0, 1)).all() and not description:
            return numbers
        columns = unnamed_columns(numbers, shape)
    if shape is None:
        error = UnknownMatrixError(
            "the table does not state its matrix; add a first line such as: # matrix 256x256"
        )
        error.n_rows = len(next(iter(columns.values())))
        raise error
    table = _table(columns, shape, description)
    if description:
        _check_whole(table, description)
    return table


def _table(columns: Columns, shape: tuple[int, int], description: Description | None) -> Table:
    across = [columns[name] for name in ("partition", "kz") if name in columns]
    lines = description.lines if description else not any(values.any() for values in across)
    line = _indices(columns, "line", "ky", shape[0])
    partition = np.zeros_like(line)
    if across or not lines:
        partition = _indices(columns, "partition", "kz", 1 if lines else shape[1])
    shots = np.column_stack([line, partition])
    if "order" in columns:
        times, first, counts = np.unique(columns["order"], return_index=True, return_counts=True)
        if counts.max() > 1:
            raise RffastError(f"order {times[counts.argmax()]} stands in more than one row")
        shots = shots[first]
    return Table(shape, lines, shots, description)


def _indices(columns: Columns, index: str, offset: str, size: int) -> np.ndarray:
    """Along one axis, from the column of indices, the column of offsets, or both if they agree."""
    if index not in columns and offset not in columns:
        raise RffastError(f"the table has no column named {index} or {offset}")
    name, first = (index, 0) if index in columns else (offset, -(size // 2))
    values = columns[name] - first
    if (outside := (values < 0) | (values >= size)).any():
        raise RffastError(
            f"{name} {columns[name][outside][0]} is outside the matrix, "
            f"where it runs from {first} to {first + size - 1}"
        )
    if offset in columns and (wrong := columns[offset] != values - size // 2).any():
        raise RffastError(
            f"a row has {index} {values[wrong][0]} and {offset} {columns[offset][wrong][0]}, "
            f"but {offset} is {index} minus {size // 2}"
        )
    return values


def _check_whole(table: Table, description: Description) -> None:
    if description.fits(table.parts()[0]):
        return
    ny, nx = description.shape
    expected = description.n_samples // (nx if description.lines else 1)
    fault = f"has {len(table.shots)} of the {expected} rows that it was saved with"
    if len(table.shots) >= expected:
        fault = "no longer lists the samples that it was saved with"
    raise RffastError(
        f"the table {fault}; if that is meant, replace the text that starts with "
        f"mri_rffast.mask by: matrix {ny}x{nx}"
    )


def _bare_numbers(rows: list[Row]) -> np.ndarray:
    """A table without headings, as a rectangle of numbers; titles and comments are passed over."""
    found: list[list[int]] = []
    for line, cells in rows:
        while not cells[-1]:
            cells = cells[:-1]
        numbers = [number for cell in cells if (number := whole_number(cell)) is not None]
        is_title = not found and 2 * (len(numbers) + sum(map(is_broken, cells))) <= len(cells)
        if is_title or is_comment(cells):
            continue
        if len(numbers) < len(cells) or (found and len(numbers) != len(found[0])):
            raise RffastError(
                f"line {line} is not a row of {len(found[0] if found else cells)} whole numbers"
            )
        found.append(numbers)
    if not found:
        raise RffastError("it is empty, or not a mask, a table or a sequence")
    return np.array(found)
