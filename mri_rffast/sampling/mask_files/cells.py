"""Text and numbers as spreadsheets and editors save them."""

import codecs
import csv
import re
import unicodedata

from mri_rffast.errors import RffastError

# A row's line number in the file, and its cells.
Row = tuple[int, list[str]]

_FLAGS = {"true": 1, "false": 0}
# No table of k-space holds more; beyond it NumPy's integers would overflow.
_LARGEST = 2**31


def decode(content: bytes) -> str:
    """Whatever the code page: all that matters in a mask is ASCII, or becomes it under NFKC."""
    encoding = "utf-8-sig"
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    text = unicodedata.normalize("NFKC", content.decode(encoding, "replace"))
    return text.replace("\N{MINUS SIGN}", "-").replace("\0", "")


def split_rows(text: str) -> list[Row]:
    """The rows that hold anything, split at the separator that most lines have, else at spaces."""
    lines = re.split(r"\r\n|\r|\n", text)
    counts = {mark: sum(mark in line for line in lines) for mark in "\t;,"}
    mark = max(counts, key=counts.__getitem__)
    if 2 * counts[mark] <= sum(bool(line.strip()) for line in lines) - 2 or not counts[mark]:
        rows = list(enumerate((line.replace('"', " ").split() for line in lines), 1))
    else:
        reader = csv.reader(lines, delimiter=mark, skipinitialspace=True)
        try:
            rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
        except csv.Error as error:
            raise RffastError(f"line {reader.line_num} is no row of a table") from error
    return [(line, cells) for line, cells in rows if any(cells) and not cells[0].startswith("```")]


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
