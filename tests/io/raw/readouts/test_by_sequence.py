from pathlib import Path

import ismrmrd
import nibabel as nib
import numpy as np
import pytest
from scipy.io import savemat

from mri_rffast import RffastError, design_mask, read_scan, to_image, to_kspace
from mri_rffast.cli.main import run
from mri_rffast.sampling.orders import ordered_shots
from mri_rffast.scanner.sequence_writer import write_sequence
from mri_rffast.workflow.source import read_with_order
from tests.io.raw.scanners import Protocol, Readout, write_ve
from tests.scanner.simulator import error, foreign, phantom, positions, read, signal

LINES = design_mask((48, 40), 2, lines=True)
KSPACE = to_kspace(phantom((40, 48)).T) + 0.01
ROWS = ordered_shots(LINES.array, "centre-out", lines=True)[:, 0]
FULL = range(-16, 16)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def place(data, order="scan.seq", **options):
    np.save("raw.npy", data)
    return read_with_order("raw.npy", order, **options)


def table(mask=LINES):
    mask.save("table.csv", order="centre-out")
    return "table.csv"


def write_ismrmrd(data, flags=(), lines=()):
    with ismrmrd.Dataset("raw.h5") as file:
        for index, readout in enumerate(data.astype(np.complex64)):
            entry = ismrmrd.Acquisition.from_array(np.atleast_2d(readout))
            if flag := dict(flags).get(index):
                entry.set_flag(flag)
            entry.idx.kspace_encode_step_1 = lines[index] if len(lines) else 0
            file.append_acquisition(entry)
    return "raw.h5"


@pytest.mark.parametrize(
    ("design", "matrix", "fov"),
    [
        ("64x48 --lines --accel 1.6 --fov 200,240", (48, 64), (0.2, 0.24)),
        ("63x49 --lines --accel 1.6 --fov 200,240 --order centre-out", (49, 63), (0.2, 0.24)),
        (
            "40x33 --accel 2 --readout 32 --fov 200,240,99 --order smooth",
            (32, 40, 33),
            (0.2, 0.24, 0.099),
        ),
    ],
)
@pytest.mark.slow
def test_closed_loop(design, matrix, fov):
    assert run(["mask", *design.split(), "-o", "scan.seq", "--dummy-shots", "2"]) == 0
    np.save("raw.npy", signal(positions(read("scan.seq"), matrix[0]), fov, matrix))
    assert run(["recon", "raw.npy", "--mask", "scan.seq", "-o", "image.nii", "--complex"]) == 0
    expected, volume = phantom(matrix), nib.load("image.nii")
    image = np.asarray(volume.dataobj)
    assert error(image.squeeze(), expected) < 0.05
    assert min(error(np.roll(expected, 1, axis), expected) for axis in range(len(matrix))) > 0.25

    brightest = np.unravel_index(abs(image).argmax(), volume.shape)
    voxel = np.divide(fov, matrix) * 1000
    offset = np.subtract(np.unravel_index(abs(expected).argmax(), matrix), np.array(matrix) // 2)
    left_back_head = nib.affines.apply_affine(volume.affine, brightest) * (-1, -1, 1)
    assert left_back_head[: len(matrix)] == pytest.approx(offset * voxel, abs=1e-3)


def test_the_real_pair(scans):
    folder = scans / "raw" / "siemens_pulseq_gre_a"
    data, sequence = folder / "01_GRE.dat", folder / "01_GRE.seq"
    Path("alone.dat").write_bytes(data.read_bytes())
    scan, by_counters = read_with_order(data, sequence), read_scan("alone.dat")
    assert scan.data.shape == (1, 256, 256)
    assert np.array_equal(scan.data, by_counters.data)
    assert np.linalg.norm(scan.affine[:3, :3], axis=0) == pytest.approx([1, 1, 3])
    assert np.sign(scan.affine[:3, :2].round(3)).tolist() == (
        np.sign(by_counters.affine[:3, :2].round(3)).tolist()
    )
    assert run(["recon", str(data), "--mask", str(sequence), "-o", "image.npy"]) == 0
    assert error(np.load("image.npy").squeeze(), to_image(scan.data[0])) < 1e-4


def test_the_real_echoes_need_their_sequence(scans):
    data = scans / "series" / "siemens_pulseq_3echo.dat"
    scan = read_scan(data)
    assert (scan.axes[0], scan.data.shape) == ("echo", (3, 1, 256, 256))
    Path("alone.dat").write_bytes(data.read_bytes())
    with pytest.raises(RffastError, match=r"--mask FILE\.seq.*alone\.seq"):
        read_scan("alone.dat")


def test_a_sequence_of_the_same_name_places_a_counter_that_counts_up():
    data = signal(foreign("scan.seq", FULL, echoes=2), (0.2, 0.2), (32, 32))
    readouts = [Readout(readout[None], line=n) for n, readout in enumerate(data)]
    write_ve(Path("scan.dat"), readouts, Protocol((32, 32, 1), sequence="pulseq", centre=(0, 0)))
    expected = np.array([[abs(phantom((32, 32))).T]] * 2)
    assert error(abs(to_image(read_scan("scan.dat").data)), expected) < 0.01
    foreign("scan.seq", range(20))
    with pytest.raises(RffastError, match=r"give the sequence.*scan\.seq does not make"):
        read_scan("scan.dat")


@pytest.mark.parametrize("is_flagged", [False, True])
def test_a_separate_reference_scan_only_calibrates(is_flagged):
    encodes = [*range(-6, 6), *range(-16, 16, 2)]
    labels = [{"REF": int(n < 12)} for n in range(28)]
    data = signal(foreign("scan.seq", encodes, labels=labels), (0.2, 0.2), (32, 32))
    data = data[:, None] * np.outer([5] * 12 + [1] * 16, [1, 2j])[..., None]
    flags = dict.fromkeys(range(12), ismrmrd.ACQ_IS_PARALLEL_CALIBRATION)
    scan = read_with_order(write_ismrmrd(data, flags), "scan.seq") if is_flagged else place(data)
    assert error(scan.data[0, :, ::2].swapaxes(0, 1), data[12:]) < 1e-6
    assert scan.sampled[0, 0, :, 0].tolist() == [True, False] * 16
    assert error(scan._calibration[0, :, 10:22].swapaxes(0, 1), data[:12]) < 1e-6


@pytest.mark.parametrize("size", [3, 1000])
def test_spikes_do_not_hide_the_order_of_readouts(size):
    full = design_mask((48, 40), 1, lines=True)
    rows = ordered_shots(full.array, "centre-out", lines=True)[:, 0]
    k = KSPACE.copy()
    k[[0, 3, 46], [20, 2, 33]] = size * abs(k).max()
    scan = place(k[rows], table(full))
    assert np.array_equal(scan.data[0], k)
    assert not any("centre" in note for note in scan.notes)
    assert place(k, table(full)) is None


@pytest.mark.slow
@pytest.mark.parametrize("noise_rows", [0, 2])
def test_slices_coils_and_noise(noise_rows):
    write_sequence(LINES, "scan.seq", order="centre-out", slices=3, gap=1, noise_scans=2)
    weights = np.outer([1, 3, 2], [1, 0.5j])  # Slices 0, 2 and 1, by two coils.
    data = (KSPACE[ROWS, None, None] * weights[..., None]).reshape(-1, 2, 40)
    noise = np.random.default_rng(0).normal(size=(noise_rows, 2, 40)) * 1e-3
    noise -= noise.mean(axis=2, keepdims=True)
    scan = place(np.concatenate([noise + 5, data]))
    assert scan.axes == ("slice", "coil", "y", "x")
    assert np.array_equal(scan.data, weights[[0, 2, 1], :, None, None] * KSPACE * LINES.array)
    assert (scan.sampled == LINES.array).all()
    assert (scan.affine[2, 2], scan.affine[2, 3]) == pytest.approx((6, -6))
    assert scan.noise is None if not noise_rows else np.allclose(scan.noise, np.hstack(noise))


def test_flagged_noise_and_dummy_scans_are_sorted_out():
    write_sequence(LINES, "scan.seq", order="centre-out", noise_scans=1)
    data = np.vstack([np.linspace(-1, 1, 40), np.ones(40), KSPACE[ROWS]])
    flags = {0: ismrmrd.ACQ_IS_NOISE_MEASUREMENT, 1: ismrmrd.ACQ_IS_DUMMYSCAN_DATA}
    for order in "scan.seq", table():
        scan = read_with_order(
            write_ismrmrd(data, flags) if order == "scan.seq" else "raw.h5", order
        )
        assert error(scan.data[0], KSPACE * LINES.array) < 1e-6
        assert scan.noise[0] == pytest.approx(data[0], abs=1e-6)


@pytest.mark.parametrize(
    ("encodes", "options"),
    [
        (FULL, {}),
        (FULL, {"older": True, "refocus": True}),
        (FULL, {"definitions": {}}),
        (FULL, {"oversampling": 2}),
        (range(16, -16, -1), {}),
        (np.arange(-15.5, 16), {}),
        ([0, 0, 0, *FULL], {}),
    ],
    ids=["plain", "spin echo", "no FOV", "oversampled", "descending", "half steps", "dummies"],
)
def test_other_peoples_sequences(encodes, options):
    data = signal(foreign("scan.seq", encodes, **options), (0.2, 0.2), (32, 32))
    data[: len(encodes) - 32] *= 3
    scan = place(data)
    image = abs(to_image(scan.data[0])) / options.get("oversampling", 1) ** 0.5
    assert error(image.T, abs(phantom((32, 32)))) < 0.01
    assert scan.sampled.all()
    assert abs(np.diag(scan.affine)[:2]) == pytest.approx(6.25, abs=1e-3)


@pytest.mark.slow
def test_a_3d_scan_that_reads_along_z():
    encodes = [(kx, ky) for kx in range(-12, 12) for ky in range(-12, 12)]
    k = foreign("scan.seq", encodes, n=24, axes="zxy", definitions={"FOV": [0.2] * 3})
    scan = place(signal(k, (0.2,) * 3, (24,) * 3))
    assert error(abs(to_image(scan.data)).T, abs(phantom((24,) * 3))) < 0.05
    assert scan.affine[:3, :3] == pytest.approx(np.diag([-1, -1, 1]) * 200 / 24, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("flagged", [False, True])
def test_bipolar_echoes_of_two_slices(flagged):
    k = foreign("scan.seq", FULL, echoes=2, offsets=(0.01, -0.01))
    data = signal(k, (0.2, 0.2), (32, 32)) * np.tile([1, 2, 3, 4], 32)[:, None]
    flags = dict.fromkeys(range(1, 128, 2), ismrmrd.ACQ_IS_REVERSE) if flagged else {}
    scan = read_with_order(write_ismrmrd(data, flags), "scan.seq")
    assert scan.axes == ("echo", "slice", "y", "x")
    expected = np.multiply.outer([[3, 1], [4, 2]], abs(phantom((32, 32))).T)
    assert error(abs(to_image(scan.data)), expected) < 0.01


def test_a_partial_echo_is_not_taken_for_measured_zeros():
    scan = place(signal(foreign("scan.seq", FULL, first=-8), (0.2, 0.2), (32, 32)))
    assert (scan.sampled == (np.arange(32) >= 8)).all()
    assert error(abs(to_image(scan.data[0])).T, abs(phantom((32, 32)))) < 0.03


def test_repeats_are_kept_apart_unless_labelled_as_averages():
    data = np.repeat([1, 3], 32)[:, None] * np.ones(32)
    foreign("scan.seq", [*FULL, *FULL])
    assert place(data).data[:, 0, 0, 0].tolist() == [1, 3]
    foreign("scan.seq", [*FULL, *FULL], labels=[{"AVG": index // 32} for index in range(64)])
    assert np.array_equal(place(data).data, np.full((1, 32, 32), 2))


def test_a_table_places_lines_in_any_layout_and_crops_oversampling():
    expected = KSPACE * LINES.array
    assert np.array_equal(place(KSPACE[ROWS], table()).data[0], expected)
    savemat("raw.mat", {"raw": np.stack([KSPACE[ROWS].T] * 30, axis=-1)})
    assert np.array_equal(read_with_order("raw.mat", table()).data[0], [expected] * 30)
    wide = to_kspace(np.pad(to_image(KSPACE), ((0, 0), (20, 20))))
    assert error(place(wide[ROWS], table()).data[0], expected) < 1e-12


def test_a_table_places_a_3d_scan():
    mask, volume = design_mask((32, 33), 3), phantom((20, 32, 33))
    line, partition = ordered_shots(mask.array, "centre-out", lines=False).T
    scan = place(to_kspace(volume, (0, 1, 2))[:, line, partition].T, table(mask))
    assert error(scan.data, to_kspace(volume) * mask.array) < 1e-12


@pytest.mark.parametrize("slices_inside", [False, True])
def test_a_table_serves_several_slices(slices_inside):
    data = np.multiply.outer([1, 2, 3], KSPACE[ROWS])
    scan = place((data.swapaxes(0, 1) if slices_inside else data).reshape(-1, 40), table())
    assert np.array_equal(scan.data, np.multiply.outer([1, 2, 3], KSPACE * LINES.array))


def test_a_full_scan_in_time_order_is_told_from_its_grid():
    full = design_mask((48, 40), 1, lines=True)
    rows = ordered_shots(full.array, "centre-out", lines=True)[:, 0]
    assert np.array_equal(place(KSPACE[rows], table(full)).data[0], KSPACE)
    assert place(KSPACE, table(full)) is None


def test_what_is_not_in_time_order_is_left_to_the_usual_reader():
    LINES.save("mask.json")
    nib.save(nib.Nifti1Image(np.ones((40, 24, 1)), np.eye(4)), "image.nii")
    assert read_with_order("image.nii", table()) is None
    assert place(KSPACE[ROWS], "mask.json") is None
    assert place(KSPACE[ROWS], table(), domain="image") is None
    for grid in KSPACE, KSPACE * LINES.array, np.stack([KSPACE] * 24), KSPACE.T:
        assert place(grid, table()) is None


@pytest.mark.parametrize(
    "lines",
    [np.arange(48), np.sort(ROWS), np.r_[ROWS[:-1], np.setdiff1d(range(48), ROWS)[0]]],
    ids=["full", "another order", "another mask"],
)
def test_a_files_own_counters_outrank_a_table(lines):
    assert read_with_order(write_ismrmrd(KSPACE[lines], lines=lines), table()) is None


@pytest.mark.parametrize("lines", [ROWS, 47 - ROWS, np.arange(24), np.arange(24) % 5])
def test_counters_that_agree_or_merely_count_up_do_not(lines):
    scan = read_with_order(write_ismrmrd(KSPACE[ROWS], lines=lines), table())
    assert error(scan.data[0], KSPACE * LINES.array) < 1e-6


def test_the_wrong_order_is_noted():
    assert not any("centre" in note for note in place(KSPACE[ROWS], table()).notes)
    assert any("centre" in note for note in place(KSPACE[np.sort(ROWS)], table()).notes)


@pytest.mark.parametrize("shape", [(23, 40), (25, 40), (72, 40), (24, 44)])
def test_a_wrong_count_is_refused(shape):
    write_sequence(LINES, "scan.seq")
    held = f"raw.npy: holds {shape[0]} readouts of {shape[1]} samples"
    with pytest.raises(RffastError, match=rf"{held}, but scan.seq makes 24 \(32 with its noise"):
        place(np.ones(shape))
    with pytest.raises(RffastError, match=f"{held}, but table.csv makes 24 of 40"):
        place(np.ones(shape), table())


def test_a_sequence_that_cannot_be_placed_gets_one_line(capsys):
    np.save("raw.npy", foreign("scan.seq", [0, 1, 2.5, 4.9, 7.3], definitions={})[..., 0] + 0j)
    assert run(["recon", "raw.npy", "--mask", "scan.seq", "-o", "image.npy"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "scan.seq: the sequence is not Cartesian" in line


def test_a_bare_list_of_lines_needs_its_matrix_only_to_place_readouts():
    np.savetxt("lines.txt", ROWS, "%d", header="line")
    assert place(KSPACE, "lines.txt") is None
    with pytest.raises(RffastError, match="does not state its matrix"):
        place(KSPACE[ROWS], "lines.txt")


@pytest.mark.parametrize("with_sequence", [False, True])
def test_a_scan_by_a_1_4_1_interpreter_keeps_its_noise_scans_out_of_the_image(with_sequence):
    write_sequence(LINES, "scan.seq", order="centre-out", dummy_shots=0, pulseq_version="1.4.1")
    labels = read("scan.seq").evaluate_labels(evolution="adc")
    noise = np.random.default_rng(0).normal(size=(1, 40)) * 1e-3
    readouts = [
        Readout(noise, "phase_correction", line=line)
        if is_navigator
        else Readout(KSPACE[None, line], line=line)
        for line, is_navigator in zip(labels["LIN"].astype(int), labels["NAV"], strict=True)
    ]
    path = write_ve(Path("meas.dat"), readouts, Protocol((40, 48, 1)))
    scan = read_with_order(path, "scan.seq") if with_sequence else read_scan(path)
    assert error(scan.data[0], KSPACE * LINES.array) < 1e-6
    if with_sequence:
        assert scan.noise.shape == (1, 8 * 40)
