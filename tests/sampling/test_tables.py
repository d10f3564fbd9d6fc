import csv
import re
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mri_rffast import RffastError, design_mask
from mri_rffast.sampling import mask_files
from mri_rffast.sampling.mask_files.cells import whole_number
from mri_rffast.sampling.mask_files.tables import parse_table
from mri_rffast.sampling.orders import ordered_shots
from mri_rffast.scanner.loading import load_mask

MASK = design_mask((33, 32), 4)
SHOTS = ordered_shots(MASK.array, "centre-out", lines=False)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table.csv"


def saved(path):
    MASK.save(path, order="centre-out")
    return path.read_text()


def rows(change):
    """An edit of a CSV text's list of rows."""
    return lambda text: "\n".join(map(",".join, change([r.split(",") for r in text.split()])))


def numbers(replacement):
    return lambda text: re.sub(r"(?m)(?:^|(?<=,))(-?)(\d+)(?=,)", replacement, text)


def test_the_columns(path):
    table = list(csv.DictReader(saved(path).splitlines()))
    assert list(table[0]) == ["order", "line", "partition", "ky", "kz", "calibration", "mask"]
    values = np.array([list(row.values())[:6] for row in table], int)
    assert values[0].tolist() == [0, 16, 16, 0, 0, 1]
    assert values[:, 0].tolist() == list(range(MASK.n_samples))
    assert np.array_equal(values[:, 1:3], SHOTS)
    assert np.array_equal(values[:, 3:5], SHOTS - 16)
    assert values[:, 5].sum() == np.prod(MASK.centre)
    saved(path.with_suffix(".txt"))
    assert np.array_equal(np.loadtxt(path.with_suffix(".txt")), values)


def test_a_line_mask_has_a_row_per_line(path):
    mask = design_mask((64, 48), 4, lines=True)
    mask.save(path)
    _, line, partition, _, kz, calibration = np.genfromtxt(path, delimiter=",")[1:, :6].T
    assert line.tolist() == np.flatnonzero(mask.array[:, 0]).tolist()
    assert (partition.any(), kz.any(), calibration.sum()) == (False, False, mask.centre[0])


@pytest.mark.parametrize(
    "edit",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        lambda text: ("Übersicht, März\n\n" + text).encode("cp1252"),
        lambda text: "sep=;\n" + text.replace(",", ";") + ";;;;;;\n" * 3,
        lambda text: text.replace("\n", "\r").upper(),
        lambda text: text.replace(",", " , "),
        lambda text: text.replace(",", "   "),
        lambda text: text.replace(",-", ",\N{MINUS SIGN}"),
        lambda text: f"```csv\n{text}```\n",
        lambda text: numbers(r"\1\2@00")(text).replace(",", ";").replace("@", ","),
        numbers(lambda number: f"{int(number[0]):.3E}"),
        numbers(lambda number: f"({number[2]})" if number[1] else number[2]),
        rows(lambda table: [[f'"{cell}"' for cell in row[::-1]] for row in table]),
        rows(lambda table: [[*row, "note"] for row in table]),
        rows(lambda table: [table[0], ["", "index", "index", "1/FOV", "1/FOV"], *table[1:]]),
        rows(lambda table: [table[0], *sorted(table[1:], key=lambda row: int(row[2]))]),
        rows(lambda table: [[row[0], *row[3:]] for row in table]),
    ],
)
def test_a_table_survives_a_spreadsheet(path, edit):
    content = edit(saved(path))
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    assert load_mask(path) == MASK
    assert np.array_equal(mask_files.read_table(path).shots, SHOTS)


@pytest.mark.parametrize(
    "edit",
    [
        lambda text: text.replace("\t", ","),
        lambda text: re.sub(r"[ \t]", ";", text),
        lambda text: re.sub(r"(?m)^(#.*?)(?=\t|$)", r'"\1"', text),
    ],
)
def test_a_text_table_survives_a_spreadsheet(path, edit):
    path.write_text(edit(saved(path.with_suffix(".txt"))))
    assert load_mask(path) == MASK


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (rows(lambda table: table[:-9]), "has 255 of the 264 rows"),
        (rows(lambda table: [row[:-1] for row in table]), "does not state its matrix"),
        (rows(lambda table: table[:1]), "no rows"),
        (rows(lambda table: [*table, table[5]]), "order 4 stands in more than one row"),
        (rows(lambda table: [*table[:-1], ["263", "16", "16", "0", "0"]]), "no longer lists"),
        (lambda text: text.replace("\n0,16,", "\n0,17,"), "line 17 and ky 0"),
        (lambda text: text.replace("\n0,16,", "\n0,33,"), "line 33 is outside"),
        (lambda text: text.replace("\n0,16,", "\n0,#REF!,"), "line 2: line is '#REF!'"),
        (lambda text: text.replace("\n0,16,", "\n0,16.5,"), "not a whole number"),
        (lambda text: text.replace("/shape=33x32", "/shape=33x33"), "no longer lists"),
        (lambda text: text.replace("/check", ""), "cut short"),
    ],
)
def test_a_changed_table_is_never_a_different_mask(path, edit, cause):
    path.write_text(edit(saved(path)))
    with pytest.raises(RffastError, match=cause):
        load_mask(path)


def test_a_table_can_be_edited_on_purpose_as_the_error_says(path):
    path.write_text(re.sub(r"mri_rffast\S+", "matrix 33x32", rows(lambda t: t[:-9])(saved(path))))
    assert load_mask(path).n_samples == MASK.n_samples - 9


@pytest.mark.parametrize(
    ("text", "shots"),
    [
        ("LIN\n4\n1\n7", [[4, 0], [1, 0], [7, 0]]),
        ("ky kz\n0 0\n-4 2", [[4, 3], [0, 5]]),
        ("PAR,LIN,order\n1,2,20\n3,4,10", [[4, 3], [2, 1]]),
        ("-2\n0\n3\n", [[2, 0], [4, 0], [7, 0]]),
        ("0, 4, 5", [[0, 0], [4, 0], [5, 0]]),
        ("% from MATLAB\n2\n5\n8", [[1, 0], [4, 0], [7, 0]]),
        ("0 2\n4 3\n7 5", [[0, 2], [4, 3], [7, 5]]),
    ],
)
def test_other_peoples_tables(path, text, shots):
    path.write_text(text)
    assert mask_files.read_table(path, (8, 6)).shots.tolist() == shots
    path.write_text(f"# Matrix: 8 x 6\n{text}")
    assert mask_files.read_table(path).shots.tolist() == shots


@pytest.mark.parametrize("text", ["line\n0\n#REF!\n5", "line\nNaN\n0\n5", "#NV\n0\n5", "0\n2.5\n5"])
def test_a_broken_cell_is_not_taken_for_a_comment_or_a_title(path, text):
    path.write_text(text)
    with pytest.raises(RffastError, match="whole number"):
        load_mask(path, (8, 6))


def test_a_list_that_could_count_from_0_or_1_needs_a_heading(path):
    path.write_text("2\n4\n5\n")
    with pytest.raises(RffastError, match="needs a heading"):
        load_mask(path, (8, 6))


@given(st.integers(-99_999, 99_999), st.sampled_from(["{}", "{:.1f}", "{:+}", "{:.8e}", "{:07}"]))
def test_whole_numbers(value, form):
    assert whole_number(form.format(value)) == value


@pytest.mark.parametrize("cell", ["1,000", "1.5", "nan", "inf", "1e99", "", "n/a", "-"])
def test_what_is_no_whole_number(cell):
    assert whole_number(cell) is None


@pytest.mark.parametrize(("first", "kinds"), [(0, []), (1, ["counted-from-one"])])
def test_a_list_taken_as_counted_from_one_is_noted(tmp_path, first, kinds):
    np.savetxt(tmp_path / "m.txt", np.array([0, 3, 4, 7]) + first, "%d")
    [(array, *_)], notes = mask_files.read_masks(tmp_path / "m.txt", (8, 6))
    assert np.flatnonzero(array[:, 0]).tolist() == [0, 3, 4, 7]
    assert [note.kind for note in notes] == kinds


def test_a_long_table_is_read_without_holding_its_cells_as_text():
    text = "# matrix 128x128\nline,partition\n"
    text += "".join(f"{at // 128},{at % 128}\n" for at in range(128 * 128))
    text = text.replace("\n100,5\n", "\n# edited\n100.0,5\n")
    tracemalloc.start()
    table = parse_table(text)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.array_equal(table.shots @ (128, 1), np.arange(128 * 128))
    assert peak < 150 * len(table.shots)
