import json
from dataclasses import replace
from pathlib import Path

import nibabel
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from mri_rffast import RffastError, RffastWarning, Scan, design_mask, read_scan, write_scan
from mri_rffast.io.geometry import flip
from mri_rffast.io.scan import Diffusion, Origin
from mri_rffast.io.sidecars import format_sidecars
from tests.cli.conftest import cli  # noqa: F401

BVAL = [0, 1000, 2000, 995.5]
BVEC = [[0, 1, 0, 0.6], [0, 0, -1, 0], [0, 0, 0, 0.8]]
FIELDS = {"EchoTime": 0.08, "PhaseEncodingDirection": "j-", "SliceTiming": [0, 1, 0.5]}
ALL = {"out.nii", "out.bval", "out.bvec", "out.json"}


def put(stem, affine=(2, 2, 5, 1), shape=(16, 16, 3, 4), **sidecars):
    values = np.random.default_rng(0).random(shape, np.float32)
    Path(stem).parent.mkdir(parents=True, exist_ok=True)
    nibabel.Nifti1Image(values, affine and np.diag(affine)).to_filename(f"{stem}.nii")
    for ending, content in sidecars.items():
        put_sidecar(f"{stem}.{ending}", content)
    return Path(f"{stem}.nii")


def put_sidecar(path, content):
    if isinstance(content, list):
        np.savetxt(path, np.atleast_2d(content))
    else:
        Path(path).write_text(content if isinstance(content, str) else json.dumps(content))


def fields_of(path):
    found = json.loads(Path(path).read_text())
    return {name: found[name] for name in found if not name.startswith(("Conversion", "Sidecar"))}


def outputs():
    return {path.name for path in Path().glob("out.*")}


@pytest.fixture
def recon(cli):  # noqa: F811
    """Converts `dwi`, which has all three sidecars, or `plain`, which has none."""
    put("dwi", bval=BVAL, bvec=BVEC, json=FIELDS)
    put("plain")

    def run(stem, *options, to="out.nii"):
        return cli("recon", f"{stem}.nii", "-o", to, "--json", *options or ("--accel", 1)).json

    return run


@pytest.mark.slow
@pytest.mark.parametrize("affine", [(2, 2, 5, 1), (-2, 2, 5, 1), None])
@pytest.mark.parametrize("plane", [0, 2])
def test_sidecars_are_carried_over_without_the_patient(recon, affine, plane):
    private = {"PatientName": "Doe", "AcquisitionDateTime": "2020", "FlipAngle": "Doe"}
    put("dwi", affine, json=FIELDS | private | {"Manufacturer": {"PatientID": 7}})
    recon("dwi", "--plane", plane, "--method", "zero-filled", "--accel", 1.2)
    assert nibabel.load("out.nii").shape == (16, 16, 3, 4)
    assert np.loadtxt("out.bval").tolist() == BVAL
    assert np.loadtxt("out.bvec").tolist() == BVEC
    assert fields_of("out.json") == FIELDS


@given(st.integers(0, 99), st.sampled_from([1, -1]))
def test_reversing_the_first_axis_leaves_the_bvec_as_it_is(seed, handedness):
    """The mark of FSL's convention. The other components follow their voxel axes."""
    axes = Rotation.random(random_state=seed).as_matrix() * (handedness, 1, 1)
    affine = nibabel.affines.from_matvec(axes * (1, 2, 3))
    origin = Origin("", (), diffusion=Diffusion(np.ones(3), axes.T))
    scan = Scan(np.ones((3, 2, 2, 2)), ("time", "slice", "y", "x"), affine=affine, _origin=origin)
    for stored in scan, flip(scan, [0]):
        rows = format_sidecars(stored, True)[".bvec"].decode().splitlines()
        np.testing.assert_allclose(np.loadtxt(rows), np.diag([-handedness, 1, 1]), atol=1e-8)


def test_tables_in_columns_or_with_nan_or_without_directions(recon):
    vectors = np.transpose(BVEC)
    vectors[0] = np.nan
    put("dwi", bval=[[b] for b in BVAL], bvec=vectors.tolist())
    recon("dwi")
    assert (np.loadtxt("out.bval").tolist(), np.loadtxt("out.bvec").tolist()) == (BVAL, BVEC)
    Path("dwi.bvec").unlink()
    recon("dwi")
    assert outputs() == ALL - {"out.bvec"}


@pytest.mark.parametrize(
    ("ending", "content"),
    [("bval", "0 1000"), ("bval", ""), ("bvec", "1 0\n0\n"), ("bvec", "x"), ("json", "{")],
)
def test_a_bad_sidecar_is_named_and_the_image_is_still_made(recon, ending, content):
    put("dwi", **{ending: content})
    assert any(line.startswith(f"dwi.{ending} ") for line in recon("dwi")["notes"])
    assert "out.bvec" not in outputs() if ending != "json" else fields_of("out.json") == {}


def test_bids_inheritance(recon):
    image = put("set/sub-1/dwi/sub-1_acq-a_dwi", json={"EchoTime": 0.1})
    put_sidecar("set/dataset_description.json", {})
    put_sidecar("set/dwi.bval", BVAL)
    put_sidecar("set/acq-a_dwi.json", {"EchoTime": 0.2, "RepetitionTime": 3})
    for other in "set/acq-b_dwi.json", "set/sub-1/dwi/sub-1_acq-a_sbref.json":
        put_sidecar(other, {"FlipAngle": 9})
    recon(image.with_suffix(""))
    assert fields_of("out.json") == {"EchoTime": 0.1, "RepetitionTime": 3}
    assert np.loadtxt("out.bval").tolist() == BVAL


@pytest.mark.slow
@pytest.mark.parametrize("lost", [None, "out.json", "out.nii"])
def test_our_sidecars_never_outlive_their_image(recon, lost):
    put("other", bval=[5, 5, 5, 5], bvec=BVEC)
    for stem, expected in ("dwi", ALL), ("other", ALL), ("plain", {"out.nii"}):
        assert recon(stem)["warnings"] == []
        assert outputs() == expected
        if stem != "plain":
            assert np.loadtxt("out.bval").tolist() == np.loadtxt(f"{stem}.bval").tolist()
            Path(lost or "nothing").unlink(missing_ok=True)


@pytest.mark.slow
@pytest.mark.parametrize("rival", ["redirection", "summary", "mask", "folder"])
def test_another_json_stays_and_the_command_works(recon, rival):
    options = ("--mask", "out.json", "--method", "zero-filled") if rival == "mask" else ()
    if rival == "mask":
        design_mask((16, 16), 2).save("out.json")
    elif rival == "folder":
        Path("out.json").mkdir()
    else:
        put_sidecar("out.json", recon("plain") if rival == "summary" else "")
    before = Path("out.json").stat()
    summary = recon("dwi", *options)
    assert any("sidecar is left out" in line for line in summary["notes"])
    assert (summary["warnings"], outputs()) == ([], ALL)
    recon("plain", *options)
    after = Path("out.json").stat()
    assert outputs() == {"out.nii", "out.json"}
    assert (after.st_ino, after.st_mtime_ns) == (before.st_ino, before.st_mtime_ns)


@pytest.mark.slow
@pytest.mark.parametrize("stem", ["dwi", "plain"])
@pytest.mark.parametrize("name", ["out.bvec", "out.json"])
def test_an_edited_or_foreign_sidecar_stays_with_a_warning(recon, stem, name):
    recon("dwi")
    edited = Path(name).read_text().replace("0.6", "0.5").replace("0.08", "0.09")
    Path(name).write_text(edited)
    (warning,) = recon(stem)["warnings"]
    assert warning.startswith(name)
    with pytest.warns(RffastWarning, match=name):
        write_scan(read_scan(f"{stem}.nii"), "out.nii")
    assert Path(name).read_text() == edited


def test_the_sidecars_of_the_input_are_kept_even_if_they_are_ours(recon):
    recon("dwi")
    before = {name: Path(name).stat().st_ino for name in ALL}
    assert recon("out", to="out.nii.gz")["warnings"] == []
    assert {name: Path(name).stat().st_ino for name in ALL} == before


def test_what_a_change_of_the_scan_made_untrue_is_left_out(recon):
    scan = read_scan("dwi.nii")
    write_scan(flip(scan, [1]), "out.nii")
    assert fields_of("out.json") == {"EchoTime": 0.08}
    assert np.loadtxt("out.bvec")[1].tolist() == [0, 0, 1, 0]
    with pytest.warns(RffastWarning, match="no longer fits"):
        write_scan(replace(scan, data=scan.data[:2]), "out.nii")
    assert outputs() == {"out.nii", "out.json"}


def test_a_format_without_sidecars_says_that_the_table_is_lost(recon):
    assert any("diffusion table" in line for line in recon("dwi", to="out.npy")["notes"])
    assert outputs() == {"out.npy"}


@pytest.mark.parametrize("has_directions", [True, False])
def test_the_table_survives_dicom(recon, has_directions):
    if not has_directions:
        Path("dwi.bvec").unlink()
    assert recon("dwi", to="dicom/")["notes"] == []
    write_scan(read_scan("dicom"), "out.nii")
    assert np.loadtxt("out.bval").tolist() == BVAL
    # DICOM is written upright, which reverses the first two axes of this RAS image.
    assert nibabel.aff2axcodes(nibabel.load("out.nii").affine) == ("L", "P", "S")
    expected = np.diag([-1, -1, 1]) @ BVEC if has_directions else 0
    np.testing.assert_allclose(np.loadtxt("out.bvec"), expected, atol=1e-6)


@pytest.mark.parametrize("stem", ["other", "plain"])
@pytest.mark.parametrize(
    ("first", "second"), [("nii", "nii.gz"), ("nii.gz", "hdr"), ("img", "nii")]
)
def test_the_sidecars_of_a_namesake_are_kept(recon, stem, first, second):
    put("other", bval=[5, 5, 5, 5])
    recon("dwi", to=f"out.{first}")
    before = {name: Path(name).read_bytes() for name in outputs()}
    assert recon("dwi", to=f"out.{second}")["warnings"] == []
    warnings = recon(stem, to=f"out.{second}")["warnings"]
    assert f"out.bval is out.{first}'s" in warnings[0]
    assert {name: Path(name).read_bytes() for name in before} == before


def test_numbers_typed_as_text_are_read_and_other_text_is_named(recon):
    typed = {"RepetitionTime": "2.5", "SliceTiming": [" 0", ".5", 1], "MTState": "True"}
    put("plain", json=typed | {"EchoTime": "0,03", "FlipAngle": "nan", "InversionTime": [1]})
    notes = recon("plain")["notes"]
    expected = {"RepetitionTime": 2.5, "SliceTiming": [0, 0.5, 1], "MTState": True}
    assert fields_of("out.json") == expected | {"InversionTime": 1}
    assert any("EchoTime, FlipAngle, left out" in note for note in notes)


def with_phase(values, units):
    put("a_part-mag", shape=(16, 16, 1))
    path = put("a_part-phase", json={"Units": units})
    nibabel.Nifti1Image(values.reshape(16, 16, 1), np.diag([2, 2, 5, 1])).to_filename(path)
    return path


@pytest.mark.parametrize(
    ("units", "limit", "radians_per_unit"),
    [
        ("rad", 20, 1),
        ("rad", 180, 1),
        ("degrees", 2, np.pi / 180),
        ("arbitrary", 4096, np.pi / 4096),
        ("rad", 4096, np.pi / 4096),
    ],
)
def test_a_phase_is_in_the_units_of_its_sidecar(recon, units, limit, radians_per_unit):
    values = np.linspace(-limit, limit, 256)
    path = with_phase(values, units)
    expected = np.exp(1j * radians_per_unit * values.reshape(16, 16).T)
    for scan in read_scan("a_part-mag.nii"), read_scan("a_part-mag.nii", phase=path):
        np.testing.assert_allclose(scan.data[0] / abs(scan.data[0]), expected, atol=1e-4)


@pytest.mark.parametrize("units", ["Hz", "rad/s", "cm/s"])
def test_a_map_is_never_joined_as_a_phase(recon, units):
    path = with_phase(np.linspace(-3, 3, 256), units)
    assert f"a map in {units}" in read_scan("a_part-mag.nii").notes[-1]
    with pytest.raises(RffastError, match="not a phase"):
        read_scan("a_part-mag.nii", phase=path)
