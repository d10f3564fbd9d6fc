"""What scanners really write. Each test runs on ISMRMRD, on VB twix and on VE twix."""

import numpy as np
import pytest
from scipy.ndimage import map_coordinates
from scipy.spatial.transform import Rotation

from mri_rffast import reconstruct_scan
from mri_rffast.errors import RffastError
from mri_rffast.fourier import to_image, to_kspace
from mri_rffast.io.raw.readouts.slice_geometry import crop_to_view
from mri_rffast.io.reading import read_scan
from mri_rffast.io.scan import Scan
from tests.io.raw.anatomy import error, kspace, kspace_3d, noise, oversampled
from tests.io.raw.scanners import Protocol, Readout, lines_of, write_vb

K = kspace()[0]
MATRIX = (48, 40, 1)
TO_LPS = np.diag([-1, -1, 1, 1])


def rows_sampled(scan, frame=0):
    return np.flatnonzero(scan.sampled.reshape(-1, *scan.sampled.shape[-2:])[frame].any(axis=1))


def noted(scan, words):
    return any(words in note for note in scan.notes)


def spiked(k, line, sample, size, coils=slice(None)):
    k = k.copy()
    k[coils, line, sample] += size * np.abs(k).max() * 1j
    return k


def spokes():
    turns = np.exp(1j * np.pi * np.arange(40)[:, None] / 40) * (np.arange(48) - 24)
    return np.array([map_coordinates(k, [turns.imag + 20, turns.real + 24], order=1) for k in K])


def late(k, slope=0.08):
    """As reversed readouts have it, before they are turned round."""
    phase = np.exp(1j * (0.5 + slope * np.arange(k.shape[-1])))
    return to_kspace(to_image(k, (-1,)) * phase, (-1,))[..., ::-1]


def test_noise_dummy_and_navigator_scans_stay_out_of_the_image(recorded):
    extras = [Readout(noise((4, 48), 1), flag, line=20) for flag in ("dummy", "navigator")]
    readouts = [Readout(noise((4, 64)), "noise"), *extras, *lines_of(K), *extras]
    scan = read_scan(recorded(readouts, MATRIX))
    assert np.array_equal(scan.data[0], K)
    assert scan.noise.shape == (4, 64)
    assert noted(scan, "4 dummy, navigator")


@pytest.mark.parametrize("counter", ["time", "phase"])
def test_the_time_step_comes_from_a_clock_whose_unit_is_known(recorded, counter):
    readouts = [
        readout
        for frame, clock in enumerate([1000, 1016, 1033, 1900])
        for readout in lines_of(K, clock=clock, **{counter: frame})
    ]
    scan = read_scan(recorded(readouts, MATRIX))
    is_siemens = scan._origin.format == "Siemens twix"
    assert scan._origin.time_step == (0.04125 if is_siemens else None)
    assert noted(scan, "how far apart in time") != is_siemens


@pytest.mark.parametrize("nx", [48, 45])
def test_readout_oversampling_is_cropped(recorded, nx):
    k = kspace(nx=nx)[0]
    scan = read_scan(recorded(lines_of(oversampled(k)), (2 * nx, 40, 1), oversampling=(2, 1, 1)))
    assert error(scan.data[0], k) < 1e-5
    assert np.allclose(np.linalg.norm(scan.affine[:3, :3], axis=0), (2, 2, 5))


def test_a_larger_recon_matrix_is_zero_filled(recorded):
    scan = read_scan(recorded(lines_of(K[:, 5:35]), (48, 30, 1), shown=MATRIX))
    assert np.array_equal(scan.data[0, :, 5:35], K[:, 5:35])
    assert rows_sampled(scan).tolist() == list(range(5, 35))
    assert scan.data.shape[-2:] == (40, 48)


def test_phase_oversampling_is_cropped_from_the_image_in_place(recorded):
    scan = read_scan(recorded(lines_of(K), MATRIX, oversampling=(1, 1.25, 1)))
    whole = Scan(to_image(scan.data), scan.axes, affine=scan.affine, _origin=scan._origin)
    cropped = crop_to_view(whole)
    assert np.array_equal(cropped.data, whole.data[..., 4:36, :])
    assert np.allclose(cropped.affine @ (0, 0, 0, 1), whole.affine @ (0, 4, 0, 1))
    assert crop_to_view(cropped) is cropped


def test_reversed_readouts_are_turned_round(recorded):
    readouts = lines_of(K, range(0, 40, 2)) + lines_of(K[..., ::-1], range(1, 40, 2), "reversed")
    assert np.array_equal(read_scan(recorded(readouts, MATRIX)).data[0], K)


@pytest.mark.slow
@pytest.mark.parametrize("also", [(), ("navigator",), ("feedback",)])
def test_phase_correction_readouts_remove_the_ghost(recorded, also):
    readouts = []
    for time, slope in enumerate((0.08, -0.05)):
        readouts += lines_of(K, [20], "phase_correction", *also, time=time)
        readouts += lines_of(late(K, slope), [20], "phase_correction", "reversed", *also, time=time)
        readouts += lines_of(K, range(0, 40, 2), time=time)
        readouts += lines_of(late(K, slope), range(1, 40, 2), "reversed", time=time)
    assert error(read_scan(recorded(readouts, MATRIX)).data[:, 0], np.stack([K, K])) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("size", [0.5, 4, 1000])
@pytest.mark.parametrize(("forward", "backward"), [([3], []), ([], [26]), ([21, 40], [9])])
def test_spikes_in_the_navigators_leave_no_ghost(recorded, size, forward, backward):
    readouts = lines_of(spiked(K, 20, forward, size), [20], "phase_correction")
    readouts += lines_of(spiked(late(K), 20, backward, size), [20], "phase_correction", "reversed")
    readouts += lines_of(K, range(0, 40, 2)) + lines_of(late(K), range(1, 40, 2), "reversed")
    assert error(read_scan(recorded(readouts, MATRIX)).data[0], K) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("size", [2, 1000])
@pytest.mark.parametrize(
    "where",
    [(4, 40, slice(None)), (36, 24, 0), (20, 0, slice(None)), ([2, 8, 30], [5, 24, 44], 1)],
    ids=["outside", "central column", "central line", "several"],
)
def test_spikes_move_nothing_and_stay_in_the_data(recorded, size, where):
    k = spiked(K, *where[:2], size, where[2])
    scan = read_scan(recorded(lines_of(k), MATRIX))
    assert np.array_equal(scan.data[0], k)
    assert not noted(scan, "DC")
    in_time_order = recorded([Readout(k[:, y]) for y in range(40)], MATRIX, sequence="pulseq")
    assert np.array_equal(read_scan(in_time_order).data[0], k)
    false_header = recorded(lines_of(k[:, 2:], centre=10), MATRIX, centre=(30, 0))
    assert read_scan(false_header).data.shape == scan.data.shape


@pytest.mark.parametrize("centre", [12, 23], ids=["as turned", "as taken"])
def test_a_reversed_asymmetric_echo_has_its_centre_counted_either_way(recorded, centre):
    readouts = lines_of(K[..., 12:], centre=12)
    readouts += lines_of(K[..., :11:-1], None, "reversed", centre=centre, echo=1)
    scan = read_scan(recorded(readouts, MATRIX))
    assert np.array_equal(scan.data[..., 12:], [[K[..., 12:]]] * 2)
    assert not noted(scan, "DC")


@pytest.mark.parametrize(("line", "sample"), [(0, 24), (31, 24), (20, 10), (900, 900)])
def test_a_wrong_centre_in_the_header_gives_way_to_the_peak(recorded, line, sample):
    scan = read_scan(recorded(lines_of(K, centre=sample), MATRIX, centre=(line, 0)))
    assert np.array_equal(scan.data[0], K)
    assert noted(scan, "the header puts DC")


@pytest.mark.parametrize("centre", [10, 20], ids=["true header", "false header"])
def test_partial_fourier_numbered_from_zero_is_centred(recorded, centre):
    scan = read_scan(recorded(lines_of(K[:, 10:]), MATRIX, centre=(centre, 0)))
    assert np.array_equal(scan.data[0, :, 10:], K[:, 10:])
    assert rows_sampled(scan).tolist() == list(range(10, 40))


def test_an_asymmetric_echo_leaves_its_columns_unsampled(recorded):
    readouts = lines_of(oversampled(K)[..., 24:], centre=24)
    scan = read_scan(recorded(readouts, (96, 40, 1), oversampling=(2, 1, 1)))
    assert np.flatnonzero(scan.sampled[0, 0, 0]).tolist() == list(range(12, 48))
    assert error(scan.data[0, ..., 12:], K[..., 12:]) < 0.02
    assert not scan.data[..., :12].any()


def test_a_measured_zero_counts_as_sampled(recorded):
    k = K.copy()
    k[:, 3] = 0
    assert read_scan(recorded(lines_of(k), MATRIX)).sampled.all()


def test_averages_are_combined_and_lower_the_noise(recorded):
    def scan_of(*factors):
        readouts = [r for n, f in enumerate(factors) for r in lines_of(f * K, average=n)]
        return read_scan(recorded([Readout(noise((4, 48)), "noise"), *readouts], MATRIX))

    one, four = scan_of(1), scan_of(0.5, 1.5, 0.8, 1.2)
    assert error(four.data, one.data) < 1e-6
    assert np.allclose(four.noise, one.noise / 2)


def test_echoes_repetitions_and_interleaved_slices_find_their_places(recorded):
    k = kspace(n_slices=4, n_coils=2, ny=16, nx=16)
    weights = np.arange(1, 7, dtype=np.float32).reshape(2, 3)
    readouts = [
        Readout(w * k[z, :, y], line=y, slice=n, echo=echo, time=time, position=(0, 0, 7 * z))
        for (echo, time), w in np.ndenumerate(weights)
        for y in range(16)
        for n, z in enumerate((1, 3, 0, 2))
    ]
    scan = read_scan(recorded(readouts, (16, 16, 1)))
    assert scan.axes == ("echo", "time", "slice", "coil", "y", "x")
    assert error(scan.data, weights[..., None, None, None, None] * k) < 1e-6
    assert np.allclose(TO_LPS @ scan.affine @ (8, 8, 3, 1), (0, 0, 21, 1), atol=1e-4)


def test_an_oblique_slice_keeps_its_place_in_the_patient(recorded):
    directions = Rotation.from_rotvec((0.3, -0.9, 0.4)).as_matrix()
    scan = read_scan(recorded(lines_of(K, position=(5, -7, 30)), MATRIX, directions=directions))
    expected = (5, -7, 30) + 2 * 3 * directions[0] - 2 * 4 * directions[1]
    assert np.allclose((TO_LPS @ scan.affine @ (24 + 3, 20 - 4, 0, 1))[:3], expected, atol=1e-3)


def test_unevenly_spaced_slices_are_noted(recorded):
    readouts = [
        readout
        for number, height in enumerate((0, 5, 30))
        for readout in lines_of(K[:1], slice=number, position=(0, 0, height))
    ]
    assert noted(read_scan(recorded(readouts, MATRIX)), "not one even stack")


def test_integrated_reference_lines_count_as_measured(recorded):
    readouts = lines_of(K, [*range(0, 14, 2), *range(26, 40, 2)])
    readouts += lines_of(K, range(14, 26, 2), "both") + lines_of(K, range(15, 26, 2), "reference")
    scan = read_scan(recorded(readouts, MATRIX))
    rows = rows_sampled(scan)
    assert rows.tolist() == sorted({*range(0, 40, 2), *range(14, 26)})
    assert np.array_equal(scan.data[0][:, rows], K[:, rows])


@pytest.mark.parametrize("size", [0, 3, 1000])
def test_a_separate_reference_of_the_same_contrast_is_used_as_it_is(recorded, size):
    wide = oversampled(K)
    readouts = lines_of(spiked(wide, 14, 7, size), range(14, 26), "reference")
    readouts += lines_of(spiked(wide, 22, 61, size), range(0, 40, 2))
    scan = read_scan(recorded(readouts, (96, 40, 1), oversampling=(2, 1, 1), separate=True))
    assert error(scan.data[0, :, 14:22], K[:, 14:22]) < 1e-5
    assert scan._calibration is None


@pytest.mark.parametrize("separate", [True, False], ids=["declared", "undeclared"])
@pytest.mark.parametrize("is_renumbered", [False, True])
def test_a_reference_of_another_contrast_only_calibrates(recorded, separate, is_renumbered):
    images = to_image(K)
    other = 3j * to_kspace(images / np.abs(images).sum(0).clip(1) ** 0.7)
    if is_renumbered:
        references = lines_of(other[:, 12:28, 8:40], None, "reference")
    else:
        references = lines_of(other, range(12, 28), "reference")
    scan = read_scan(recorded(references + lines_of(K, range(0, 40, 2)), MATRIX, separate=separate))
    assert np.array_equal(scan.data[0, :, ::2], K[:, ::2])
    assert not scan.data[0, :, 1::2].any()
    assert rows_sampled(scan).tolist() == list(range(0, 40, 2))
    assert np.array_equal(scan._calibration[0, :, 12:28, 8:40], other[:, 12:28, 8:40])
    assert not scan._calibration[0, :, :12].any()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mri_rffast.RffastWarning")
def test_maps_from_a_reference_of_another_contrast_unfold_the_image(tmp_path):
    images = to_image(K)
    other = to_kspace(images / np.abs(images).sum(0).clip(1) ** 0.7)
    readouts = lines_of(other, range(8, 32), "reference") + lines_of(K, range(0, 40, 2))
    scan = read_scan(write_vb(tmp_path / "a.dat", readouts, Protocol(MATRIX, separate=True)))
    image = np.abs(reconstruct_scan(scan).scan.data[0])
    assert error(image, np.linalg.norm(images, axis=0)) < 0.05


def test_a_spike_in_both_scans_does_not_make_them_agree(recorded):
    k = spiked(K, 14, 7, 1000)
    readouts = lines_of(k + K, range(14, 26), "reference") + lines_of(k, range(0, 40, 2))
    scan = read_scan(recorded(readouts, MATRIX, separate=True))
    assert rows_sampled(scan).tolist() == list(range(0, 40, 2))


def test_one_reference_serves_every_repetition(recorded):
    readouts = lines_of(K, range(13, 28, 2), "reference") + lines_of(K, range(0, 40, 2))
    scan = read_scan(recorded(readouts + lines_of(2 * K, range(0, 40, 2), time=1), MATRIX))
    assert rows_sampled(scan, 1).tolist() == list(range(0, 40, 2))
    assert np.array_equal(scan._calibration[0, 0, :, 12:29], K[:, 12:29])


def test_repetitions_that_take_turns_are_their_own_reference(recorded):
    turns = [lines_of(K, range(time % 2, 40, 2), time=time) for time in range(3)]
    scan = read_scan(recorded([readout for turn in turns for readout in turn], MATRIX))
    assert np.array_equal(scan.data[1, 0, :, 1::2], K[:, 1::2])
    assert rows_sampled(scan, 1).tolist() == list(range(1, 40, 2))
    assert error(scan._calibration[0, 0, :, 8:32], K[:, 8:32]) < 1e-6
    assert noted(scan, "mean over time")


def test_repetitions_with_a_centre_of_their_own_are_left_as_measured(recorded):
    lines = [sorted({*range(time, 40, 2), *range(16, 24)}) for time in range(2)]
    readouts = lines_of(K, lines[0]) + lines_of(K, lines[1], time=1)
    scan = read_scan(recorded(readouts, MATRIX))
    assert [np.flatnonzero(own).tolist() for own in scan.sampled[:, 0, 0, :, 0]] == lines
    assert scan._calibration is None


def readouts_3d(k, places, *flags):
    return [Readout(k[:, z, y], *flags, line=y, partition=z, position=(1, 2, 3)) for y, z in places]


def test_3d_becomes_ky_kz_planes_along_the_readout(recorded):
    k = kspace_3d()
    mask = np.random.default_rng(0).random((20, 16)) < 0.5
    mask[8:12, 6:10] = True
    readouts = readouts_3d(oversampled(k), np.argwhere(mask))
    scan = read_scan(recorded(readouts, (48, 20, 16), oversampling=(2, 1, 1)))
    assert scan.axes == ("slice", "coil", "y", "x")
    assert error(scan.data, to_image(k, (-1,)).transpose(3, 0, 2, 1) * mask) < 1e-5
    assert np.array_equal(scan.sampled[0, 0], mask)
    place = TO_LPS @ scan.affine @ (8 + 1, 10 + 2, 12 + 3, 1)
    assert np.allclose(place, (1 + 3 * 2, 2 + 2 * 2, 3 + 5, 1), atol=1e-4)


def test_a_separate_reference_calibrates_in_3d(recorded):
    k = kspace_3d(n_coils=4)
    imaging = [(y, z) for y in range(0, 20, 2) for z in range(16)]
    block = [(y, z) for y in range(5, 15) for z in range(4, 12)]
    readouts = readouts_3d(k, imaging) + readouts_3d(5 * k, block, "reference")
    scan = read_scan(recorded(readouts, (24, 20, 16), separate=True))
    expected = to_image(k, (-1,)).transpose(3, 0, 2, 1)
    assert error(scan._calibration[..., 5:15, 4:12], 5 * expected[..., 5:15, 4:12]) < 1e-5
    assert not scan.sampled[..., 1::2, :].any()


def test_readouts_without_counters_are_taken_in_time_order_if_they_fill_the_matrix(recorded):
    scan = read_scan(recorded([Readout(K[:, y]) for y in range(40)], MATRIX, sequence="pulseq"))
    assert np.array_equal(scan.data[0], K)
    assert noted(scan, "time order")


@pytest.mark.parametrize(
    "order",
    [range(0, 40, 2), np.argsort(np.abs(np.arange(40) - 20)), [20] * 40],
    ids=["undersampled", "centre out", "radial"],
)
def test_other_readouts_without_counters_need_the_sequence(recorded, order):
    with pytest.raises(RffastError, match=r"--mask FILE\.seq"):
        read_scan(recorded([Readout(K[:, y]) for y in order], MATRIX, sequence="pulseq"))


@pytest.mark.parametrize(
    "k",
    [
        np.repeat(K, 3, axis=1) * np.tile([1, 0.8, 0.6], 40)[:, None],
        np.repeat(K[:, 8:32], 2, axis=1) * np.tile([1, 0.8j], 24)[:, None],
        kspace(2, ny=24).transpose(1, 2, 0, 3).reshape(4, 48, 48),
        np.tile(K[:, 8:32], (1, 2, 1)),
        K[:, ::2],
    ],
    ids=["three echoes", "echoes that fill a square", "slices", "repetitions", "undersampled"],
)
def test_a_pulseq_counter_that_only_counts_up_places_nothing(recorded, k):
    with pytest.raises(RffastError, match=r"--mask FILE\.seq"):
        read_scan(recorded(lines_of(k), (48, 48, 1), sequence="pulseq", centre=(0, 0)))


def test_a_pulseq_counter_with_a_stated_centre_is_believed(recorded):
    scan = read_scan(recorded(lines_of(K[:, 5:35]), (48, 30, 1), sequence="pulseq"))
    assert np.array_equal(scan.data[0], K[:, 5:35])


@pytest.mark.parametrize(
    ("readouts", "protocol", "cause"),
    [
        (lines_of(K), {"trajectory": "radial"}, "only Cartesian"),
        (lines_of(spokes()), {}, "every line passes through the centre"),
        ([Readout(K[:, 0], "noise")], {}, "no imaging readouts"),
        (lines_of(K, range(20)) + lines_of(K[:2], range(20, 40)), {}, "number of coils"),
        (lines_of(K), {"encoded": (48, 60_000, 1)}, "over the limit"),
        (lines_of(K), {"encoded": (16_000, 16_000, 1)}, "over the limit"),
    ],
)
def test_what_cannot_be_gridded_is_refused(recorded, readouts, protocol, cause):
    with pytest.raises(RffastError, match=cause):
        read_scan(recorded(readouts, **{"encoded": MATRIX} | protocol))


@pytest.mark.parametrize("option", [{"axes": "y,x"}, {"domain": "image"}])
def test_options_for_bare_arrays_are_refused(recorded, option):
    with pytest.raises(RffastError, match=f"leave out --{next(iter(option))}"):
        read_scan(recorded(lines_of(K), MATRIX), **option)


def test_noise_scans_lose_the_receivers_roll_off_as_the_readouts_do(recorded):
    gain = np.clip(4 - 8 * np.abs(np.linspace(-0.5, 0.5, 96)), 0, 1)
    scans = [Readout(own, "noise") for own in to_kspace(noise((40, 4, 96)) * gain, (-1,))]
    dwell = 1e6 / 130 / 96  # That of Siemens' noise scans.
    path = recorded(
        scans + lines_of(oversampled(K)), (96, 40, 1), oversampling=(2, 1, 1), dwell=dwell
    )
    assert np.std(read_scan(path).noise) == pytest.approx(1, abs=0.02)
