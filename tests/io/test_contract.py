"""What every format promises, whether it is read or written."""

import pickle
import shutil
from dataclasses import replace

import numpy as np
import pytest

from mri_rffast import RffastError, Scan, read_scan, to_image, write_scan
from mri_rffast.io.geometry import is_usable, volumes_of
from mri_rffast.io.reading import READERS, detect
from mri_rffast.io.writing import WRITERS
from tests.io.memory import peak_bytes
from tests.io.patient import as_nifti, assert_same_in_patient, oblique_affine
from tests.io.samples import SAMPLES

# A name without an extension is a DICOM folder.
OUTPUTS = ["out", *(f"out{extension}" for writer in WRITERS for extension in writer.extensions)]
# These keep every axis, the phase and the geometry.
FULL_OUTPUTS = ["out", "out.nii.gz", "out.npy", "out.cfl"]
# These are two files, which find each other by name.
PAIRS = ("cfl", "nifti_pair", "par", "rec")
SETTINGS = {"method": "auto", "mask": {"samples": "A/+\\" * 20_000}, "label": '<b>"é"\n'}


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    return {name: make(tmp_path_factory.mktemp(name)) for name, make in SAMPLES.items()}


@pytest.fixture
def plane():
    data = np.random.default_rng(0).random((1, 40, 48), np.float32)
    return Scan(data, ("slice", "y", "x"), affine=oblique_affine(), settings=SETTINGS)


def copy_of(path, folder):
    return shutil.copytree(path.parent, folder / "copy") / path.name


def contents(folder):
    files = filter(lambda file: file.is_file(), folder.rglob("*"))
    return {file.relative_to(folder): file.read_bytes() for file in files}


def images_in_patient(scan):
    data = to_image(scan.data) if scan.domain == "kspace" else scan.data
    affine = np.diag([-1.0, -1, 1, 1]) if scan.affine is None else scan.affine
    volumes, names = volumes_of(replace(scan, data=data))
    return as_nifti(Scan(volumes, (*map(str.upper, names), "slice", "y", "x"), affine=affine))


def test_every_reader_has_a_sample(samples):
    assert {detect(path) for path, _ in samples.values()} == set(READERS)


@pytest.mark.parametrize("name", SAMPLES)
def test_reading_gives_the_values_on_named_axes(samples, name):
    path, expected = samples[name]
    scan = read_scan(str(path))
    assert scan.data.shape == expected.shape
    np.testing.assert_allclose(scan.data, expected, rtol=0, atol=1e-5 * np.abs(expected).max())
    assert scan.data.dtype in (np.float32, np.float64, np.complex64, np.complex128)
    assert scan.data.flags.c_contiguous
    assert scan.data.flags.writeable
    assert len(set(scan.axes)) == scan.data.ndim
    assert scan.affine is None or is_usable(scan.affine)
    assert all(note.isprintable() for note in scan.notes)
    # A batch sends scans between processes.
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(scan)).data, scan.data)


@pytest.mark.parametrize("name", [name for name in SAMPLES if name not in PAIRS])
def test_the_format_is_told_from_the_content(samples, name, tmp_path):
    path, expected = samples[name]
    disguise = tmp_path / ("scän 頭.nii" if name == "png" else "scän 頭.png")
    assert read_scan(copy_of(path, tmp_path).rename(disguise)).data.shape == expected.shape


@pytest.mark.parametrize("share", [0.3, 0.6, 0.95])
@pytest.mark.parametrize("name", SAMPLES)
def test_a_truncated_file_gets_one_line_that_names_it(samples, name, share, tmp_path):
    path = copy_of(samples[name][0], tmp_path)
    file = min(path.iterdir()) if path.is_dir() else path
    file.write_bytes(file.read_bytes()[: int(share * file.stat().st_size)])
    with pytest.raises(RffastError, match="truncated") as refusal:
        read_scan(path)
    assert file.name in str(refusal.value)
    assert str(refusal.value).isprintable()


@pytest.mark.slow
@pytest.mark.parametrize("output", FULL_OUTPUTS)
@pytest.mark.parametrize("name", SAMPLES)
def test_conversion_keeps_every_value_in_its_place(samples, name, output, tmp_path):
    scan = read_scan(samples[name][0])
    write_scan(scan, tmp_path / output)
    back = read_scan(tmp_path / output)
    assert back.axes == scan.axes
    tolerance = 5e-4 if output == "out" else 1e-6
    assert_same_in_patient(images_in_patient(back), images_in_patient(scan), tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("name", SAMPLES)
def test_an_input_is_never_overwritten(samples, name, tmp_path):
    path = copy_of(samples[name][0], tmp_path)
    before = contents(tmp_path)
    for target in (path, path.parent):
        with pytest.raises(RffastError):
            write_scan(read_scan(path), target)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("output", OUTPUTS)
def test_the_same_scan_gives_the_same_bytes(plane, output, tmp_path):
    for folder in ("first", "second"):
        write_scan(plane, tmp_path / folder / output)
    assert contents(tmp_path / "first") == contents(tmp_path / "second") != {}


@pytest.mark.parametrize("output", OUTPUTS)
def test_settings_of_any_size_are_recorded(plane, output, tmp_path):
    write_scan(plane, tmp_path / output)
    assert read_scan(tmp_path / output).settings == SETTINGS


@pytest.mark.parametrize("output", OUTPUTS)
def test_a_failed_write_leaves_the_earlier_output(plane, output, tmp_path):
    write_scan(plane, tmp_path / output)
    before = contents(tmp_path)
    with pytest.raises(RffastError):
        write_scan(replace(plane, settings={"mask": object()}), tmp_path / output)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("output", ["out.nii", "out.png", "out.npy", "out.cfl"])
def test_only_dicom_output_names_the_patient(samples, output, tmp_path):
    write_scan(read_scan(samples["dicom_classic"][0]), tmp_path / output)
    content = b"".join(contents(tmp_path).values())
    assert not any(detail in content for detail in (b"Volunteer", b"ID0042", b"1.2.3.", b"t2_tse"))


@pytest.mark.slow
@pytest.mark.parametrize("output", ["out", "out.nii", "out.nii.gz"])
def test_a_long_volume_needs_little_more_memory_than_its_array(plane, output, tmp_path):
    write_scan(plane, tmp_path / "warm-up" / output)
    read_scan(tmp_path / "warm-up" / output)
    scan = replace(plane, data=np.full((40, 256, 256), 0.5, np.float32), settings={})
    with peak_bytes() as writing:
        write_scan(scan, tmp_path / output)
    with peak_bytes() as reading:
        read_scan(tmp_path / output)
    assert writing() < 0.3 * scan.data.nbytes
    assert reading() < 1.3 * scan.data.nbytes
