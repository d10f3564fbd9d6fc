"""Philips PAR/REC, on real headers, against nibabel and dcm2niix."""

import subprocess

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mri_rffast import RffastError, read_scan, write_scan
from mri_rffast.io.geometry import in_file_order
from mri_rffast.io.reading import list_series
from tests.io.patient import as_nifti, assert_same_in_patient
from tests.io.philips import EPI, by_nibabel, edit_table, pair, table_of

# Columns of an image's line.
SLICE, ECHO, DYNAMIC, HEART_PHASE, TYPE, INDEX, BITS, NX, NY = 0, 1, 2, 3, 4, 6, 7, 9, 10
OFFCENTRE, BEGIN_TIME, TRIGGER_TIME, B_VALUE = slice(19, 22), 31, 32, 33
FOUR_PARTS = "T1_3echo_mag_real_imag_phase"
OBLIQUE = ["Phantom_EPI_3mm_cor_20APtrans_15RLrot_SENSE_15_1", "T1", "T2_-interleaved"]
OBLIQUE += ["Phantom_EPI_3mm_tra_-30AP_10RL_20FH_SENSE_14_1"]


def read_stored(par, **options):
    return in_file_order(read_scan(par, **options))


def images_where(par, **columns):
    """Floating-point values of the lines that have these values, by the PAR file's own formula."""
    table = np.sort(table_of(par), order="slice number")
    for name, value in columns.items():
        table = table[table[name.replace("__", " ")] == value]
    stored = np.fromfile(par.with_suffix(".REC"), "<u2").reshape(-1, *table["recon resolution"][0])
    slope, intercept, scale = (
        table[name][:, None, None] for name in ("rescale slope", "rescale intercept", "scale slope")
    )
    return (stored[table["index in REC file"]] * slope + intercept) / (slope * scale)


@pytest.mark.parametrize("name", [EPI, "phantom_varscale", "phantom_fake_v4", *OBLIQUE])
def test_values_and_places_are_nibabels(tmp_path, name):
    par = pair(tmp_path, name)
    assert_same_in_patient(as_nifti(read_scan(par)), by_nibabel(par), millimetres=0.05)


@pytest.mark.parametrize("name", [EPI, *OBLIQUE])
def test_values_and_places_are_dcm2niixs(tmp_path, program, name):
    par = pair(tmp_path, name)
    subprocess.run([program("dcm2niix"), "-f", "peer", par], check=True, capture_output=True)
    assert_same_in_patient(as_nifti(read_scan(par)), tmp_path / "peer.nii", tolerance=1e-5)


@pytest.mark.parametrize("names", [("a.PAR", "a.REC"), ("a.par", "a.rec"), ("a.b.PAR", "a.b.rec")])
def test_either_file_stands_for_both(tmp_path, names):
    expected = read_scan(pair(tmp_path)).data
    files = [(tmp_path / f"scan{name[-4:].upper()}").rename(tmp_path / name) for name in names]
    for file in files:
        np.testing.assert_array_equal(read_scan(file).data, expected)


@settings(max_examples=5)
@given(st.permutations(range(27)))
def test_the_order_of_the_lines_does_not_matter(tmp_path_factory, order):
    par = pair(tmp_path_factory.mktemp("par"), "phantom_varscale")
    expected = read_scan(par)
    scan = read_scan(edit_table(par, lambda lines: [lines[n] for n in order]))
    np.testing.assert_array_equal(scan.data, expected.data)
    np.testing.assert_allclose(scan.affine, expected.affine)


@pytest.mark.slow
@pytest.mark.parametrize("types", ["0123", "12"])
def test_echoes_are_sorted_and_halves_joined(tmp_path, types):
    par = pair(tmp_path, FOUR_PARTS)
    parts = [images_where(par, echo__number=2, image_type_mr=kind) for kind in range(4)]
    scan = read_stored(edit_table(par, lambda lines: [one for one in lines if one[TYPE] in types]))
    expected = parts[1] + 1j * parts[2] if types == "12" else parts[0] * np.exp(1j * parts[3])
    assert (scan.axes, scan.data.dtype) == (("echo", "slice", "y", "x"), np.complex64)
    np.testing.assert_allclose(scan.data[1], expected, rtol=1e-4)
    assert scan._origin.protocol["EchoTime"] == [0.00129, 0.00328, 0.00527]


def test_a_field_map_in_hertz_is_not_taken_for_phase(tmp_path):
    scan = read_scan(pair(tmp_path, "fieldmap"))
    assert (scan.axes[0], scan.data.dtype) == ("component", np.float32)
    np.testing.assert_allclose([scan.data[1].min(), scan.data[1].max()], [-500, 500], atol=0.1)


def test_labels_and_dynamics_are_sorted_by_their_columns(tmp_path):
    par = pair(tmp_path, "ASL_3D_Multiecho")
    scan = read_stored(par)
    assert scan.data.shape == (3, 4, 8, 80, 80)
    expected = images_where(par, echo__number=3, dynamic__scan__number=2, label__type=1)
    np.testing.assert_allclose(scan.data[2, 2], expected, rtol=1e-6)
    assert scan._origin.time_step is None


def timed(counter, clock, step):
    def change(lines):
        for line in lines:
            number, line[DYNAMIC], line[BEGIN_TIME] = int(line[DYNAMIC]), 1, 0
            line[counter], line[clock] = number, step * (number - 1)
        return lines

    return change


@pytest.mark.parametrize(
    ("change", "seconds"),
    [(list, 2), (timed(DYNAMIC, BEGIN_TIME, 5), 5), (timed(HEART_PHASE, TRIGGER_TIME, 40), 0.04)],
)
def test_the_time_step_is_that_between_volumes(tmp_path, change, seconds):
    scan = read_scan(edit_table(pair(tmp_path), change))
    assert scan.data.shape == (3, 9, 64, 64)
    assert scan._origin.time_step == pytest.approx(seconds)
    fields = scan._origin.protocol
    assert fields["RepetitionTime"] == pytest.approx(seconds)
    assert fields.get("RepetitionTimeExcitation") == (None if seconds == 2 else 2)


def test_each_volume_keeps_its_diffusion_weighting(tmp_path):
    par = pair(tmp_path, "DTI")
    scan = read_stored(par)
    table = scan._origin.diffusion
    assert table.b_values.tolist() == [0, *[1000] * 7]
    # The header's (ap, fh, rl) = (-2, -2, -1) / 3, in RAS as dcm2niix has it.
    np.testing.assert_allclose(table.directions[1], np.array([1, 2, -2]) / 3, atol=1e-3)
    np.testing.assert_allclose(
        scan.data[1], images_where(par, gradient__orientation__number=1), 1e-6
    )
    assert not table.directions[[0, -1]].any()


def test_a_table_without_directions_is_not_invented(tmp_path):
    scan = read_scan(pair(tmp_path, "DTIv40"))
    assert (len(scan.data), scan._origin.diffusion) == (8, None)
    assert "no gradient directions" in scan.notes[0]


@pytest.mark.parametrize(("name", "patient_axis"), [(EPI, 1), ("T1", 0), (FOUR_PARTS, 1)])
def test_y_is_the_phase_encode_axis(tmp_path, name, patient_axis):
    assert np.argmax(np.abs(read_scan(pair(tmp_path, name)).affine[:3, 1])) == patient_axis


def test_oblong_images_of_eight_bits(tmp_path):
    def oblong(lines):
        return [[*line[:BITS], 8, line[BITS + 1], 6, 4, *line[NY + 1 :]] for line in lines]

    par = edit_table(pair(tmp_path), oblong)
    stored = np.arange(27 * 24).reshape(3, 9, 4, 6).astype(np.uint8)
    stored.tofile(tmp_path / "scan.REC")
    np.testing.assert_allclose(read_scan(par).data * 4.28404e-3, stored, rtol=1e-6)


def test_offcentres_in_the_wrong_order_are_mended(tmp_path):
    def turned(lines):
        for line in lines:
            line[OFFCENTRE] = np.roll(line[OFFCENTRE], 1)
        return lines

    par = pair(tmp_path, "phantom_fake_v4")
    expected = read_scan(par).affine
    np.testing.assert_allclose(read_scan(edit_table(par, turned)).affine, expected)


def test_slices_that_do_not_lie_along_their_normal_get_a_note(tmp_path):
    assert "orientation may be wrong" in read_scan(pair(tmp_path, "R11_T2W_TSE")).notes[0]


def test_a_survey_is_read_one_stack_at_a_time(tmp_path):
    par = pair(tmp_path, "NA")
    assert [one.plane for one in list_series(par)] == ["sagittal", "coronal", "axial"]
    with pytest.raises(RffastError, match=r"holds 3 series.*--series"):
        read_scan(par)
    scan = read_stored(par, series=3)
    np.testing.assert_allclose(scan.data, images_where(par, slice__orientation=1), rtol=1e-6)
    np.testing.assert_allclose(scan.affine @ (127.5, 127.5, 2, 1), (0, 0, 60, 1), atol=1e-6)


@pytest.mark.parametrize(("n_lines", "note"), [(18, "2 of 3 dynamics"), (22, "last whole volume")])
def test_a_stopped_scan_keeps_its_whole_volumes(tmp_path, n_lines, note):
    expected = read_scan(pair(tmp_path)).data[:2]
    rec = tmp_path / "scan.REC"
    rec.write_bytes(rec.read_bytes()[: n_lines * 64 * 64 * 2])
    scan = read_scan(edit_table(tmp_path / "scan.PAR", lambda lines: lines[:n_lines]))
    np.testing.assert_array_equal(scan.data, expected)
    assert note in scan.notes[0]


def with_word(column, word, rows=slice(4, 5)):
    def change(lines):
        for line in lines[rows]:
            line[column] = word
        return lines

    return change


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda lines: lines[:4] + lines[5:], "lack a slice"),
        (lambda lines: [line for line in lines if line[SLICE] != "4"], "lack a slice"),
        (lambda lines: [], "table of images is missing"),
        (with_word(ECHO, "x"), "bad header"),
        (with_word(B_VALUE, "nan"), "numbers"),
        (with_word(B_VALUE, 800), "differ in diffusion weighting"),
        (with_word(INDEX, 0), "place in the REC"),
        (with_word(INDEX, 10**9), "scan.REC.*truncated"),
        (with_word(NX, 32), "differ in size"),
        (with_word(NX, 10**6, slice(None)), "over the limit"),
        (with_word(NX, 50, slice(None)), "does not fit"),
    ],
)
def test_a_damaged_table_is_refused(tmp_path, change, cause):
    with pytest.raises(RffastError, match=cause):
        read_scan(edit_table(pair(tmp_path), change))


def test_a_table_cut_after_a_whole_volume_is_truncated(tmp_path):
    par = edit_table(pair(tmp_path), lambda lines: lines[:18])
    par.write_text(par.read_text().partition("# === END")[0])
    with pytest.raises(RffastError, match=r"truncated.*18 of 27"):
        read_scan(par)


@pytest.mark.parametrize(("given", "lost"), [("PAR", "REC"), ("REC", "PAR")])
def test_half_a_pair_is_refused(tmp_path, given, lost):
    pair(tmp_path).with_suffix(f".{lost}").unlink()
    with pytest.raises(RffastError, match=rf"\.{lost} file beside it"):
        read_scan(tmp_path / f"scan.{given}")


def test_new_fields_are_passed_over_and_the_patient_is_not_kept(tmp_path):
    par = pair(tmp_path)
    text = par.read_bytes().replace(
        b".    Patient name", b".    New field : 1\r\n.    Patient name"
    )
    par.write_bytes(text.replace(b"phantom", b"M\xfcller"))
    write_scan(read_scan(par), tmp_path / "out" / "scan.nii")
    assert not any(b"ller" in file.read_bytes() for file in tmp_path.glob("out/*.json"))
    assert b"ller" not in (tmp_path / "out" / "scan.nii").read_bytes()[:1000]


@given(st.integers(0, 48), st.sampled_from(["0", "-1", "3", "1e30", "9" * 20]), st.booleans())
def test_any_odd_number_gives_a_scan_or_one_line(tmp_path_factory, column, word, everywhere):
    change = with_word(column, word, slice(None if everywhere else 1))
    try:
        scan = read_scan(edit_table(pair(tmp_path_factory.mktemp("par")), change))
    except RffastError as error:
        assert str(error).isprintable()  # noqa: PT017
    else:
        assert scan.data.shape[-2:] == (64, 64)
