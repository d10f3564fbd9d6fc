from dataclasses import replace
from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest

import mri_rffast as rf
from mri_rffast.io.scan import Origin
from mri_rffast.workflow import job

HEAD = rf.head_scan().data[0].reshape(64, 4, 64, 4).mean(axis=(1, 3))[:, 8:56]
KSPACE, MASK = rf.to_kspace(HEAD), rf.design_mask(HEAD.shape, 3)
AFFINE = np.array([[0, -2, 0, 30], [1, 0, 0, -7], [0, 0, 6, 11], [0, 0, 0, 1.0]])


@pytest.fixture
def cli(cli):
    nibabel.save(nibabel.Nifti1Image(np.dstack([HEAD, HEAD[::-1] / 8]), AFFINE), "in.nii")
    return cli


def files():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


@pytest.mark.slow
@pytest.mark.parametrize(("output", "name"), [("a.nii", "b.nii.gz"), ("a/", "b.1/")])
def test_the_map_lies_on_the_image_and_has_the_predicted_norm(cli, output, name):
    fields = cli("recon", "in.nii", "-o", output, "--error-map", name, "--json").json
    image, errors = rf.read_scan(output), rf.read_scan(name)
    assert fields["error_map"] == name
    assert errors.settings == image.settings | {"content": "predicted error"}
    assert errors.affine == pytest.approx(image.affine)
    for plane, own, error in zip(fields["planes"], image.data, errors.data, strict=True):
        share = np.linalg.norm(error) / np.linalg.norm(own)
        assert share == pytest.approx(plane["estimated_error"], rel=0.1)
        assert error[own > own.mean()].mean() > error[own < own.mean()].mean()


@pytest.mark.slow
def test_a_viewer_tells_the_map_from_the_image(cli):
    cli("recon", "in.nii", "-o", "a/", "--error-map", "b/")
    image, errors = (pydicom.dcmread(Path(name, "MR000001.dcm")) for name in "ab")
    assert (image.SeriesNumber, errors.SeriesNumber) == (10001, 30001)
    assert errors.SeriesDescription == "R-FFAST predicted error"


def test_asking_for_the_map_leaves_the_image_as_it_is():
    scan = rf.Scan(KSPACE[None] * MASK.array, ("slice", "y", "x"), "kspace")
    plain, mapped = (rf.reconstruct_scan(scan, error_map=asked) for asked in (False, True))
    assert plain.error_map is None
    assert np.array_equal(plain.scan.data, mapped.scan.data)
    alone = rf.reconstruct(KSPACE, MASK, error_map=True)
    assert mapped.error_map.data[0] == pytest.approx(alone.error_map)


def test_the_map_is_cropped_with_the_image():
    scan = rf.Scan(KSPACE[None], ("slice", "y", "x"), "kspace", AFFINE)
    whole = rf.reconstruct_scan(scan, error_map=True).error_map
    run = rf.reconstruct_scan(replace(scan, _origin=Origin("", (), view=(32, 48))), error_map=True)
    assert np.array_equal(run.error_map.data, whole.data[:, 16:48])
    assert np.array_equal(run.error_map.affine, run.scan.affine)


@pytest.mark.slow
def test_joined_frames_get_a_map_each(cli):
    np.save("series.npy", [level * HEAD for level in (1, 0.5, 0.25)])
    series = "series.npy", "--axes", "time,y,x", "--joint", "--json"
    fields = cli("recon", *series, "-o", "a.npy", "--error-map", "b.npy").json
    image, errors = (np.linalg.norm(np.load(name), axis=(-2, -1)) for name in ("a.npy", "b.npy"))
    predicted = [plane["estimated_error"] for plane in fields["planes"]]
    assert (errors / image).ravel() == pytest.approx(predicted, rel=0.1)


def test_a_plane_whose_error_is_unknown_is_not_called_right():
    sampled = np.stack([MASK.array, np.zeros_like(MASK.array)])
    scan = rf.Scan(KSPACE * sampled, ("slice", "y", "x"), "kspace", sampled=sampled)
    with pytest.warns(rf.RffastWarning, match="error map is NaN.* in 1 of 2 planes"):
        errors = rf.reconstruct_scan(scan, error_map=True).error_map.data
    assert np.isfinite(errors[0]).all()
    assert np.isnan(errors[1]).all()


def test_a_conversion_has_no_error(cli):
    assert cli("recon", "in.nii", "-o", "a.nii", "--accel", 1, "--error-map", "b.nii").err == ""
    assert not nibabel.load("b.nii").get_fdata().any()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("-o a.nii --error-map in.nii", "overwrite the input"),
        ("-o a.nii --error-map mask.npy --mask mask.npy", "overwrite the input"),
        ("-o a.nii --error-map sub/../A.nii", "a name of its own"),
        ("-o a.cfl --error-map a.img", "a name of its own"),
        ("-o a.hdr --error-map a.img", "a name of its own"),
        ("-o a/ --error-map a/b.nii", "a name of its own"),
        ("-o a/b.nii --error-map a/", "a name of its own"),
        ("-o a.nii --error-map b/ --report b/run.html", "a file of its own"),
        ("-o a.nii --error-map b.jpg", "unknown extension"),
        ("-o a.nii --error-map b.dcm", "holds one image"),
    ],
)
def test_a_map_replaces_no_input_and_no_other_output(cli, arguments, cause):
    MASK.save("mask.npy")
    before = files()
    assert cause in cli("recon", "in.nii", *arguments.split()).refusal
    assert files() == before


@pytest.mark.parametrize("failing", ["a.nii", "b.nii"])
def test_the_image_and_its_map_land_together_or_not_at_all(cli, monkeypatch, failing):
    def write(scan, path, sidecars, write=job.write_with_sidecars):
        if Path(path).name == failing:
            raise OSError("the disk is full")
        write(scan, path, sidecars)

    monkeypatch.setattr(job, "write_with_sidecars", write)
    before = files()
    assert "disk is full" in cli("recon", "in.nii", "-o", "a.nii", "--error-map", "b.nii").refusal
    assert files() == before
