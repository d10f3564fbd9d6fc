"""The acquisition table: one row per readout, in time order.

Ours and other people's are read, after any spreadsheet has saved them.
"""

import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice

import numpy as np

from mri_rffast.errors import Note, RffastError
from mri_rffast.sampling.kspace_grid import checked_shape
from mri_rffast.sampling.mask_files.cells import (
    Row,
    is_broken,
    is_comment,
    plain_integers,
    split_rows,
    whole_number,
)
from mri_rffast.sampling.mask_files.description import (
    Description,
    Parts,
    describe,
    find_descriptions,
    with_described,
)
from mri_rffast.sampling.orders import calibrating, visited
from mri_rffast.sampling.trains import schedule

COLUMNS = ("order", "line", "partition", "ky", "kz", "calibration")
# By name: order, line, partition, ky, kz and frame, as far as the table has them.
Columns = dict[str, np.ndarray]

_NAMES = {name: name for name in ("order", "line", "partition", "ky", "kz", "frame")}
_NAMES |= {"lin": "line", "lines": "line", "par": "partition", "partitions": "partition"}

# Rows become numbers this many at a time, which bounds the memory.
ROWS_AT_ONCE = 512

FROM_ONE = Note(
    "the list of lines is taken as counted from 1, as it has no 0 and reaches the matrix's size",
    "counted-from-one",
)


class UnknownMatrixError(RffastError):
    """A table of `n_rows` rows does not say how large its k-space is."""

    n_rows = 0


@dataclass(frozen=True, eq=False)
class Table:
    """Readouts in time order.

    Attributes:
        shots: `(n, 2)`: line and partition. With `lines` every partition is 0.
        frames: `(n,)`: each shot's frame, from 0.
        descriptions: One for each frame, in a table of ours.
    """

    shape: tuple[int, int]
    lines: bool
    shots: np.ndarray
    frames: np.ndarray
    descriptions: tuple[Description, ...]
    notes: tuple[str, ...] = ()

    def arrays(self) -> list[np.ndarray]:
        """The samples of each frame."""
        return [
            visited(self.shots[self.frames == frame], self.shape, self.lines)
            for frame in range(self.frames.max() + 1)
        ]


def table_text(
    frames: Sequence[Parts], order: str, lines: bool, commas: bool, train_length: int | None = None
) -> str:
    """CSV with the descriptions in a last column, or tabs with them in comments, for `loadtxt`."""
    names = [*COLUMNS, *["frame"] * (len(frames) > 1), *["shot", "echo"] * bool(train_length)]
    words, bodies, n_rows, n_trains = describe(frames, lines), [], 0, 0
    for frame, (array, _, centre) in enumerate(frames):
        planned = schedule(array, order, lines, train_length)
        shots = planned.shots
        offsets = shots - (array.shape[0] // 2, 0 if lines else array.shape[1] // 2)
        flags = calibrating(shots, array.shape, centre, lines)
        turns = np.arange(n_rows, n_rows + len(shots))
        columns = dict(zip(COLUMNS, (turns, *shots.T, *offsets.T, flags), strict=True))
        columns["frame"] = np.full(len(shots), frame)
        columns |= {"shot": n_trains + planned.trains, "echo": planned.echoes}
        body = io.StringIO()
        separator, end = (",", ",\n") if commas else ("\t", "\n")
        np.savetxt(body, np.column_stack([columns[name] for name in names]), "%d", separator, end)
        bodies.append(body.getvalue())
        n_rows, n_trains = n_rows + len(shots), n_trains + planned.n_trains
    if commas:
        rows = (body.replace("\n", f"{w}\n", 1) for body, w in zip(bodies, words, strict=True))
        return ",".join(names) + ",mask\n" + "".join(rows)
    return "".join(f"# {line}\n" for line in ("\t".join(names), *words)) + "".join(bodies)


def parse_table(text: str, shape: tuple[int, int] | None = None) -> Table | np.ndarray:
    """The table in `text`, or the array if it is a grid of flags.

    `shape` serves for a table that does not state its matrix.
    """
    descriptions = find_descriptions(text)
    if descriptions:
        shape = descriptions[0].shape
    elif stated := re.search(r"matrix\W+(\d{1,6})\W*[x\xd7]\W*(\d{1,6})", text, re.IGNORECASE):
        shape = checked_shape((int(stated[1]), int(stated[2])))
    columns, is_from_one = _named_columns(split_rows(text)), False
    if columns is None:
        numbers = _bare_numbers(split_rows(text))
        if np.isin(numbers, (0, 1)).all() and not descriptions:
            return numbers
        columns, is_from_one = _unnamed_columns(numbers, shape), numbers.min() > 0
    if shape is None:
        error = UnknownMatrixError(
            "the table does not state its matrix; add a first line such as: # matrix 256x256"
        )
        error.n_rows = len(next(iter(columns.values())))
        raise error
    table = _table(columns, shape, descriptions)
    if descriptions:
        _check_whole(table)
    return replace(table, notes=(FROM_ONE,)) if is_from_one else table


def _table(columns: Columns, shape: tuple[int, int], found: tuple[Description, ...]) -> Table:
    across = [columns[name] for name in ("partition", "kz") if name in columns]
    lines = found[0].lines if found else not any(values.any() for values in across)
    line = _indices(columns, "line", "ky", shape[0])
    partition = np.zeros_like(line)
    if across or not lines:
        partition = _indices(columns, "partition", "kz", 1 if lines else shape[1])
    shots = np.column_stack([line, partition])
    frames = np.unique(columns.get("frame", 0 * line), return_inverse=True)[1]
    if len(found) == 1:  # Our table of one mask has no such column, so it is the user's own.
        frames[:] = 0
    if "order" in columns:
        order = columns["order"]
        # The order may run through all frames, or start again in each.
        _, first, counts = np.unique(order, return_index=True, return_counts=True)
        if counts.max() > 1:
            keys = frames * (np.ptp(order) + 1) + order
            _, first, counts = np.unique(keys, return_index=True, return_counts=True)
        if counts.max() > 1:
            raise RffastError(f"order {order[first[counts.argmax()]]} stands in more than one row")
        shots, frames = shots[first], frames[first]
    return Table(shape, lines, shots, frames, found)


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


def _check_whole(table: Table) -> None:
    if with_described(table.arrays(), table.descriptions):
        return
    ny, nx = table.shape
    expected = sum(own.n_samples for own in table.descriptions) // (nx if table.lines else 1)
    fault = f"has {len(table.shots)} of the {expected} rows that it was saved with"
    if len(table.shots) >= expected:
        fault = "no longer lists the samples that it was saved with"
    raise RffastError(
        f"the table {fault}; if that is meant, replace the text that starts with "
        f"mri_rffast.mask by: matrix {ny}x{nx}"
    )


def _bare_numbers(rows: Iterator[Row]) -> np.ndarray:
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


def _named_columns(rows: Iterator[Row]) -> Columns | None:
    """The columns below the heading that names `line` or `ky`, or None if no row does."""
    headings, head = [], []
    for at, (line, cells) in enumerate(rows):
        head.append((line, cells))
        if all(whole_number(cell) is not None for cell in cells if cell):
            break
        names = [cell.strip("#% ").lower() for cell in cells[cells[0] in ("#", "%") :]]
        places = {_NAMES[name]: place for place, name in enumerate(names) if name in _NAMES}
        if "line" in places or "ky" in places:
            headings.append((len(places), at, places))
        elif headings and at > headings[-1][1] + ROWS_AT_ONCE:  # Every row has some text.
            break
    if not headings:
        return None
    _, at, places = max(headings, key=lambda heading: heading[:2])
    rows, parts = chain(head[at + 1 :], rows), list[np.ndarray]()
    while batch := list(islice(rows, ROWS_AT_ONCE)):
        values = plain_integers(batch, places.values())
        if values is None:
            values = _edited_integers(batch, places, is_first=not parts)
        if len(values):
            parts.append(values)
    if not parts:
        raise RffastError("the table has no rows")
    return dict(zip(places, np.concatenate(parts, dtype=int).T, strict=True))


def _edited_integers(rows: list[Row], places: dict[str, int], is_first: bool) -> np.ndarray:
    """`(rows, places)` in any number format, without comments and a first row of units."""
    values: list[list[int]] = []
    for line, cells in rows:
        texts = {name: "".join(cells[place : place + 1]) for name, place in places.items()}
        numbers = [number for text in texts.values() if (number := whole_number(text)) is not None]
        is_units = is_first and not (values or numbers or any(map(is_broken, texts.values())))
        if len(numbers) == len(texts):
            values.append(numbers)
        elif any(texts.values()) and not is_units and not is_comment(cells):
            name = next(name for name, text in texts.items() if whole_number(text) is None)
            raise RffastError(f"line {line}: {name} is {texts[name][:20]!r}, not a whole number")
    return np.array(values)


def _unnamed_columns(numbers: np.ndarray, shape: tuple[int, int] | None) -> Columns:
    """A bare list of lines, or of lines and partitions, if its values show where it counts from."""
    if len(numbers) == 1:
        numbers = numbers.T
    if numbers.shape[1] <= 2:
        if numbers.min() < 0:
            return dict(zip(("ky", "kz"), numbers.T, strict=False))
        # Without a matrix there is no telling, and the caller asks for one.
        if numbers.min() == 0 or shape is None or (numbers == shape[: numbers.shape[1]]).any():
            return dict(
                zip(("line", "partition"), numbers.T - numbers.min().clip(0, 1), strict=False)
            )
    raise RffastError(
        "the table needs a heading that names its columns: line and partition (counted from 0), "
        "or ky and kz (counted from the centre)"
    )
