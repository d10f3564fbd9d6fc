"""Text and numbers as spreadsheets and editors save them."""

import codecs
import csv
import re
import unicodedata
from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np

from mri_rffast.errors import RffastError

# A row's line number in the file, and its cells.
Row = tuple[int, list[str]]

_FLAGS = {"true": 1, "false": 0}
# No table of k-space holds more; beyond it NumPy's integers would overflow.
_LARGEST = 2**31
# The separator is judged on this many lines: more than any table's titles and comments.
_TELLING_LINES = 20_000


def decode(content: bytes) -> str:
    """Whatever the code page: all that matters in a mask is ASCII, or becomes it under NFKC."""
    encoding = "utf-8-sig"
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    text = unicodedata.normalize("NFKC", content.decode(encoding, "replace"))
    return text.replace("\N{MINUS SIGN}", "-").replace("\0", "")


def is_text(head: bytes) -> bool:
    """Whether a file that starts with `head` holds text: it has no control characters."""
    return bool(head) and not re.search(r"[\x01-\x08\x0e-\x19]", decode(head))


def split_rows(text: str) -> Iterator[Row]:
    """The rows that hold anything, split at the separator that most lines have, else at spaces."""
    head = list(islice(_lines(text), _TELLING_LINES))
    counts = {mark: sum(mark in line for line in head) for mark in "\t;,"}
    mark = max(counts, key=counts.__getitem__)
    rows: Iterator[Row]
    if 2 * counts[mark] <= sum(bool(line.strip()) for line in head) - 2 or not counts[mark]:
        rows = enumerate((line.replace('"', " ").split() for line in _lines(text)), 1)
    else:
        rows = _separated(text, mark)
    return (row for row in rows if any(row[1]) and not row[1][0].startswith("```"))


def _lines(text: str) -> Iterator[str]:
    """One at a time, since a list of them takes several times the memory of the text."""
    return (line[1] for line in re.finditer(r"([^\r\n]*)(?:\r\n?|\n|\Z)", text))


def _separated(text: str, mark: str) -> Iterator[Row]:
    reader = csv.reader(_lines(text), delimiter=mark, skipinitialspace=True)
    try:
        for cells in reader:
            yield reader.line_num, list(map(str.strip, cells))
    except csv.Error as error:
        raise RffastError(f"line {reader.line_num} is no row of a table") from error


def plain_integers(rows: list[Row], places: Iterable[int]) -> np.ndarray | None:
    """`(rows, places)`, at once, if all those cells are as a program writes whole numbers."""
    try:
        columns = [[int(cells[place]) for _, cells in rows] for place in places]
        values = np.array(columns, np.int32).T
    except (ValueError, IndexError, OverflowError):
        return None
    return values


def is_broken(cell: str) -> bool:
    """Whether a number has become `NaN`, or a spreadsheet's error such as `#REF!` or `#NV`."""
    is_error = cell.startswith("#") and cell[1:2].isalpha() and cell.isupper() and " " not in cell
    return is_error or cell.lower() in ("nan", "na", "n/a", "inf", "-inf")


def is_comment(cells: list[str]) -> bool:
    return cells[0].startswith(("#", "%")) and not is_broken(cells[0])


def whole_number(cell: str) -> int | None:
    """The value of `12`, `12.0`, `12,0`, `1.2E+01`, `(12)`, `12-` or `TRUE`, else None.

    `1,000` could mean two things, so it gives None.
    """
    if cell.isdecimal() and len(cell) < 10:
        return int(cell)
    if negative := re.fullmatch(r"\((.+)\)|(.+)-", cell):
        cell = "-" + (negative[1] or negative[2])
    if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", cell):
        return None
    try:
        value = float(cell.replace(",", "."))
    except ValueError:
        return _FLAGS.get(cell.lower())
    return int(value) if abs(value) < _LARGEST and value % 1 == 0 else None
