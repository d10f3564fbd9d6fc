import shutil
from pathlib import Path

import nibabel
import numpy as np
import pytest

from mri_rffast.fourier import to_kspace
from mri_rffast.sampling.design import design_mask
from mri_rffast.workflow.examples import shepp_logan
from mri_rffast.workflow.simulation import smooth_phase


def test_an_image(cli):
    volume = nibabel.Nifti1Image(np.ones((40, 36, 5, 2), np.int16), np.diag([0.5, 0.75, 4, 1]))
    nibabel.save(volume, "in.nii")
    text, fields = cli("info", "in.nii").out, cli("info", "in.nii", "--json").json
    for expected in "NIfTI", "2 x 5 x 36 x 40 (time, slice, y, x)", "0.5 x 0.75 x 4 mm", "axial":
        assert expected in text
    assert (fields["shape"], fields["voxel_size"]) == ([2, 5, 36, 40], [0.5, 0.75, 4])
    assert (fields["n_coils"], fields["sampled_share"], fields["series"]) == (1, None, [])


def test_undersampled_coils(cli):
    coils = [shepp_logan((64, 48)) * smooth_phase((64, 48), seed) for seed in range(4)]
    np.save("in.npy", to_kspace(np.stack(coils)) * design_mask((64, 48), 4).array)
    text = cli("info", "in.npy", "--axes", "coil,y,x").out
    for expected in (
        "k-space",
        "4 x 64 x 48 (slice, coil, y, x)",
        "25.00% of the grid, undersampled",
    ):
        assert expected in text


def test_several_series_are_listed_for_choosing(cli, scans):
    for name in "siemens_sag_classic", "siemens_mosaic_ax":
        shutil.copytree(scans / "formats" / name / "dicom", f"study/{name}")
    first, second = cli("info", "study", "--json").json["series"]
    assert "--series" in cli("info", "study").out
    assert "--series" in cli("recon", "study", "-o", "out.nii").refusal
    shapes = [
        cli("info", "study", "--series", one["selector"], "--json").json["shape"]
        for one in (first, second)
    ]
    assert sorted(shape[-3] for shape in shapes) == [5, 35]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize(("second", "n_frames"), [("frame", 2), ("partition", 1)])
def test_anyones_table(cli, second, n_frames, encoding):
    Path("m.csv").write_text(f"# matrix 32x32\nline,{second}\n15,0\n16,0\n16,1\n17,1\n", encoding)
    fields = cli("info", "m.csv", "--json").json["mask"]
    assert (fields["shape"], fields["n_frames"]) == ([32, 32], n_frames)


def test_text_that_is_no_whole_table(cli):
    Path("lines.txt").write_text("line\n15\n16\n")
    Path("notes.txt").write_text("Scanned on Monday.\n")
    assert "does not state its matrix" in cli("info", "lines.txt").refusal
    assert "table" not in cli("info", "notes.txt").refusal
