from pathlib import Path

import nibabel
import numpy as np
import pytest

from mri_rffast.fourier import to_kspace
from mri_rffast.io.reading import read_scan
from mri_rffast.sampling.design import design_mask
from mri_rffast.workflow.examples import head_scan, shepp_logan
from mri_rffast.workflow.simulation import smooth_phase

HEAD = head_scan().data[0].reshape(64, 4, 64, 4).mean(axis=(1, 3))
COMPLEX_HEAD = (HEAD * smooth_phase(HEAD.shape, 0)).astype(np.complex64)
AFFINE = np.array([[0, 0, 5, 10], [-1, 0, 0, 20], [0, 1.5, 0, 30], [0, 0, 0, 1]])


def save(name, array):
    nibabel.save(nibabel.Nifti1Image(array, AFFINE), name)


def load(name):
    return np.asanyarray(nibabel.load(name).dataobj)


@pytest.fixture
def cli(cli):
    save("in.nii", np.dstack([HEAD, HEAD.T]))
    return cli


def test_a_run_prints_its_figures_and_says_that_it_is_a_simulation(cli):
    run, fields = (cli("recon", "in.nii", "-o", "out.nii", *more) for more in ([], ["--json"]))
    fields = fields.json
    for expected in (
        "25.00% of k-space",
        f"{fields['psnr']:.2f} dB",
        f"{fields['ssim']:.4f}",
        f"{fields['zero_filled']['psnr']:.2f} dB",
        f"Predicted error  {fields['estimated_error']:.2%}",
        "True error",
        "simulation",
        "optimistic",
    ):
        assert expected in run.out
    assert fields["simulated"]
    assert [plane["index"] for plane in fields["planes"]] == [[0], [1]]


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(64, 48), (64, 48, 3), (64, 48, 3, 2)])
@pytest.mark.parametrize("plane", [HEAD, COMPLEX_HEAD], ids=["real", "complex"])
def test_nifti_comes_back_with_its_shape_type_and_place(cli, shape, plane):
    source = np.multiply.outer(plane[:, 8:56], np.ones(shape[2:], np.float32))
    save("in.nii", source)
    fields = cli("recon", "in.nii", "-o", "out.nii.gz", "--accel", 2, "--json").json
    result = load("out.nii.gz")
    assert (result.shape, result.dtype) == (shape, source.dtype)
    np.testing.assert_allclose(nibabel.load("out.nii.gz").affine, AFFINE)
    error = np.linalg.norm(result - source) / np.linalg.norm(source)
    assert error == pytest.approx(fields["error"], rel=1e-3)
    assert error < fields["zero_filled"]["error"]


def test_a_fairer_simulation_scores_the_error_that_it_predicts(cli):
    save("in.nii", head_scan().data[0])
    fairer = "--add-phase", "--add-noise", 0.02
    fields = cli("recon", "in.nii", "-o", "out.nii", *fairer, "--json").json
    assert fields["estimated_error"] == pytest.approx(fields["error"], rel=0.1)
    assert not np.iscomplexobj(load("out.nii"))


def test_json_is_strict_where_scores_are_infinite(cli):
    save("in.nii", np.zeros((32, 32), np.float32))
    fields = cli("recon", "in.nii", "-o", "out.png", "--json").json
    assert (fields["psnr"], fields["ssim"]) == (None, 1)


def test_an_exact_result_says_so(cli):
    save("in.nii", shepp_logan())
    assert "exact" in cli("recon", "in.nii", "-o", "out.nii").out
    np.testing.assert_allclose(load("out.nii"), shepp_logan(), atol=1e-6)


def test_a_large_predicted_error_is_warned_of(cli):
    real, imaginary = np.random.default_rng(0).normal(size=(2, 64, 64))
    save("in.nii", real + 1j * imaginary)
    run = cli("recon", "in.nii", "-o", "out.nii", "--json")
    assert run.json["estimated_error"] > 0.5
    assert run.err.splitlines() == [f"warning: {line}" for line in run.json["warnings"]]
    assert "error" in run.json["warnings"][0]


def test_an_unknown_error_gives_its_reason(cli):
    run = cli("recon", "in.nii", "-o", "out.nii", "--method", "zero-filled", "--lines", "--json")
    assert (run.json["estimated_error"] is None) == bool(run.json["estimate_note"])


@pytest.mark.parametrize(
    ("output", "flags", "keeps_phase", "says_so"),
    [
        ("out.npy", [], True, False),
        ("out.npy", ["--magnitude"], False, False),
        ("out.nii", [], False, True),
        ("out.nii", ["--complex"], True, False),
        ("dicom", [], False, True),
        ("out.png", ["--complex"], False, True),
    ],
)
def test_the_phase_is_kept_or_said_to_be_left_out(cli, output, flags, keeps_phase, says_so):
    np.save("kspace.npy", to_kspace(COMPLEX_HEAD))
    run = cli("recon", "kspace.npy", "-o", output, "--accel", 1, *flags)
    written = read_scan(output).data
    assert np.iscomplexobj(written) == keeps_phase
    assert ("left out" in run.out) == says_so
    if keeps_phase:
        np.testing.assert_allclose(written[0], COMPLEX_HEAD, atol=1e-3)


@pytest.mark.parametrize("name", ["mask.json", "mask.npy", "mask.png"])
def test_measured_kspace_with_its_mask_file(cli, name):
    mask = design_mask(HEAD.shape, 2)
    mask.save(name)
    np.save("kspace.npy", to_kspace(COMPLEX_HEAD) * mask.array)
    fields = cli("recon", "kspace.npy", "--mask", name, "-o", "out.npy", "--json").json
    assert (fields["mode"], fields["psnr"], fields["acceleration"]) == ("measured", None, 2)
    assert np.linalg.norm(np.load("out.npy") - COMPLEX_HEAD) < 0.15 * np.linalg.norm(HEAD)


def test_a_trailing_slash_asks_for_a_dicom_folder(cli):
    assert cli("recon", "in.nii", "-o", "study.v2/", "--accel", 1).status == 0
    assert len(list(Path("study.v2").iterdir())) == 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("missing.nii -o out.nii", "missing.nii: no such file"),
        ("cut.nii -o out.nii", "truncated"),
        ("nan.nii -o out.nii", "NaN"),
        ("in.nii -o out.nii --accel 0.5", "1 or more"),
        ("in.nii -o out.nii --accel nan", "1 or more"),
        ("in.nii -o out.nii --accel 5000", "largest possible"),
        ("in.nii -o out.nii --method best", "auto, peel, zero-filled"),
        ("in.nii -o out.nii --seed -1", "seed"),
        ("in.nii -o out.nii --add-noise 5", "from 0 to 1"),
        ("in.nii -o out.nii --plane oblique", "--plane"),
        ("in.nii -o out.nii --mask missing.json", "missing.json"),
        ("in.nii -o out.nii --mask empty.npy", "empty"),
        ("in.nii -o out.nii --mask small.npy", "the mask is 32x32, but the planes are 64x64"),
        ("in.nii -o out.nii --mask mask.png --accel 2", "without --accel"),
        ("in.nii -o out.jpeg", "unknown extension"),
        ("in.nii -o in.nii/out.nii", "cannot write"),
        ("in.nii -o ./in.nii", "overwrite the input"),
        ("in.nii -o link.nii", "overwrite the input"),
        ("in.nii -o .", "overwrite the input"),
        ("in.nii -o mask.png --mask mask.png", "overwrite the input"),
        ("in.nii -o bart.cfl --mask bart", "overwrite the input"),
        ("in.nii -o bart.img --mask bart.cfl", "overwrite the input"),
        ("in.nii -o phase.nii --phase phase.nii", "overwrite the input"),
        ("in.nii -o out.nii --report in.nii", ".html"),
        ("scan.html -o out.nii --report scan.html", "overwrite the input"),
    ],
)
def test_bad_input_is_one_line_and_changes_no_file(cli, arguments, cause):
    Path("cut.nii").write_bytes(Path("in.nii").read_bytes()[:9000])
    Path("link.nii").symlink_to("in.nii")
    Path("scan.html").write_bytes(Path("in.nii").read_bytes())
    save("nan.nii", np.where(HEAD > 100, np.nan, HEAD))
    save("phase.nii", np.dstack([np.angle(COMPLEX_HEAD)] * 2))
    np.save("empty.npy", np.zeros((64, 64), bool))
    np.save("small.npy", np.ones((32, 32), bool))
    for name in "mask.png", "bart.cfl":
        design_mask((64, 64)).save(name)
    Path("out.nii").write_text("an earlier result")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert cause in cli("recon", *arguments.split()).refusal
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
