"""A series from `mask --frames` to `recon`, `info` and `batch`."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

import mri_rffast as rf
from mri_rffast.sampling.mask_files import SUFFIXES
from mri_rffast.scanner.loading import load_encoding
from mri_rffast.workflow.acquisition import plan_acquisition
from mri_rffast.workflow.settings import ScanSettings
from tests.scanner.simulator import error, phantom, positions, read, signal

SHAPE, GAINS = (48, 40), np.array([1, 1.5, 0.6, 2])
IMAGES = GAINS[:, None, None] * phantom(SHAPE[::-1]).T
MASKS = rf.design_masks(SHAPE, 4, 3)
FRAMES = ("mask", "48x40", "--frames", 4, "--accel", 3)


def save_volumes(name, n_frames=4):
    volumes = np.stack([abs(IMAGES[:n_frames]), abs(IMAGES[:n_frames, ::-1])], axis=1)
    nib.save(nib.Nifti1Image(volumes.T.astype(np.float32), np.diag([1, 1, 5, 1])), name)


@pytest.mark.slow
@pytest.mark.parametrize("suffix", [*sorted({*SUFFIXES} - {".png"}), ".seq"])
def test_every_output_loads_back_and_is_described(cli, suffix):
    masks = rf.design_masks((24, 20), 3, 4)
    facts = cli("mask", "24x20", "--frames", 3, "-o", f"m{suffix}", "--json").json
    assert rf.load_mask(f"m{suffix}", frames=True) == masks
    assert (facts["n_frames"], facts["n_shots"], facts["frame_seconds"]) == (3, 120, 1.2)
    found = cli("info", f"m{suffix}", "--json").json["mask"]
    assert (found["n_frames"], found["shape"], found["acceleration"]) == (3, [24, 20], 4)
    assert found["covered_share"] == facts["covered_share"] == np.any(masks, axis=0).mean()
    assert "masks for 3 frames" in cli("info", f"m{suffix}").out


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--frames 3 -o m.png", "a picture holds one mask"),
        ("--frames 0 -o m.json", "from 1 to"),
        ("--frames 3 --paper -o m.json", "leave out --frames"),
    ],
)
def test_bad_frames(cli, flags, cause):
    assert cause in cli("mask", "64x64", *flags.split()).refusal
    assert not list(Path().iterdir())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("design", "matrix", "fov"),
    [
        ("48x40 --lines --fov 200,240", (40, 48), (0.2, 0.24)),
        ("24x21 --readout 20 --fov 200,240,99 --order smooth", (20, 24, 21), (0.2, 0.24, 0.099)),
    ],
)
def test_a_sequence_plays_the_frames_and_recon_reads_them_back(cli, design, matrix, fov):
    flags = "--frames 4 --accel 2 --dummy-shots 2 --noise-scans 0 -o s.seq --json"
    facts = cli("mask", *design.split(), *flags.split()).json
    sequence = read("s.seq")
    frames = sequence.evaluate_labels(evolution="adc")["REP"]
    assert frames.tolist() == np.repeat(range(4), facts["n_shots"]).tolist()
    np.save("raw.npy", GAINS[frames, None] * signal(positions(sequence, matrix[0]), fov, matrix))
    run = cli("recon", "raw.npy", "--mask", "s.seq", "-o", "out.nii", "--complex", "--json").json
    assert (run["mode"], run["joint"], run["warnings"]) == ("measured", True, [])
    volumes = nib.load("out.nii")
    assert error(np.asarray(volumes.dataobj).squeeze(), phantom(matrix)[..., None] * GAINS) < 0.05
    assert volumes.header.get_zooms()[3] == pytest.approx(facts["frame_seconds"])


@pytest.mark.slow
def test_a_table_places_the_readouts_of_each_frame(cli):
    cli("mask", "48x40", "--frames", 4, "--accel", 2, "--lines", "-o", "t.csv")
    encoding = load_encoding("t.csv")
    np.save("raw.npy", rf.to_kspace(IMAGES)[np.repeat(range(4), 24), encoding.shots[:, 0]])
    assert cli("recon", "raw.npy", "--mask", "t.csv", "-o", "out.npy", "--json").json["joint"]
    assert error(np.load("out.npy").squeeze(), IMAGES) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize(("flags", "is_joint"), [((), True), (("--no-joint",), False)])
def test_measured_frames_are_read_through_their_own_masks(cli, flags, is_joint):
    cli(*FRAMES, "-o", "m.json")
    np.save("k.npy", np.where(MASKS, rf.to_kspace(IMAGES), np.nan))
    reading = "k.npy", "--axes", "time,y,x", "--domain", "kspace", "--mask", "m.json"
    run = cli("recon", *reading, *flags, "-o", "out.npy", "--json").json
    assert (run["mode"], run["joint"], run["warnings"]) == ("measured", is_joint, [])
    assert error(np.load("out.npy").squeeze(), IMAGES) < 0.05


@pytest.mark.slow
def test_a_file_of_frames_simulates_what_joint_does(cli):
    save_volumes("in.nii")
    cli(*FRAMES, "-o", "m.mat")
    cli("recon", "in.nii", "--mask", "m.mat", "-o", "given.npy")
    assert cli("recon", "in.nii", "--joint", "--accel", 3, "-o", "own.npy", "--json").json["joint"]
    assert np.array_equal(np.load("given.npy"), np.load("own.npy"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("matrix", "n_frames", "cause"),
    [
        ("48x40", 3, "masks for 4 frames, but the scan has 3, as it is 3 x 2 x "),
        ("48x40", 1, "name the axis of time in a bare array with --axes"),
        ("48x48", 4, "the mask is 48x48, but the planes are 48x40"),
    ],
)
def test_masks_that_do_not_fit_the_frames(cli, matrix, n_frames, cause):
    save_volumes("in.nii", n_frames)
    cli("mask", matrix, "--frames", 4, "-o", "m.npy")
    assert cause in cli("recon", "in.nii", "--mask", "m.npy", "-o", "out.nii").refusal


@pytest.mark.parametrize("outer", ["time", "cardiac", "phase"])
@pytest.mark.parametrize(("n_masks", "used"), [(2, [[0, 1], [0, 1]]), (4, [[0, 2], [1, 3]])])
def test_echoes_share_a_mask_or_follow_one_another(outer, n_masks, used):
    scan = rf.Scan(IMAGES.reshape(2, 2, 1, *SHAPE), ("echo", outer, "slice", "y", "x"), "image")
    found = plan_acquisition(scan, ScanSettings(mask=MASKS[:n_masks]))
    assert [[MASKS.index(found.mask_of((e, t, 0))) for t in (0, 1)] for e in (0, 1)] == used
    assert found.is_joint


@pytest.mark.parametrize("masks", [MASKS[::-1], np.any(MASKS, axis=0)], ids=["reversed", "union"])
def test_masks_that_miss_each_frames_own_samples_are_warned_of(masks):
    kspace = ((rf.to_kspace(IMAGES) + 0.01) * MASKS)[:, None]
    scan = rf.Scan(kspace, ("time", "slice", "y", "x"), "kspace")
    (warning,) = plan_acquisition(scan, ScanSettings(mask=masks)).warnings
    assert "count as measured zeros" in warning


@pytest.mark.slow
def test_a_batch_takes_frames_and_redoes_what_joint_or_denoise_changes(cli):
    Path("in").mkdir()
    save_volumes("in/a.nii")
    cli(*FRAMES, "-o", "m.json")
    for flags in (), ("--joint",), ("--joint", "--denoise"), ("--mask", "m.json"):
        command = "batch", "in", "-o", "out", "--workers", 1, *flags, "--json"
        assert (cli(*command).json["done"], cli(*command).json["skipped"]) == (1, 1)
        settings = rf.read_scan("out/a.nii.gz").settings
        assert ("joint" in settings, "denoise" in settings) == (bool(flags), "--denoise" in flags)
