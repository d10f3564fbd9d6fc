"""ISMRMRD as simulators, open consoles and reconstruction servers write it."""

import ismrmrd
import numpy as np
import pytest

from mri_rffast import reconstruct_scan
from mri_rffast.fourier import to_image
from mri_rffast.io.geometry import voxel_size
from mri_rffast.io.reading import read_scan
from tests.io.raw.anatomy import error, kspace, kspace_3d, volume
from tests.io.raw.scanners import Protocol, Readout, ismrmrd_xml, lines_of, write_ismrmrd

K = kspace()[0]
PROTOCOL = Protocol((48, 40, 1))


@pytest.fixture
def read(tmp_path):
    def through(readouts, protocol=PROTOCOL, xml=None):
        path = write_ismrmrd(tmp_path / "scan.h5", readouts, protocol)
        if xml:
            with ismrmrd.Dataset(str(path)) as dataset:
                dataset.write_xml_header(xml)
        return read_scan(path)

    return through


def traced(line, columns, /, *flags, **labels):
    k = np.column_stack([columns - 24, np.full(48, line - 20)]).astype(np.float32) / 48
    return Readout(K[:, line, columns % 48], *flags, k=k, **labels)


FORWARD = np.arange(48)


@pytest.mark.parametrize(
    ("is_backward", "backward", "flags"),
    [
        (lambda line: line % 2, FORWARD[::-1], ()),
        (lambda line: line % 2 == 0, FORWARD[::-1], ()),
        (lambda line: True, FORWARD[::-1], ()),
        (lambda line: line % 2, FORWARD[::-1], ("reversed",)),
        (lambda line: line % 2, 48 - FORWARD, ()),
    ],
    ids=["odd", "even", "all", "flagged too", "mirrored about DC"],
)
def test_lines_that_run_backwards_are_turned_once(read, is_backward, backward, flags):
    readouts = [
        traced(line, backward, *flags, line=line)
        if is_backward(line)
        else traced(line, FORWARD, line=line)
        for line in range(40)
    ]
    assert error(read(readouts).data[0], K) < 1e-5


@pytest.mark.parametrize("is_counted", [True, False])
@pytest.mark.parametrize("order", [range(39, -1, -1), np.argsort(abs(np.arange(40) - 20))])
def test_the_trajectory_overrules_a_line_counter_that_only_counts_up(read, order, is_counted):
    readouts = [traced(line, FORWARD, line=turn * is_counted) for turn, line in enumerate(order)]
    assert error(read(readouts).data[0], K) < 1e-5


def test_simulated_epi_has_no_ghost_and_its_true_size(scans):
    scan = read_scan(scans / "hard" / "koma_epi.mrd")
    image = np.abs(to_image(scan.data[0])) ** 2
    assert image[:5].sum() < 0.001 * image.sum()
    assert voxel_size(scan.affine)[:2] == pytest.approx(232.3 / 102)


NO_ENCODING = "<ismrmrdHeader/>"


@pytest.mark.parametrize("xml", [None, NO_ENCODING])
@pytest.mark.parametrize(
    "counters",
    [
        lambda line: {"echo": 1 + line // 10, "time": 1 + line % 10},
        lambda line: {"echo": line // 5, "time": line % 5},
        lambda line: {"echo": line // 10},
        lambda line: {"time": line},
    ],
)
def test_counters_of_shots_and_their_echoes_make_one_image(read, counters, xml):
    readouts = [Readout(K[:, line], line=line + 1, **counters(line)) for line in range(40)]
    scan = read(readouts, Protocol((48, 40, 1), centre=(21, 0)), xml)
    assert np.array_equal(scan.data, K[None])


def test_true_echoes_stay_apart_when_shots_are_joined(read):
    readouts = [
        Readout(K[:, line] / (1 + echo), line=line, echo=echo, time=line)
        for line in range(40)
        for echo in range(2)
    ]
    assert np.array_equal(read(readouts).data[:, 0], [K, K / 2])


def test_frames_that_take_turns_at_the_lines_stay_frames(read):
    scan = read([Readout(K[:, line], line=line, time=line % 4) for line in range(40)])
    assert scan.axes[0] == "time"
    assert any("may be the shots of one image" in note for note in scan.notes)


@pytest.mark.parametrize("is_3d", [True, False])
def test_without_an_encoding_the_slice_counter_may_be_kz(read, is_3d):
    k = kspace_3d(1, 8)
    k = k if is_3d else to_image(k, (1,))
    readouts = [readout for z in range(8) for readout in lines_of(k[:, z], slice=z + 1)]
    images = to_image(read(readouts, xml=NO_ENCODING).data)
    assert error(images.T if is_3d else images, to_image(kspace_3d(1, 8), (1, 2, 3))[0]) < 1e-5


def test_a_bright_middle_slice_is_not_taken_for_kz(read):
    slices = K * np.array([0.5, 1, 0.5], "f4")[:, None, None, None]
    readouts = [readout for z, k in enumerate(slices) for readout in lines_of(k, slice=z)]
    assert np.array_equal(read(readouts, xml=NO_ENCODING).data, slices)


def with_reference(read, ratios, n_lines, n_samples=48):
    """Every other line, and a reference scan whose field of view is `ratios` (x, y) as large."""
    y, x = np.arange(40) - 20, np.arange(48) - 24
    ky = (np.arange(n_lines) - n_lines // 2) / ratios[1]
    kx = (np.arange(n_samples) - n_samples // 2) / ratios[0]
    along_y, along_x = (
        np.exp(-2j * np.pi * np.outer(k, at) / len(at)) for k, at in ((ky, y), (kx, x))
    )
    reference = along_y @ to_image(K) @ along_x.T / np.sqrt(40 * 48)
    own = Protocol((n_samples, n_lines, 1))
    own.shown_fov = PROTOCOL.shown_fov * (*ratios, 1)
    second = "<encoding>" + ismrmrd_xml(own).split("<encoding>")[1].split("</encoding>")[0]
    xml = ismrmrd_xml(PROTOCOL).replace("</encoding>", f"</encoding>{second}</encoding>")
    return read(
        lines_of(reference, None, "reference", space=1) + lines_of(K, range(0, 40, 2)), xml=xml
    )


@pytest.mark.parametrize(
    ("ratios", "n_lines", "n_samples"),
    [((1, 2), 40, 48), ((2, 1), 20, 96), ((1, 1.5), 30, 48), ((1.3, 1.25), 26, 40)],
)
def test_a_reference_scan_is_brought_from_its_own_field_of_view(read, ratios, n_lines, n_samples):
    scan = with_reference(read, ratios, n_lines, n_samples)
    found = scan.data if scan._calibration is None else scan._calibration
    centre = np.s_[..., 13:28, 12:37]
    assert error(found[0][centre], K[centre]) < 0.02


@pytest.mark.slow
def test_such_a_reference_scan_unfolds_the_image(read):
    image = reconstruct_scan(with_reference(read, (1, 1.5), 30), workers=1).scan.data[0]
    assert error(np.abs(image), np.linalg.norm(to_image(K), axis=0)) < 0.03


def test_a_folded_reference_scan_is_not_used(read):
    scan = with_reference(read, (1, 0.5), 12)
    assert scan._calibration is None
    assert any("do not cover the object" in note for note in scan.notes)


def write_images(path, images, **fields):
    """`images` are `(n, coils, z, y, x)`, and `fields` have a value for each."""
    with ismrmrd.Dataset(str(path)) as dataset:
        for at, data in enumerate(images):
            image = ismrmrd.Image.from_array(data, transpose=False)
            for name, values in fields.items():
                setattr(image, name, values[at])
            dataset.append_image("image_0", image)
    return path


@pytest.mark.parametrize("is_counted", [True, False])
def test_images_are_sorted_and_located_by_their_headers(tmp_path, is_counted):
    images, slices = volume(3, 20, 24), [0, 2, 1] * 2
    fields = {"field_of_view": [(48, 60, 4)] * 6, "position": [(7, 0, 5 * z) for z in slices]}
    for name, direction in zip(("read_dir", "phase_dir", "slice_dir"), np.eye(3), strict=True):
        fields[name] = [tuple(direction)] * 6
    if is_counted:
        fields |= {"slice": [0, 1, 2] * 2, "repetition": [0, 0, 0, 1, 1, 1]}
    series = np.concatenate([images[slices[:3]], 2 * images[slices[:3]]])
    scan = read_scan(write_images(tmp_path / "images.h5", series[:, None, None], **fields))
    assert scan.axes == ("time", "slice", "y", "x")
    assert np.array_equal(scan.data, [images, 2 * images])
    assert voxel_size(scan.affine) == pytest.approx([2, 3, 5])
    assert scan.affine @ (12, 10, 2, 1) == pytest.approx([-7, 0, 10, 1])


def test_a_volume_without_directions_claims_no_place_in_the_scanner(tmp_path):
    images = np.abs(volume(6, 20, 24))
    path = write_images(tmp_path / "images.h5", images[None, None], field_of_view=[(48, 60, 24)])
    scan = read_scan(path)
    assert np.array_equal(scan.data, images)
    assert voxel_size(scan.affine) == pytest.approx([2, 3, 4])
    assert not scan._origin.is_oriented
    assert read_scan(path, axes="time,y,x").axes[0] == "time"
