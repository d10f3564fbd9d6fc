import hashlib
import re
import sys

import numpy as np
import pypulseq as pp
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mri_rffast import RffastError, design_mask, paper_mask
from mri_rffast.sampling.orders import ORDERS, ordered_shots
from mri_rffast.scanner import sequence_writer
from mri_rffast.scanner.loading import load_mask
from mri_rffast.scanner.sequence_writer import write_sequence
from tests.scanner.simulator import positions, read

LINES = design_mask((45, 36), 3, lines=True)
POINTS = design_mask((32, 33), 8)
LIMITS = {"max_grad": 28, "grad_unit": "mT/m", "max_slew": 100, "slew_unit": "T/m/s"}
SIEMENS = pp.Opts(**LIMITS, rf_dead_time=100e-6, rf_ringdown_time=30e-6, adc_dead_time=10e-6)
GE = pp.Opts(
    **LIMITS,
    **{"rf_dead_time": 72e-6, "rf_ringdown_time": 54e-6, "adc_dead_time": 40e-6},
    **{"grad_raster_time": 4e-6, "block_duration_raster": 4e-6},
    **{"rf_raster_time": 2e-6, "adc_raster_time": 2e-6},
)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "scan.seq"


def peaks(sequence):
    """The largest amplitude in mT/m and slew rate in T/m/s."""
    waves = [wave / [[1], [sequence.system.gamma]] for wave in sequence.waveforms()]
    slews = [np.abs(np.diff(values) / np.diff(times)).max() for times, values in waves]
    return 1000 * max(np.abs(values).max() for _, values in waves), max(slews)


@pytest.mark.slow
@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("mask", [LINES, POINTS], ids=["lines", "points"])
def test_positions_and_labels_equal_the_mask_point_for_point(path, mask, order):
    fov = (200, 240, 90)[: 2 if mask.lines else 3]
    written = write_sequence(mask, path, order=order, fov=fov, dummy_shots=2)
    sequence = read(path)
    labels = sequence.evaluate_labels(evolution="adc")
    imaging = labels["NOISE"] == 0
    k = positions(sequence, written.readout)[imaging] * sequence.definitions["FOV"]
    assert np.abs(k - k.round()).max() < 1e-3
    assert (k[..., 0].round() == np.arange(written.readout) - written.readout // 2).all()
    shots = k[:, 0, 1:].round().astype(int) + sequence.definitions["Matrix"][1:].astype(int) // 2
    assert shots.tolist() == ordered_shots(mask.array, order, mask.lines).tolist()
    assert shots.tolist() == np.transpose([labels["LIN"], labels["PAR"]])[imaging].tolist()
    assert sorted(shots.tolist()) == np.argwhere(mask.array[:, :1] if mask.lines else mask).tolist()
    centre = np.zeros(mask.shape, int)
    centre[mask.centre_region] = 1
    assert labels["REF"][imaging].tolist() == centre[tuple(shots.T)].tolist()
    assert len(imaging) == written.n_readouts == len(shots) + 8


def test_points_make_a_3d_scan_and_a_2d_scan_needs_lines(path):
    write_sequence(POINTS, path, readout=20, dummy_shots=0)
    assert read(path).definitions["Matrix"].tolist() == [20, 32, 33]
    for options in {"lines": True}, {"slices": 3}:
        with pytest.raises(RffastError, match="line mask"):
            write_sequence(POINTS, path, **options)


@pytest.mark.slow
@settings(max_examples=15)
@given(
    shape=st.tuples(st.integers(2, 2048), st.integers(2, 2048)),
    fov=st.floats(20, 500),
    gradient=st.floats(5, 80),
    slew=st.floats(20, 200),
    flip=st.floats(1, 90),
    lines=st.booleans(),
)
def test_any_matrix_keeps_its_limits_and_both_vendors_rasters(
    tmp_path_factory, shape, fov, gradient, slew, flip, lines
):
    path, array = tmp_path_factory.mktemp("any") / "scan.seq", np.zeros(shape, bool)
    array[[0, shape[0] // 2, -1], slice(None) if lines else [0, shape[1] // 2, -1]] = True
    limits = {"max_gradient": gradient, "max_slew": slew}
    write_sequence(array, path, fov=fov, flip_angle=flip, dummy_shots=1, noise_scans=1, **limits)
    for vendor in SIEMENS, GE:
        sequence = read(path, vendor)
        assert sequence.check_timing() == (True, [])
    amplitude, rate = peaks(sequence)
    assert amplitude <= gradient
    assert rate <= slew
    assert np.array_equal(load_mask(path).array, array)


def test_off_raster_times_are_rounded_and_reported(path):
    written = write_sequence(LINES, path, te=5.0071, tr=31.2345, slices=3, dummy_shots=1)
    assert (written.te, written.tr) == (5.0, 31.24)
    sequence = read(path, SIEMENS)
    assert sequence.check_timing()[0]
    *_, pulses, _, samples = sequence.calculate_kspace()
    echoes = samples.reshape(-1, 36)[8:, 18]
    assert echoes - pulses[3:] == pytest.approx(5e-3, abs=1e-9)
    assert np.subtract(pulses[3:], pulses[:-3]) == pytest.approx(31.24e-3, abs=1e-9)
    assert sequence.duration()[0] == pytest.approx(written.duration)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "others"), [("te", {}), ("tr", {"te": 8}), ("tr", {"slices": 4})])
def test_an_impossible_time_names_the_shortest_possible(path, name, others):
    with pytest.raises(RffastError, match=f"shortest possible {name.upper()}") as refusal:
        write_sequence(LINES, path, **{name: 1}, **others)
    assert not path.exists()
    least = float(re.search(r"is ([\d.]+) ms$", str(refusal.value))[1])
    assert getattr(write_sequence(LINES, path, **{name: least}, **others), name) == least
    with pytest.raises(RffastError, match="too short"):
        write_sequence(LINES, path, **{name: least - 0.02}, **others)


def test_an_impossible_bandwidth_names_the_highest_possible(path):
    with pytest.raises(RffastError, match="highest possible") as refusal:
        write_sequence(LINES, path, bandwidth=9000, fov=50)
    most = int(str(refusal.value).split()[-1])
    assert write_sequence(LINES, path, bandwidth=most, fov=50).bandwidth == pytest.approx(
        most, abs=1
    )


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda text: re.sub(r"(\[TRAP\]\n *1) +\S+", r"\1 9e6", text), "reaches 211.4 mT/m"),
        (lambda text: re.sub(r"(\[TRAP\]\n *1 +\S+) +\d+", r"\1 20", text), "slews faster"),
        (lambda text: re.sub(r"(\[ADC\]\n1 36 \d+) \d+", r"\1 41", text), "mistimed"),
        (lambda text: text.replace(" 22 LIN", " 23 LIN"), "labels differ"),
        (lambda text: re.sub(r"(\[TRAP\]\n.*\n *2) +\S+", r"\1 -1", text), "positions differ"),
    ],
)
def test_a_bad_file_is_refused_after_reading_it_back(path, monkeypatch, edit, cause):
    check = sequence_writer.check_file

    def spoil_and_check(draft, *arguments):
        draft.write_text(edit(draft.read_text()))
        check(draft, *arguments)

    monkeypatch.setattr(sequence_writer, "check_file", spoil_and_check)
    path.write_text("an earlier sequence")
    with pytest.raises(RffastError, match=cause):
        write_sequence(LINES, path, dummy_shots=0)
    assert [file.read_text() for file in path.parent.iterdir()] == ["an earlier sequence"]


def test_the_definitions_hold_the_true_matrix_when_the_last_lines_are_skipped(path):
    array = np.zeros((41, 32), bool)
    array[15:24] = True
    write_sequence(array, path, fov=(220, 180), slices=3, thickness=4, gap=1, dummy_shots=0)
    sequence = read(path)
    assert sequence.evaluate_labels(evolution="adc")["LIN"].max() == 23
    stated = {name: np.ravel(value).tolist() for name, value in sequence.definitions.items()}
    assert stated["Matrix"] == [32, 41, 1]
    assert stated["FOV"] == [0.22, 0.18, 0.014]
    assert stated["SlicePositions"] == [-0.005, 0, 0.005]
    assert (stated["kSpaceCenterLine"], stated["kSpaceCenterPartition"]) == ([20], [0])


def test_each_trid_starts_one_pattern_of_blocks(path):
    write_sequence(LINES, path, slices=3, tr=40.01, dummy_shots=2, noise_scans=2)
    sequence, segments = read(path), []
    for block in map(sequence.get_block, sequence.block_events):
        labels = {label.label: label.value for label in (block.label or {}).values()}
        if "TRID" in labels:
            segments.append([labels["TRID"]])
        lobes = [lobe for lobe in (block.gx, block.gy, block.gz) if lobe]
        assert all(lobe.amplitude for lobe in lobes)
        shapes = tuple((lobe.channel, lobe.rise_time, lobe.flat_time) for lobe in lobes)
        is_delay = not (lobes or block.adc)
        segments[-1].append(is_delay or (block.block_duration, shapes, bool(block.adc)))
    assert [segment[0] for segment in segments] == [3] * 2 + [2] * 6 + [1] * 45
    assert len(set(map(tuple, segments))) == 3


def test_rf_spoiling_and_slices(path):
    write_sequence(LINES, path, slices=3, thickness=4, gap=1, flip_angle=25, dummy_shots=2)
    sequence = read(path)
    _, (frequencies, phases), *_ = sequence.rf_times()
    turns = np.repeat(np.arange(17), 3)
    wanted = np.exp(1j * np.radians(117 * turns * (turns + 1) / 2))
    assert np.exp(1j * phases) == pytest.approx(wanted, abs=1e-3)
    assert np.exp(1j * sequence.adc_times()[1][8:, 1]) == pytest.approx(wanted[6:], abs=1e-3)
    block = sequence.get_block(17)
    assert frequencies[:3] / block.gz.amplitude == pytest.approx([-0.005, 0.005, 0])
    assert sequence.evaluate_labels(evolution="adc")["SLC"][8:11].tolist() == [0, 2, 1]
    assert 360 * np.trapezoid(block.rf.signal, block.rf.t).real == pytest.approx(25, abs=0.01)
    z = np.arange(-500, 500) * 1e-5
    turns = np.outer(z * block.gz.amplitude, block.rf.t)
    profile = np.abs(np.exp(-2j * np.pi * turns) @ block.rf.signal)
    assert np.ptp(z[profile > profile.max() / 2]) == pytest.approx(0.004, rel=0.02)


def test_every_shot_leaves_the_same_spoiling_moment(path):
    write_sequence(POINTS, path, dummy_shots=0, noise_scans=0)
    sequence = read(path)
    blocks = [sequence.get_block(number) for number in sequence.block_events]
    areas = [[lobe.area if lobe else 0 for lobe in (b.gx, b.gy, b.gz)] for b in blocks]
    net = np.reshape(areas, (-1, 5, 3)).sum(axis=1) * 0.256
    assert np.ptp(net, axis=0).max() < 1e-3
    assert net[0, :2] == pytest.approx([2 * 36, 0], abs=1e-3)


@pytest.mark.slow
def test_the_older_format_is_the_same_scan(path):
    older = path.with_name("older.SEQ")
    write_sequence(POINTS, path, dummy_shots=1)
    write_sequence(POINTS, older, dummy_shots=1, pulseq_version="1.4.1")
    assert "major 1\nminor 4\nrevision 1" in older.read_text()
    assert read(older, GE).check_timing()[0]
    assert positions(read(older), 36) == pytest.approx(positions(read(path), 36), abs=1e-3)
    assert load_mask(older) == POINTS
    labels = read(older).evaluate_labels(evolution="adc")
    assert set(labels) <= {"LIN", "PAR", "SLC", "REP", "NAV"}
    assert np.flatnonzero(labels["NAV"]).tolist() == list(range(8))


@pytest.mark.slow
def test_the_file_is_signed_and_its_lines_are_short(path):
    mask = paper_mask((72, 72))
    write_sequence(mask, path, dummy_shots=0)
    body, signature = path.read_bytes().split(b"\n[SIGNATURE]")
    assert hashlib.md5(body).hexdigest().encode() in signature
    assert max(map(len, body.splitlines())) < 250
    assert load_mask(path) == mask


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"fov": 0.256}, "FOV must be a number from 1 to 1000 mm"),
        ({"fov": (200, 200, 200)}, "one number, or x and y"),
        ({"tr": float("nan")}, "TR must be"),
        ({"tr": 0.01}, "shortest possible TR is"),
        ({"flip_angle": 0}, "flip angle must be"),
        ({"max_slew": None}, "max slew must be"),
        ({"slices": 1.5}, "slices must be a whole number"),
        ({"readout": 64}, "make the mask 45x64"),
        ({"order": "spiral"}, "linear, centre-out, smooth"),
        ({"pulseq_version": "1.3"}, "1.5.0 or 1.4.1"),
        ({"dummy_shots": 100_000, "slices": 100}, "over the limit"),
    ],
)
def test_bad_settings(path, options, cause):
    with pytest.raises(RffastError, match=cause):
        write_sequence(LINES, path, **options)
    assert not list(path.parent.iterdir())


def test_a_missing_extra_is_named(path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pypulseq", None)
    with pytest.raises(RffastError, match=r'pip install "\.\[scanner\]"'):
        write_sequence(LINES, path)
