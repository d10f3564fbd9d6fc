import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pydicom
import pytest
from pydicom.fileset import FileSet

from mri_rffast import read_scan, write_scan
from tests.workflow.batch.studies import image, images, put_series, results, statuses, table

PHASE = {"ImageType": ["ORIGINAL", "PRIMARY", "P", "ND"]}


def test_each_series_in_a_folder_is_what_recon_makes_of_it(batch, cli, source, out, tmp_path):
    put_series(source / "export", 2, "t1/../sag")
    put_series(source / "export", 3, "Kopf ü", n_slices=2)
    (source / "export/VERSION").write_text("viewer 1.0")
    assert batch().status == 0
    assert list(table(out)) == ["export (series 2 t1/../sag)", "export (series 3 Kopf ü)"]
    assert list(images(out)) == ["export/2_t1_sag.nii.gz", "export/3_Kopf_ü.nii.gz"]
    cli("recon", "in/export", "--series", 3, "-o", "alone.nii.gz", "--method", "zero-filled")
    assert images(out)["export/3_Kopf_ü.nii.gz"] == (tmp_path / "alone.nii.gz").read_bytes()


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_an_export_with_a_dicomdir(batch, source, out, tmp_path):
    required = {"PatientID": "1", "StudyDate": "20200101", "StudyTime": "1200", "StudyID": "1"}
    export = FileSet()
    for number in (1, 2):
        for file in put_series(tmp_path / "loose", number, **required):
            export.add(file)
    export.write(source)
    export._stage["t"].cleanup()
    assert batch().status == 0
    assert [name.rpartition("/")[2] for name in images(out)] == ["1_t1.nii.gz", "2_t1.nii.gz"]


def test_a_series_over_subfolders_is_one_scan_and_a_copy_is_another(batch, source, out):
    for at, file in enumerate(put_series(source / "a", 1, n_slices=4)):
        (file.parent / f"part{at % 2}").mkdir(exist_ok=True)
        file.rename(file.parent / f"part{at % 2}" / file.name)
    shutil.copytree(source / "a", source / "b")
    assert batch().status == 0
    assert list(images(out)) == ["a/1_t1.nii.gz", "b/1_t1.nii.gz"]
    assert read_scan(out / "b/1_t1.nii.gz").data.shape == (4, 32, 32)


def test_subjects_whose_uids_were_made_equal_stay_apart(batch, source, out):
    for file in put_series(source / "a", 1):
        dataset = pydicom.dcmread(file)
        dataset.ImagePositionPatient[2] += 9
        dataset.AcquisitionTime = "1300"
        (source / "b").mkdir(exist_ok=True)
        dataset.save_as(source / "b" / file.name)
    assert batch().status == 0
    assert list(images(out)) == ["a/1_t1.nii.gz", "b/1_t1.nii.gz"]


def test_each_stack_of_a_localiser_is_a_scan(batch, source, out):
    files = put_series(source, 1, "scout")
    dataset = pydicom.dcmread(files[2])
    dataset.ImageOrientationPatient = [0, 1, 0, 0, 0, -1]
    dataset.save_as(files[2])
    assert batch().status == 0
    sizes = {name: len(read_scan(out / name).data) for name in images(out)}
    assert sizes == {"1.1_scout.nii.gz": 2, "1.2_scout.nii.gz": 1}


@pytest.mark.slow
def test_a_phase_series_joins_the_magnitude_before_it(batch, source, out):
    put_series(source / "5", 5)
    put_series(source / "6", 6, **PHASE)
    put_series(source / "7", 7)
    put_series(source / "8", 8, n_slices=2, **PHASE)
    assert batch().status == 0
    is_complex = {name: np.iscomplexobj(read_scan(out / name).data) for name in images(out)}
    assert is_complex == {"5/5_t1.nii.gz": True, "7/7_t1.nii.gz": False, "8/8_t1.nii.gz": False}


@pytest.mark.slow
@pytest.mark.parametrize("wanted", ["2", "02", "flair"])
def test_series_picks_from_every_subject(batch, source, out, wanted):
    for subject in "ab":
        put_series(source / subject, 1)
        put_series(source / subject, 2, "flair")
    assert batch("--series", wanted).status == 0
    assert list(images(out)) == ["a/2_flair.nii.gz", "b/2_flair.nii.gz"]
    assert "holds no DICOM series 'dwi'" in batch("--series", "dwi").refusal


def test_a_truncated_slice_fails_its_own_series_only(batch, source, out):
    cut = put_series(source, 1)[1]
    put_series(source, 2)
    cut.write_bytes(cut.read_bytes()[:-100])
    assert batch().status == 1
    assert statuses(out) == {"series 1 t1": "failed", "series 2 t1": "done"}
    assert table(out)["series 1 t1"]["cause"].startswith(f"{cut.name}: the file is truncated")


@pytest.mark.slow
@pytest.mark.parametrize("n_kept", [0, 60, 140, 400])
def test_a_slice_that_has_lost_its_header_is_never_a_stray_file(batch, source, out, n_kept):
    cut = put_series(source, 1)[2]
    put_series(source, 2)
    cut.write_bytes(cut.read_bytes()[:n_kept])
    assert batch().status == 1
    assert table(out)[cut.name]["status"] == "failed"
    assert "may be one of its slices" in table(out)["series 1 t1"]["warnings"]


def test_a_series_of_which_every_file_is_damaged_is_reported(batch, source, out):
    for file in put_series(source, 1, n_slices=2):
        file.write_bytes(file.read_bytes()[:-100])
    assert batch().status == 1
    assert statuses(out) == {"IM0100": "failed", "IM0101": "failed"}


def test_real_exports_are_found_as_recon_reads_them(batch, scans, source, out):
    """Two of them are one Philips series, exported as classic and as enhanced files."""
    kinds = ("philips_*_2echo", "siemens_mosaic_ax", "siemens_sag_classic")
    folders = [folder for kind in kinds for folder in scans.glob(f"formats/{kind}/dicom")]
    for folder in folders:
        (source / folder.parent.name).symlink_to(folder)
    assert batch("--accel", 1, "--format", "npy").status == 0
    assert len(images(out)) == len(folders) > 3
    for folder in folders:
        (written,) = (out / folder.parent.name).iterdir()
        np.testing.assert_array_equal(read_scan(written).data, read_scan(folder).data)


@pytest.mark.slow
def test_each_series_of_a_zip_is_what_its_folder_gives(batch, source, out, tmp_path):
    put_series(source / "export", 1, EchoTime=30)
    put_series(source / "export", 2, "flair")
    shutil.make_archive(source / "sent", "zip", source / "export")
    shutil.make_archive(source / "letters", "zip", Path(__file__).with_name("faults"))
    assert batch("--json").json["passed_over"] == ["letters.zip"]
    found = results(out)
    for name in "1_t1.nii.gz", "1_t1.json", "2_flair.nii.gz":
        assert found[f"sent/{name}"] == found[f"export/{name}"]
    assert batch("--series", "flair").status == 0
    assert statuses(out) == dict.fromkeys(
        ["export (series 2 flair)", "sent.zip (series 2 flair)"], "skipped"
    )


@pytest.mark.slow
def test_a_zip_joins_a_phase_series_and_keeps_its_subjects_apart(batch, source, out):
    for subject, study in ("a", "2.25.1"), ("b", "2.25.2"):
        put_series(source / "export" / subject, 5, StudyInstanceUID=study)
        put_series(source / "export" / subject, 6, StudyInstanceUID=study, **PHASE)
    shutil.make_archive(source / "sent", "zip", source / "export")
    assert batch().status == 0
    found = images(out)
    assert list(found) == [f"{top}/{s}/5_t1.nii.gz" for top in ("export", "sent") for s in "ab"]
    assert found["sent/b/5_t1.nii.gz"] == found["export/b/5_t1.nii.gz"]
    assert np.iscomplexobj(read_scan(out / "sent/a/5_t1.nii.gz").data)


def test_a_truncated_slice_in_a_zip_fails_its_own_series_only(batch, source, out, tmp_path):
    cut = put_series(tmp_path / "export", 1)[1]
    put_series(tmp_path / "export", 2)
    (lone,) = put_series(tmp_path / "export/more", 3, n_slices=1)
    for file in cut, lone:
        file.write_bytes(file.read_bytes()[:-100])
    shutil.make_archive(source / "sent", "zip", tmp_path / "export")
    assert batch().status == 1
    assert statuses(out) == {
        "sent.zip (series 1 t1)": "failed",
        "sent.zip (series 2 t1)": "done",
        "sent.zip/more/IM0300": "failed",
    }


def test_our_own_phase_series_joins_its_magnitude(batch, source, out):
    write_scan(replace(image(), data=image().data * np.complex64(1j)), source / "complex")
    assert batch("--accel", 1).status == 0
    (name,) = images(out)
    np.testing.assert_allclose(np.angle(read_scan(out / name).data[0, 16]), np.pi / 2, atol=1e-3)


def test_slices_with_a_uid_and_a_folder_each_are_one_scan(batch, source, out):
    for at, file in enumerate(put_series(source / "a", 1, n_slices=4)):
        dataset = pydicom.dcmread(file)
        dataset.SeriesInstanceUID = f"2.25.{at + 10}"
        del dataset.PerformedProtocolCodeSequence, dataset.SoftwareVersions
        dataset.Manufacturer = dataset.ManufacturerModelName = "other"
        (file.parent / f"slice{at}").mkdir()
        dataset.save_as(file.parent / f"slice{at}" / file.name)
        file.unlink()
    shutil.copytree(source / "a", source / "b")
    assert batch("--accel", 1).status == 0
    assert list(images(out)) == ["a/1_t1.nii.gz", "b/1_t1.nii.gz"]
    np.testing.assert_array_equal(
        read_scan(out / "b/1_t1.nii.gz").data, read_scan(source / "b").data
    )


def test_single_slices_of_two_subjects_stay_apart(batch, source, out):
    for at, subject in enumerate("ab"):
        put_series(source / subject, 1, n_slices=1, SeriesInstanceUID=f"2.25.{at + 10}")
    assert batch().status == 0
    assert list(images(out)) == ["a/1_t1.nii.gz", "b/1_t1.nii.gz"]
