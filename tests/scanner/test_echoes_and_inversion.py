"""The multi-echo gradient echo and the MPRAGE, judged by pypulseq's own reading of the file."""

import re

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from mri_rffast import RffastError, design_mask, design_masks, load_mask, write_sequence
from mri_rffast.cli.main import run
from mri_rffast.scanner.shot_timing import MAX_B1
from tests.scanner.simulator import error, phantom, positions, read, signal
from tests.scanner.test_sequence_writer import GE, SIEMENS, peaks

LINES = design_mask((24, 256), 3, lines=True)
POINTS = design_mask((16, 12), 4)
QUICK = {"dummy_shots": 1, "noise_scans": 0}


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def pulses(sequence):
    """The time of each pulse's middle, and the pulse."""
    found, now = [], 0
    for block in map(sequence.get_block, sequence.block_events):
        if block.rf:
            found.append((now + block.rf.delay + block.rf.center, block.rf))
        now += block.block_duration
    return found


def echo_times(sequence, n_samples):
    return sequence.adc_times()[0].reshape(-1, n_samples)[:, n_samples // 2]


def assert_playable(path):
    for vendor in SIEMENS, GE:
        assert read(path, vendor).check_timing() == (True, [])
    assert np.less_equal(peaks(read(path)), (28, 100)).all()


@pytest.mark.parametrize("version", ["1.5.0", "1.4.1"])
def test_echoes_fall_at_their_times_and_places(version):
    options = {"te": (4, 8, 13), "slices": 2, "pulseq_version": version}
    written = write_sequence(LINES, "s.seq", **options, **QUICK)
    sequence = read("s.seq")
    assert_playable("s.seq")
    assert (written.echo_times, written.n_readouts) == ((4, 8, 13), 8 * 2 * 3)
    excited = np.array([time for time, _ in pulses(sequence)])[2:, None]
    delays = echo_times(sequence, 256).reshape(-1, 3) - excited
    assert delays == pytest.approx(np.tile([4e-3, 8e-3, 13e-3], (16, 1)), abs=2e-6)
    k = positions(sequence, 256).reshape(16, 3, 256, 3) * 0.256
    assert np.ptp(k, axis=1).max() < 0.01
    assert sequence.evaluate_labels(evolution="adc")["ECO"].tolist() == [0, 1, 2] * 16
    assert load_mask("s.seq") == LINES


@pytest.mark.parametrize("bandwidth", [None, 300])
def test_echoes_that_are_too_close_name_the_shortest_gap(bandwidth):
    with pytest.raises(RffastError, match="shortest possible gap") as refusal:
        write_sequence(LINES, "s.seq", te=(6, 7), bandwidth=bandwidth)
    gap = float(re.search(r"is ([\d.]+) ms$", str(refusal.value))[1])
    write_sequence(LINES, "s.seq", te=(6, 6 + gap), bandwidth=bandwidth, **QUICK)
    with pytest.raises(RffastError, match="too close"):
        write_sequence(LINES, "s.seq", te=(6, 5.98 + gap), bandwidth=bandwidth)


@pytest.mark.parametrize("order", ["linear", "centre-out"])
def test_every_frame_reads_its_centre_at_ti_and_every_train_is_as_long(order):
    masks = design_masks((16, 12), 2, 4)
    written = write_sequence(masks, "s.seq", order=order, ti=300, tr=900, train_length=20, **QUICK)
    sequence = read("s.seq")
    assert_playable("s.seq")
    times, uses = zip(*((time, pulse.use) for time, pulse in pulses(sequence)), strict=True)
    assert uses == ("inversion", *["excitation"] * 20) * 7
    times = np.reshape(times, (7, 21))
    assert np.diff(times[:, 0]) == pytest.approx(0.9)
    assert np.diff(times[:, 1:]) == pytest.approx(written.echo_spacing / 1000)
    is_centre = abs(positions(sequence, 16)[:, 8]).max(axis=1) < 0.01
    since_inversion = (echo_times(sequence, 16)[is_centre] - times[0, 0]) % 0.9
    assert since_inversion == pytest.approx([0.3 + written.te / 1000] * 2, abs=2e-6)
    assert load_mask("s.seq", frames=True) == masks


def test_an_older_mprage_loads_back():
    write_sequence(POINTS, "s.seq", ti=300, train_length=20, pulseq_version="1.4.1", te=(4, 8))
    assert load_mask("s.seq") == POINTS


@pytest.mark.parametrize(("name", "others"), [("ti", {}), ("tr", {"ti": 200})])
def test_an_impossible_mprage_names_the_shortest_time(name, others):
    options = {"train_length": 20, **others, **QUICK}
    with pytest.raises(RffastError, match=f"shortest possible {name.upper()}") as refusal:
        write_sequence(POINTS, "s.seq", **{name: 10}, **options)
    least = float(re.search(r"is ([\d.]+) ms$", str(refusal.value))[1])
    assert getattr(write_sequence(POINTS, "s.seq", **{name: least}, **options), name) == least
    assert_playable("s.seq")


def test_the_pulse_inverts_despite_errors_of_b0_and_b1():
    write_sequence(POINTS, "s.seq", ti=300, train_length=48, dummy_shots=0)
    field = pulses(read("s.seq"))[0][1].signal[5::10]
    assert abs(field).max() <= MAX_B1
    gain, offset = np.reshape(np.meshgrid([0.8, 1, 1.2], [-200, 0, 200]), (2, -1))
    spins = np.tile([0.0, 0, 1], (9, 1))
    for hertz in field:
        axes = np.column_stack([gain * hertz.real, gain * hertz.imag, offset])
        spins = Rotation.from_rotvec(2 * np.pi * 20e-6 * axes).apply(spins)
    assert spins[:, 2].max() < -0.95


def reconstructed(raw):
    np.save("raw.npy", raw)
    assert run(["recon", "raw.npy", "--mask", "s.seq", "-o", "image.nii", "--complex"]) == 0
    return np.asarray(nib.load("image.nii").dataobj).squeeze()


@pytest.mark.slow
def test_closed_loop_of_echoes():
    flags = "64x48 --lines --accel 1.6 --te 4,8,12 --dummy-shots 0 --noise-scans 0 -o s.seq"
    assert run(["mask", *flags.split()]) == 0
    sequence = read("s.seq")
    excited = np.array([time for time, _ in pulses(sequence)])
    since = echo_times(sequence, 48) - np.repeat(excited, 3)
    rate = -1 / 0.015 + 2j * np.pi * 30  # A T2* of 15 ms, 30 Hz off resonance.
    raw = signal(positions(sequence, 48), (0.256,) * 2, (48, 64)) * np.exp(rate * since)[:, None]
    expected = phantom((48, 64))[..., None] * np.exp(rate * np.array([4e-3, 8e-3, 12e-3]))
    assert error(reconstructed(raw), expected) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize(("ti", "sign"), [(200, -1), (1400, 1)])
def test_closed_loop_of_an_mprage(ti, sign):
    flags = f"32x24 --accel 2 --readout 16 --train-length 40 --ti {ti} --flip-angle 6 -o s.seq"
    assert run(["mask", *flags.split(), "--noise-scans", "0"]) == 0
    sequence, t1, along, last, excited = read("s.seq"), 1.0, 1.0, 0.0, {}
    for time, pulse in pulses(sequence):
        along, last = 1 + (along - 1) * np.exp((last - time) / t1), time
        excited[time] = along
        along *= -1 if pulse.use == "inversion" else np.cos(np.radians(6))
    latest = np.searchsorted(list(excited), echo_times(sequence, 16)) - 1
    weights, k = np.array(list(excited.values()))[latest], positions(sequence, 16)
    at_centre = weights[abs(k[:, 8]).sum(axis=1).argmin()]
    assert np.sign(at_centre) == sign
    image = reconstructed(signal(k, (0.256,) * 3, (16, 32, 24)) * weights[:, None])
    assert error(image, at_centre * phantom((16, 32, 24))) < 0.12
