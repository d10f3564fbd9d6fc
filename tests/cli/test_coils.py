import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import mri_rffast as rf
from mri_rffast.containers.cfl import read_cfl, write_cfl
from tests.coil_arrays import body, degrees, grid, loops, n_vortices

SHAPE, N_SLICES = (40, 40), 3
MAPS, BODY = loops(6, N_SLICES, SHAPE), body(N_SLICES, SHAPE)
INSIDE = BODY > 0
Z, Y, X = grid(N_SLICES, SHAPE)
FIELD = 60 * X + 40 * Y * Y + 20 * Z  # Hz
ECHO_TIMES = np.array([0.002, 0.006]).reshape(2, 1, 1, 1)
ECHOES = BODY * np.exp((2j * np.pi * FIELD - 60 * (1.5 + Y)) * ECHO_TIMES)
COIL_IMAGES = (MAPS * ECHOES[:, :, None]).astype(np.complex64)
LINES = (np.arange(40) % 2 == 0) | (abs(np.arange(40) - 20) < 9)
AXES = ("echo", "slice", "coil", "y", "x")
FULL = rf.Scan(rf.to_kspace(COIL_IMAGES), AXES, "kspace")
FAST = rf.Scan(FULL.data * LINES[:, None], AXES, "kspace")


@pytest.fixture(autouse=True)
def inputs(cli):
    rf.write_scan(FULL, "full.npy")
    rf.write_scan(FAST, "fast.npy")


@pytest.mark.slow
@pytest.mark.parametrize("joining", ["--joint", "--no-joint"])
def test_a_field_map_from_file_to_file(cli, joining):
    cli("recon", "fast.npy", "-o", "out.nii", "--complex", joining)
    first, second = images = rf.read_scan("out.nii").data
    field = np.angle(second * first.conj()) / (2 * np.pi * 0.004)
    assert np.percentile(abs(field - FIELD)[INSIDE], 99) * 360 * 0.004 < 2
    added = images * ECHOES.conj()
    assert degrees(added[:, 1:], added[:, :-1])[:, INSIDE[1:] & INSIDE[:-1]].max() < 15
    assert not any(map(n_vortices, first, INSIDE))


def test_slices_follow_one_another_when_the_strongest_coil_changes():
    maps, inside = loops(8, 12, SHAPE), body(12, SHAPE) > 0
    maps[:, 0] *= np.linspace(1.5, 0.2, 12)[:, None, None]
    scan = rf.Scan(maps * inside[:, None], AXES[1:])
    one, two = (
        rf.reconstruct_scan(scan, acceleration=1, magnitude=False, workers=n).scan.data
        for n in (1, 2)
    )
    assert degrees(one[1:], one[:-1])[inside[1:] & inside[:-1]].max() < 15
    np.testing.assert_array_equal(one, two)


@pytest.mark.parametrize("output", ["a.npy", "a.cfl", "a.nii", "a/"])
def test_the_phase_is_written_only_if_it_is_asked_for(cli, output):
    assert "--complex keeps" in cli("recon", "full.npy", "-o", output, "--accel", 1).out
    magnitude = rf.read_scan(output).data
    assert not np.iscomplexobj(magnitude)
    cli("recon", "full.npy", "-o", f"b{output}", "--accel", 1, "--complex")
    images = rf.read_scan(f"b{output}").data
    np.testing.assert_allclose(abs(images), magnitude, atol=1e-3 * magnitude.max())
    assert degrees(images[1] * images[0].conj(), ECHOES[1] * ECHOES[0].conj())[INSIDE].max() < 0.5


@pytest.mark.slow
def test_a_batch_keeps_the_phase_too(cli):
    Path("study").mkdir()
    shutil.move("full.npy", "study")
    cli("batch", "study", "-o", "out", "--accel", 1, "--complex", "--workers", 1)
    expected = rf.reconstruct_scan(FULL, acceleration=1, magnitude=False).scan.data
    np.testing.assert_allclose(rf.read_scan("out/full.nii.gz").data, expected, atol=1e-5)


@pytest.mark.parametrize("output", ["a.npy", "a.cfl", "a.nii"])
def test_each_coils_image_is_kept(cli, output):
    options = "--keep-coils", "--complex", "--method", "zero-filled"
    cli("recon", "fast.npy", "-o", output, *options)
    scan = rf.read_scan(output)
    assert scan.axes == AXES
    np.testing.assert_allclose(scan.data, rf.to_image(FAST.data), atol=1e-5)


def test_given_maps_set_the_phase():
    images = rf.reconstruct_scan(FULL, acceleration=1, maps=MAPS, magnitude=False).scan.data
    assert degrees(images, ECHOES)[:, INSIDE].max() < 0.01


@pytest.mark.slow
@pytest.mark.parametrize(("source", "name"), [("fast.npy", "m.cfl"), ("full.npy", "m.npy")])
def test_saved_maps_give_the_same_image_again(cli, source, name):
    options = "--accel", 1, "--complex"
    extras = "--save-maps", name, "--report", "a.html", "--keep-coils"
    cli("recon", source, "-o", "coils.npy", *options, *extras)
    cli("recon", source, "-o", "a.npy", *options)
    assert cli("recon", source, "-o", "b.npy", *options, "--maps", name).err == ""
    one, other = np.load("a.npy"), np.load("b.npy")
    assert np.linalg.norm((one - other)[:, INSIDE]) < 0.02 * np.linalg.norm(one)


@pytest.mark.parametrize("order", [(0, 1, 2, 3), (2, 3, 0, 1), (3, 2, 1, 0)])
def test_the_axes_of_a_file_of_maps_are_told_by_the_scan(cli, order):
    np.save("maps.npy", MAPS.transpose(order))
    cli("recon", "full.npy", "-o", "a.npy", "--accel", 1, "--complex", "--maps", "maps.npy")
    assert degrees(np.load("a.npy"), ECHOES)[:, INSIDE].max() < 0.01


def test_maps_with_their_coils_in_another_order_are_warned_of():
    with pytest.warns(rf.RffastWarning, match="are they this scan's"):
        rf.reconstruct_scan(FULL, acceleration=1, maps=MAPS[:, ::-1])


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("bart"), reason="needs BART")
@pytest.mark.parametrize("shape", [(40, 40, 1, 6), (1, 40, 40, 6)])
def test_maps_go_to_and_from_bart(cli, shape):
    write_cfl("k.cfl", FAST.data[0, 1].T.reshape(shape))
    subprocess.run(["bart", "ecalib", "-m2", "k", "theirs"], check=True, capture_output=True)
    run = cli("recon", "k.cfl", "-o", "a.cfl", "--maps", "theirs.cfl", "--save-maps", "ours.cfl")
    assert run.err == ""
    assert "fits the coil images best" not in run.out
    truth = np.linalg.norm(COIL_IMAGES[0, 1], axis=0).T
    subprocess.run(["bart", "pics", "-S", "k", "ours", "b"], check=True, capture_output=True)
    for name in "a.cfl", "b.cfl":
        image = abs(read_cfl(name)).reshape(40, 40, -1)[..., 0]
        assert np.linalg.norm(image - truth) < 0.06 * np.linalg.norm(truth)


@pytest.mark.parametrize(
    ("maps", "arguments", "cause"),
    [
        (MAPS[:, :5], "--maps m.npy", "needs (3 slices, 6 coils, 40, 40)"),
        (MAPS[:2], "--maps m.npy", "have the shape (2, 6, 40, 40)"),
        (MAPS[..., :20], "--maps m.npy", "have the shape"),
        (MAPS * np.nan, "--maps m.npy", "NaN"),
        (MAPS, "--maps lost.npy", "lost.npy"),
        (MAPS, "--maps m.npy --save-maps m.npy", "overwrite the input"),
        (MAPS, "--save-maps a.npy", "a name of its own"),
        (MAPS, "--save-maps m.png", ".npy or .cfl"),
    ],
)
def test_bad_maps_get_one_line(cli, maps, arguments, cause):
    np.save("m.npy", maps)
    assert cause in cli("recon", "fast.npy", "-o", "a.npy", *arguments.split()).refusal
    assert not Path("a.npy").exists()
