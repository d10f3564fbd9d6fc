from pathlib import Path

import numpy as np
import pytest

from mri_rffast import design_mask, paper_mask, standard_mask, to_image
from mri_rffast.sampling.mask_files import SUFFIXES, read_table
from mri_rffast.sampling.point_spread import highest_side_lobe
from mri_rffast.scanner.loading import load_encoding, load_mask
from tests.scanner.simulator import error, phantom, read
from tests.workflow.test_fitting import HEAD, blurred


@pytest.mark.slow
@pytest.mark.parametrize("suffix", [*SUFFIXES, ".seq"])
def test_every_output_loads_back(cli, suffix):
    assert cli("mask", "40x32", "-o", f"new/mask{suffix}", "--accel", 5, "--seed", 3).status == 0
    assert load_mask(f"new/mask{suffix}") == design_mask((40, 32), 5, seed=3)


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--lines", design_mask((64, 48), lines=True)),
        ("--pattern regular --accel 3 --lines", standard_mask((64, 48), "regular", 3)),
        (
            "--pattern random --seed 1 --centre 6",
            standard_mask((64, 48), "random", seed=1, centre=6),
        ),
        ("--lines --coils 8", design_mask((64, 48), lines=True, coils=8)),
        ("--paper --seed 2", paper_mask((64, 48), seed=2)),
        ("--centre 9x12 --elliptical", design_mask((64, 48), centre=(9, 12), elliptical=True)),
        ("--centre 8 --partial-fourier 6/8", design_mask((64, 48), centre=8, partial_fourier=0.75)),
    ],
)
def test_design_options(cli, flags, expected):
    cli("mask", "64X48", "-o", "m.json", *flags.split())
    assert load_mask("m.json") == expected


def test_the_figures(cli):
    command = ("mask", "64x48", "-o", "t.csv", "--accel", 3, "--tr", 12.5, "--order", "centre-out")
    facts, mask = cli(*command, "--json").json, load_mask("t.csv")
    assert (facts["n_samples"], facts["acceleration"]) == (1024, 3)
    assert (facts["scan_seconds"], facts["full_scan_seconds"]) == pytest.approx((12.8, 38.4))
    assert facts["side_lobe"] == highest_side_lobe(mask)
    assert read_table("t.csv").shots[0].tolist() == [32, 24]
    out = cli(*command).out
    for text in "3.00", "12.8 s at TR 12.5 ms", f"{facts['side_lobe']:.3f}":
        assert text in out
    assert [stage.describe() in out for stage in mask.stages] == [True] * len(facts["stages"])


def test_a_pattern_says_what_it_reached(cli):
    outcome = cli("mask", "256x32", "-o", "m.csv", "--pattern", "regular", "--json")
    assert (outcome.json["lines"], outcome.json["n_shots"]) == (True, 64 + 18)
    assert "reaches 3.12x" in outcome.err


def test_trains_are_described_and_their_table_places_readouts(cli):
    command = ("mask", "40x32", "--accel", 2, "--train-length", 48, "--tr", 2000, "-o", "t.csv")
    facts = cli(*command, "--json").json
    table = np.genfromtxt("t.csv", int, delimiter=",", names=True, usecols=range(8))
    (centre,) = table["echo"][(table["ky"] == 0) & (table["kz"] == 0)]
    assert facts["trains"] == {"length": 48, "n_trains": 14, "centre_echo": centre}
    assert (facts["scan_seconds"], facts["full_scan_seconds"]) == (28, 54)
    assert f"the centre is read at echo {centre}" in cli(*command).out
    assert (table["shot"] * 48 + table["echo"]).tolist() == table["order"].tolist()
    volume = phantom((12, 40, 32))
    kspace = np.fft.fftshift(np.fft.fftn(np.fft.ifftshift(volume), norm="ortho"))
    np.save("raw.npy", kspace[:, table["line"], table["partition"]].T)
    flags = ("--mask", "t.csv", "--method", "zero-filled", "--complex")
    assert cli("recon", "raw.npy", "-o", "image.npy", *flags).status == 0
    assert error(np.load("image.npy").T, volume) < 0.1


@pytest.mark.slow
def test_a_fit_says_what_it_gains_and_takes_every_design_option(cli):
    np.save("pilot.npy", [abs(to_image(blurred(HEAD, seed))) for seed in range(2)])
    flags = "--lines --accel 3 --frames 2 --partial-fourier 7/8 --axes slice,y,x"
    command = ("mask", "64x64", "--fit", "pilot.npy", "-o", "m.csv", *flags.split())
    outcome = cli(*command, "--json")
    fit, masks = outcome.json["fit"], load_mask("m.csv", frames=True)
    assert (fit["n_planes"], fit["n_coils"], fit["gain"] > 1) == (2, 1, True)
    assert f"an expected gain of {fit['gain']:.2f} dB" in cli(*command).out
    assert "note: the pilot is a magnitude image" in outcome.err
    assert [(mask.n_samples, mask.array[:8].any()) for mask in masks] == [(21 * 64, False)] * 2


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("64x64 --fit thinned.npy -o m.csv", "thinned.npy: a fit needs a fully sampled scan"),
        ("64x32 --fit pilot.npy -o m.csv", "its planes are 64x64"),
        ("64x64 --fit pilot.npy -o pilot.npy", "overwrite the input"),
    ],
)
def test_a_bad_fit_writes_nothing(cli, arguments, cause):
    np.save("pilot.npy", blurred(HEAD, 0))
    np.save("thinned.npy", blurred(HEAD, 0) * design_mask((64, 64)).array)
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert cause in cli("mask", *arguments.split()).refusal
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_line_takes_one_tr(cli):
    facts = cli("mask", "64x48", "-o", "m.npy", "--lines", "--tr", 500, "--json").json
    assert (facts["n_shots"], facts["scan_seconds"]) == (16, 8)


def test_sequence_options_reach_the_file(cli):
    flags = "--fov 200x180 --tr 30 --te 6 --flip-angle 15 --slices 2 --thickness 3 --gap 1"
    flags += " --bandwidth 250 --max-gradient 20 --max-slew 80 --dummy-shots 3 --noise-scans 1"
    outcome = cli("mask", "32x50", "--lines", "-o", "s.seq", *flags.split(), "--json")
    sequence, facts = read("s.seq"), outcome.json
    stated = sequence.definitions
    assert np.r_[stated["FOV"], stated["TR"], stated["TE"]].tolist() == [
        0.2,
        0.18,
        7e-3,
        0.03,
        6e-3,
    ]
    assert facts["scan_seconds"] == pytest.approx(sequence.duration()[0])
    assert (facts["sequence"]["n_readouts"], stated["FlipAngle"]) == (17, 15)
    assert facts["sequence"]["bandwidth"] == pytest.approx(250)
    assert "not run on hardware" in outcome.err
    assert "multiple of 4" in outcome.err


@pytest.mark.slow
@pytest.mark.parametrize("name", ["full.csv", "full.seq"])
def test_the_full_grid_is_a_3d_scan_unless_lines_are_asked_for(cli, name):
    for flags, n_shots in ((), 80), (("--lines",), 10):
        cli("mask", "10x8", "--accel", 1, "-o", name, *flags)
        assert len(load_encoding(name).shots) == n_shots
        assert load_mask(name) == design_mask((10, 8), 1, lines=bool(flags))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("256 -o m.json", "such as 256x192"),
        ("64x64x64 -o m.json", "such as 256x192"),
        ("0x64 -o m.json", "from 1 to"),
        ("64x64 -o m.xlsx", ".csv, .txt or .seq"),
        ("64x64 -o m.json --accel 0", "1 or more"),
        ("64x64 -o m.json --accel 9 --centre 40", "largest possible acceleration"),
        ("64x64 -o m.json --centre big", "--centre"),
        ("64x64 -o m.json --partial-fourier 6/0", "such as 0.75"),
        ("64x64 -o m.json --paper --accel 3", "leave out --accel"),
        ("64x64 -o m.json --paper --lines", "leave out --lines"),
        ("64x64 -o m.json --paper --frames 2", "leave out --frames"),
        ("64x64 -o m.json --paper --pattern regular", "leave out --pattern or --paper"),
        ("64x64 -o m.json --pattern spiral --lines", "regular, caipirinha, poisson, random"),
        ("64x64 -o m.json --pattern poisson --lines", "leave out --lines or --pattern"),
        ("64x64 -o m.json --pattern caipirinha --accel 2.5", "a whole number"),
        ("64x64 -o m.json --coils 0", "number of coils"),
        ("64x64 -o m.json --pattern regular --coils 8", "leave out --coils"),
        ("64x64 -o m.json --fit p.npy --coils 8", "leave out --coils or --fit"),
        ("64x64 -o m.json --variable k", "add --fit"),
        ("64x64 -o m.npy --train-length 8", "echo trains need .csv"),
        ("64x64 -o m.csv --train-length 0", "1 or more"),
        ("64x64 -o m.csv --train-length 8 --order smooth", "linear or centre-out"),
        ("64x64 -o m.csv --train-length 8 --ti 900", "--ti is for a sequence"),
        ("64x64 -o m.seq --train-length 8", "for a fast spin echo, write a .csv"),
        ("64x64 -o m.seq --ti 900", "needs --train-length"),
        ("64x64 -o m.seq --te 4,x", "such as 4 or 4,8,12"),
        ("64x64 -o m.seq --te 8,4", "must rise"),
        ("64x64 -o m.npy --order smooth", "has no order"),
        ("64x64 -o m.csv --order spiral", "linear, centre-out, smooth"),
        ("64x64 -o m.csv --te 4", "--te is for a sequence"),
        ("64x64 -o m.csv --tr -1", "TR must be"),
        ("64x64 -o m.seq --te 0.5", "the shortest possible TE is"),
        ("64x64 -o m.seq --tr 1", "the shortest possible TR is"),
    ],
)
def test_bad_input(cli, arguments, cause):
    assert cause in cli("mask", *arguments.split()).refusal
    assert not list(Path().iterdir())
