"""Finding the columns of an acquisition table."""

import numpy as np

from mri_rffast.errors import RffastError
from mri_rffast.sampling.mask_files.cells import Row, is_broken, is_comment, whole_number

# By name: order, line, partition, ky and kz, as far as the table has them.
Columns = dict[str, np.ndarray]

_NAMES = {name: name for name in ("order", "line", "partition", "ky", "kz")}
_NAMES |= {"lin": "line", "lines": "line", "par": "partition", "partitions": "partition"}


def named_columns(rows: list[Row]) -> Columns | None:
    """The columns below the heading that names `line` or `ky`, or None if no row does."""
    headings = []
    for at, (_, cells) in enumerate(rows):
        if all(whole_number(cell) is not None for cell in cells if cell):
            break
        names = [cell.strip("#% ").lower() for cell in cells[cells[0] in ("#", "%") :]]
        places = {_NAMES[name]: place for place, name in enumerate(names) if name in _NAMES}
        if "line" in places or "ky" in places:
            headings.append((len(places), at, places))
    if not headings:
        return None
    _, at, places = max(headings, key=lambda heading: heading[:2])
    values: list[list[int]] = []
    for line, cells in rows[at + 1 :]:
        texts = {name: "".join(cells[place : place + 1]) for name, place in places.items()}
        numbers = [number for text in texts.values() if (number := whole_number(text)) is not None]
        is_units = not (values or numbers or any(map(is_broken, texts.values())))
        if len(numbers) == len(texts):
            values.append(numbers)
        elif any(texts.values()) and not is_units and not is_comment(cells):
            name = next(name for name, text in texts.items() if whole_number(text) is None)
            raise RffastError(f"line {line}: {name} is {texts[name][:20]!r}, not a whole number")
    if not values:
        raise RffastError("the table has no rows")
    return dict(zip(places, np.array(values).T, strict=True))


def unnamed_columns(numbers: np.ndarray, shape: tuple[int, int] | None) -> Columns:
    """A bare list of lines, or of lines and partitions, if its values show where it counts from."""
    if len(numbers) == 1:
        numbers = numbers.T
    if numbers.shape[1] <= 2:
        if numbers.min() < 0:
            return dict(zip(("ky", "kz"), numbers.T, strict=False))
        from_one = shape is not None and (numbers == shape[: numbers.shape[1]]).any()
        if numbers.min() == 0 or from_one:
            return dict(
                zip(("line", "partition"), numbers.T - numbers.min().clip(0, 1), strict=False)
            )
    raise RffastError(
        "the table needs a heading that names its columns: line and partition (counted from 0), "
        "or ky and kz (counted from the centre)"
    )
