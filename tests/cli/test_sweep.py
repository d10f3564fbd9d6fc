from pathlib import Path

import nibabel
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mri_rffast as rf
from mri_rffast.workflow.pilots import spread_planes
from mri_rffast.workflow.simulation import smooth_phase
from mri_rffast.workflow.sweep.trial import central_mask, count_shots, regular_mask
from tests.workflow.test_fitting import HEAD as SQUARE_HEAD
from tests.workflow.test_fitting import blurred

HEAD = rf.head_scan().data[0].reshape(64, 4, 64, 4).mean(axis=(1, 3))[:, 8:56]
COMPLEX_HEAD = (HEAD * smooth_phase(HEAD.shape, 0)).astype(np.complex64)
KSPACE = rf.to_kspace(COMPLEX_HEAD)


@pytest.fixture
def cli(cli):
    np.save("in.npy", KSPACE)
    return cli


def row_at(fields, acceleration):
    (row,) = (row for row in fields["rows"] if row["acceleration"] == pytest.approx(acceleration))
    return row


def files():
    return {path: path.read_bytes() for path in Path().iterdir()}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "centre"), [([], np.s_[16:48, 12:36]), (["--lines"], np.s_[24:40])]
)
def test_a_row_is_what_recon_scores_beside_the_centre_of_kspace(cli, flags, centre):
    fields = cli("sweep", "in.npy", *flags, "--json").json
    row = row_at(fields, 4)
    alone = cli("recon", "in.npy", "-o", "out.npy", "--accel", 4, *flags, "--json").json
    for name in "error", "psnr", "ssim":
        assert row[name] == pytest.approx(alone[name])
    kept = np.zeros_like(KSPACE)
    kept[centre] = KSPACE[centre]
    assert np.count_nonzero(kept) == KSPACE.size / 4
    expected = rf.score(rf.to_image(kept), COMPLEX_HEAD)
    assert row["low_resolution"]["error"] == pytest.approx(expected.error, rel=1e-4)
    assert row["low_resolution"]["matrix"] == list(KSPACE[centre].shape)
    assert (row["time_saved"], fields["acceleration"], fields["optimistic"]) == (0.75, None, False)


@pytest.mark.parametrize(
    ("name", "flags", "limit"),
    [
        ("mask.json", [], 0.12),
        ("mask.csv", ["--lines"], 0.15),
        ("mask.seq", ["--lines"], 0.15),
        ("below.npy", [], 0.025),
        ("above.png", [], 0.5),
    ],
)
@pytest.mark.slow
def test_the_saved_mask_is_the_fastest_that_was_measured_within_the_error(cli, name, flags, limit):
    fields = cli("sweep", "in.npy", "--max-error", limit, "-o", name, *flags, "--json").json
    chosen = fields["acceleration"]
    assert chosen == max(row["acceleration"] for row in fields["rows"] if row["error"] <= limit)
    assert (chosen < 2, chosen > 12) == (name == "below.npy", name == "above.png")
    check = cli("recon", "in.npy", "--mask", name, "-o", "out.npy", "--json").json
    assert check["error"] == pytest.approx(row_at(fields, chosen)["error"])
    designed = Path("by_mask", name)
    assert cli("mask", "64x48", "--accel", chosen, *flags, "-o", designed).status == 0
    assert (designed.read_bytes() != Path(name).read_bytes()) == row_at(fields, chosen)["fitted"]


@pytest.mark.slow
def test_the_saved_mask_is_fitted_and_so_faster_than_the_default_allows(cli):
    np.save("in.npy", blurred(SQUARE_HEAD, 0))
    limit = row_at(cli("sweep", "in.npy", "--lines", "--json").json, 4)["error"]
    fields = cli("sweep", "in.npy", "--lines", "--max-error", limit * 0.9, "--json").json
    assert fields["acceleration"] >= 4
    assert row_at(fields, fields["acceleration"])["fitted"]


@pytest.mark.slow
def test_with_coils_our_lines_suit_them_and_stand_beside_regular_ones(cli):
    y = np.linspace(-1, 1, 64)[:, None]
    coils = [COMPLEX_HEAD * np.exp(-((y - at) ** 2) + 1j * at * y) for at in (-1, -0.3, 0.3, 1)]
    np.save("in.npy", rf.to_kspace(np.array(coils, np.complex64)))
    source = "in.npy", "--axes", "coil,y,x"
    row = row_at(cli("sweep", *source, "--lines", "--report", "s.html", "--json").json, 2)
    rf.design_mask((64, 48), 2, lines=True, coils=4).save("ours.json")
    rf.standard_mask((64, 48), "regular", 3, centre=16).save("regular.json")
    for flags, scores in [
        (("--mask", "ours.json"), row),
        (("--accel", 2, "--lines"), row),
        (("--mask", "regular.json"), row["regular"]),
    ]:
        alone = cli("recon", *source, *flags, "-o", "out.npy", "--json").json
        assert scores["psnr"] == pytest.approx(alone["psnr"])
    assert f"{row['regular']['error']:.2%}" in Path("s.html").read_text()


@pytest.mark.parametrize("ny", [40, 96, 255, 256])
def test_regular_lines_take_the_same_time(ny):
    region = np.ones((ny, 2), bool)
    for n_lines in range(1, ny, 3):
        assert abs(regular_mask(region, 2 * n_lines).n_samples / 2 - n_lines) <= 1


@pytest.mark.slow
def test_joined_frames_are_saved_with_a_mask_each(cli):
    np.save("series.npy", [level * COMPLEX_HEAD for level in (1, 0.8, 0.5)])
    series = "series.npy", "--axes", "time,y,x", "--joint", "--json"
    fields = cli("sweep", *series, "--lines", "--max-error", 0.15, "-o", "mask.json").json
    chosen = fields["acceleration"]
    check = cli("recon", *series, "--mask", "mask.json", "-o", "out.npy").json
    assert check["error"] == pytest.approx(row_at(fields, chosen)["error"])
    first, second, _ = rf.load_mask("mask.json", frames=True)
    assert first != second


def test_an_error_out_of_reach_is_said_and_writes_nothing(cli):
    Path("mask.json").write_text("an earlier mask")
    before = files()
    outputs = "-o", "mask.json", "--report", "sweep.html"
    run = cli("sweep", "in.npy", "--lines", "--max-error", 1e-4, *outputs)
    assert run.status == 1
    assert "no mask meets an error of 0.01%" in run.err
    assert "Time saved" in run.out
    assert files() == before


@pytest.mark.slow
def test_a_magnitude_volume_is_sampled_and_called_optimistic(cli):
    volume = np.dstack([0 * HEAD] * 4 + [HEAD] * 14)
    nibabel.save(nibabel.Nifti1Image(volume, np.diag([1, 1, 5, 1])), "in.nii")
    run = cli("sweep", "in.nii", "--lines", "--max-error", 0.1)
    assert "12 of 18 planes" in run.out
    assert "the choice rests on 12 planes" in run.out
    assert "optimistic" in run.out


def test_a_blurred_pilot_is_told_to_lower_its_resolution(cli):
    np.save("in.npy", KSPACE * np.exp(-(((np.arange(64)[:, None] - 32) / 5) ** 2)))
    assert "lower resolution has the smaller error" in cli("sweep", "in.npy", "--lines").out


def test_a_padded_pilot_saves_time_only_on_what_it_measured(cli):
    np.save("padded.npy", np.pad(KSPACE, ((16, 16), (0, 0))))
    fields = cli("sweep", "padded.npy", "--lines", "--json").json
    assert row_at(fields, 4)["low_resolution"]["matrix"] == [16, 48]
    assert any("against the pilot" in note for note in fields["notes"])


def test_an_image_that_was_undersampled_before_is_warned_of(cli):
    cli("recon", "in.npy", "-o", "out.nii")
    assert "itself reconstructed at 4.00x" in cli("sweep", "out.nii", "--lines").err


@pytest.mark.slow
def test_denoising_helps_both_scans_alike(cli):
    plain = "sweep", "in.npy", "--lines", "--add-noise", 0.05, "--json"
    row = row_at(cli(*plain, "--denoise").json, 2)
    alone = "recon", "in.npy", "-o", "out.npy", "--lines", "--accel", 2, "--add-noise", 0.05
    assert row["error"] == pytest.approx(cli(*alone, "--denoise", "--json").json["error"])
    noise = 0.05 * HEAD.max() * np.sqrt(HEAD.size / 2)
    cut = np.linalg.norm(np.delete(KSPACE, np.s_[16:48], axis=0))
    assert row["low_resolution"]["error"] < np.hypot(noise, cut) / np.linalg.norm(HEAD)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("thinned.npy", "needs a fully sampled scan, and this one holds 25.0%"),
        ("empty.npy --domain image", "every value is zero"),
        ("in.npy --max-error 8", "give 0.08"),
        ("in.npy --max-error nan", "between 0 and 1"),
        ("in.npy -o mask.json", "add --max-error"),
        ("in.npy --max-error 0.1 -o mask.jpeg", ".seq"),
        ("in.npy --max-error 0.1 -o in.npy", "overwrite the input"),
        ("in.npy --report in.npy", "end its name in .html"),
    ],
)
def test_a_sweep_refuses_in_one_line(cli, arguments, cause):
    np.save("thinned.npy", KSPACE * rf.design_mask(KSPACE.shape).array)
    np.save("empty.npy", 0 * HEAD)
    before = files()
    assert cause in cli("sweep", *arguments.split()).refusal
    assert files() == before


@pytest.mark.slow
@given(st.integers(2, 40), st.integers(2, 40), st.floats(0.05, 1), st.booleans())
def test_lower_resolution_gets_the_same_time_and_at_most_one_more_edge(ny, nx, share, lines):
    region = np.ones((ny, nx), bool)
    n_shots = max(1, round(share * count_shots(region, lines)))
    central = central_mask(region, n_shots, lines)
    assert 0 <= count_shots(central.array, lines) - n_shots <= (0 if lines else ny + nx)
    assert central.array[ny // 2, nx // 2]
    assert central.array[central.centre_region].size == central.n_samples


def test_planes_are_spread_over_slices_and_frames_and_are_never_empty():
    scan = rf.Scan(np.ones((40, 12, 2, 2)), ("time", "slice", "y", "x"))
    empty = set(np.ndindex(40, 4))
    assert spread_planes(scan, 4, False, empty) == [[(5, 5)], [(15, 7)], [(25, 9)], [(35, 11)]]
    assert spread_planes(scan, 4, True, empty) == [[(frame, 8) for frame in range(8, 32)]]
