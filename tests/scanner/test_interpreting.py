import numpy as np
import pypulseq as pp
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mri_rffast import RffastError
from mri_rffast.scanner.interpreting import grid_size
from mri_rffast.scanner.loading import load_encoding, load_mask
from mri_rffast.scanner.pulseq import open_sequence
from mri_rffast.scanner.trajectory import trace
from tests.scanner.simulator import foreign, positions

FULL = range(-16, 16)
GRAPPA = sorted({*range(-16, 16, 2), *range(-3, 3)})


@pytest.fixture
def path(tmp_path):
    return tmp_path / "theirs.seq"


def by_hand(path, *lobes_by_shot):
    sequence = pp.Sequence()
    for prewinders, lobes in lobes_by_shot:
        sequence.add_block(pp.make_block_pulse(0.2, duration=2e-4, use="excitation"))
        sequence.add_block(pp.make_delay(1e-3), *prewinders)
        sequence.add_block(pp.make_adc(32, duration=1.6e-3, delay=2e-4), *lobes)
    sequence.write(str(path), check_timing=False)
    return sequence


def flat(axis, amplitude=1e5, ramp=2e-4):
    return pp.make_trapezoid(axis, amplitude=amplitude, rise_time=ramp, flat_time=1.6e-3)


@pytest.mark.parametrize("older", [False, True])
@pytest.mark.parametrize("options", [{}, {"refocus": True, "echoes": 3}, {"axes": "zxy"}])
def test_positions_agree_with_pypulseq(path, options, older):
    k = foreign(path, [(-3, 1), (0, 0), (2, -5)], older=older, **options)
    found = trace(open_sequence(path.read_text()))
    assert found.first == pytest.approx(k[:, 0], abs=5e-3)
    assert found.last == pytest.approx(k[:, -1], abs=5e-3)


def test_shaped_gradients_agree_with_pypulseq(path):
    hump = pp.make_arbitrary_grad("y", 1e5 * np.sin(np.linspace(0, np.pi, 60)), first=0, last=0)
    corners = {"amplitudes": np.array([0, 1e5, 2e5, 0]), "times": np.array([0, 2, 18, 20]) * 1e-4}
    k = positions(by_hand(path, ([hump], [pp.make_extended_trapezoid("x", **corners)])), 32)
    found = trace(open_sequence(path.read_text()))
    assert np.r_[found.first, found.last] == pytest.approx(k[0, [0, -1]], abs=1e-3)
    assert found.bend[0] == pytest.approx(np.abs(k[0] - np.linspace(*k[0, [0, -1]], 32)).max())


@pytest.mark.slow
@pytest.mark.parametrize("definitions", [None, {}, {"FOV": [200, 200, 5]}, {"FOV": "unknown"}])
@pytest.mark.parametrize("encodes", [FULL, GRAPPA, GRAPPA[::-1], range(-7, 16)])
def test_a_sequence_without_labels_gives_its_mask(path, encodes, definitions):
    foreign(path, encodes, definitions=definitions)
    mask = load_mask(path)
    assert (mask.shape, mask.lines) == ((32, 32), True)
    assert (np.flatnonzero(mask.array[:, 0]) - 16).tolist() == sorted(encodes)


def test_every_second_line_is_told_from_half_the_field_of_view(path):
    foreign(path, range(-16, 16, 2))
    assert load_mask(path).array[:, 0].tolist() == [True, False] * 16


def test_a_stated_matrix_is_kept(path):
    foreign(path, range(-4, 4), definitions={"FOV": [0.2, 0.2, 0.005], "Nx": 32, "Ny": 24})
    assert load_mask(path).shape == (24, 32)


@given(st.sets(st.integers(-40, 40), min_size=1), st.integers(0, 100), st.floats(0, 100))
def test_no_two_offsets_share_an_index(offsets, stated, likely):
    offsets = np.array(sorted(offsets))
    size = grid_size(offsets, stated, likely)
    assert len(set(offsets % size)) == len(offsets)
    assert np.abs(offsets).max() <= size / 2


@pytest.mark.parametrize(("last", "n_notes"), [(0.02, 0), (0.03, 1)])
def test_unevenly_spaced_slices_are_noted(path, last, n_notes):
    foreign(path, [-1, 0], offsets=(0, last, 0.01))
    encoding = load_encoding(path)
    assert encoding.counters["slice"].tolist() == [0, 2, 1] * 2
    assert sum("unevenly" in note for note in encoding.notes) == n_notes


def test_labels_sort_noise_navigators_and_repetitions(path):
    marks = [{"NOISE": 1}, {"NOISE": 0, "NAV": 1}, {"NAV": 0}, {}, {"REP": 1}, {}, {}]
    foreign(path, [0, 0, -1, 0, -1, 0, 1], labels=marks)
    encoding = load_encoding(path)
    assert np.flatnonzero(encoding.is_noise).tolist() == [0]
    assert np.flatnonzero(~encoding.is_imaging).tolist() == [0, 1]
    assert encoding.counters["time"].tolist() == [0, 0, 1, 1, 1]


def test_integrated_reference_lines_are_part_of_the_image(path):
    marks = [{"REF": int(-3 <= y < 3), "IMA": int(y in (-2, 0, 2))} for y in GRAPPA]
    foreign(path, GRAPPA, labels=marks)
    assert load_encoding(path).reference is None
    assert (np.flatnonzero(load_mask(path).array[:, 0]) - 16).tolist() == GRAPPA


@pytest.mark.parametrize("name", ["OFF", "LATER"])
def test_labels_that_pypulseq_lacks_are_read(path, name):
    foreign(path, [-2, -1, 0, 1, 0], labels=[{"PMC": 1}, {"PMC": 0}, {}, {}, {"PMC": 1}])
    path.write_text(path.read_text().replace("PMC", name).replace("revision 0", "revision 1"))
    assert trace(open_sequence(path.read_text())).label(name).tolist() == [1, 0, 0, 0, 1]
    assert load_encoding(path).is_imaging.tolist() == [True] * 4 + [name != "OFF"]


@pytest.mark.parametrize("step", [1, -1])
def test_set_comes_before_inc_in_a_block(path, step):
    changes = [pp.make_label("REP", "INC", 1), pp.make_label("REP", "SET", 5)]
    by_hand(path, (changes[::step], [flat("x")]))
    assert trace(open_sequence(path.read_text())).label("REP").tolist() == [6]


@pytest.mark.parametrize(
    ("shots", "cause"),
    [
        ([([], [flat("x")]), ([], [flat("x", 7e4), flat("y", 7e4)])], "one gradient axis"),
        ([([], [flat("x"), flat("y", ramp=1e-3)])], "curve"),
        ([([], [flat("x", ramp=8e-4)])], "ramps"),
        ([([], [flat("x")])] * 2, "no phase encoding"),
        ([([], [])], "no readout has a gradient"),
        ([([], [flat("x")]), ([], [flat("x", 5e4)])], "differ in length"),
        (
            [([pp.make_trapezoid("y", area=area)], [flat("x")]) for area in (1, 10, 24, 47, 61)],
            "not evenly spaced",
        ),
    ],
)
def test_what_is_not_cartesian_is_refused(path, shots, cause):
    by_hand(path, *shots)
    with pytest.raises(RffastError, match=f"^{path}: .*{cause}"):
        load_mask(path)


@pytest.mark.parametrize("older", [False, True])
def test_a_truncated_sequence_is_refused(path, older):
    foreign(path, GRAPPA, older=older)
    text = path.read_text()
    for end in np.geomspace(1, text.index("[SIGNATURE]") - 50, 40).astype(int):
        path.write_text(text[:end])
        with pytest.raises(RffastError, match=r"^.*truncated.*$"):
            load_mask(path)


def test_windows_line_ends_a_mark_and_another_name(path):
    foreign(path, GRAPPA)
    renamed = path.with_name("external")
    renamed.write_bytes(("# Müller\n" + path.read_text()).replace("\n", "\r\n").encode("utf-8-sig"))
    assert load_mask(renamed) == load_mask(path)


def echo_train(path, angles, n_unread, is_older):
    """A fast spin echo of 16 lines, whose first `n_unread` echoes are not read."""
    sequence, n_read = pp.Sequence(), len(angles) - n_unread
    read = pp.make_trapezoid("x", flat_area=80, flat_time=1.6e-3)
    adc = pp.make_adc(16, duration=read.flat_time, delay=read.rise_time)

    def lobe(axis, area):
        return pp.make_trapezoid(axis, area=area or 1e-6, duration=1e-3)

    for shot in range(16 // n_read):
        sequence.add_block(pp.make_block_pulse(np.pi / 2, duration=1e-3, use="excitation"))
        sequence.add_block(lobe("x", read.area / 2))
        for echo, angle in enumerate(angles, -n_unread):
            ky = 5 * (echo * 16 // n_read + shot - 8)
            pulse = pp.make_block_pulse(np.radians(angle), duration=1e-3, use="refocusing")
            sequence.add_block(pulse)
            sequence.add_block(lobe("y", ky), lobe("z", 300))
            sequence.add_block(read, *[adc][: echo >= 0])
            sequence.add_block(lobe("y", -ky), lobe("z", -300))
        sequence.add_block(lobe("x", 500))
    sequence.definitions["FOV"] = [0.2, 0.2, 0.005]
    sequence.write(str(path), check_timing=False, v141_compat=is_older)
    return trace(open_sequence(path.read_text()))


@pytest.mark.parametrize(
    ("angles", "n_unread"), [((150, 80, 60, 70), 0), ((60,) * 4, 0), ((85, 50, 40, 40, 50, 60), 2)]
)
def test_low_angle_refocusing_is_recognised_where_the_file_does_not_say(path, angles, n_unread):
    stated, found = (echo_train(path, angles, n_unread, older) for older in (False, True))
    assert found.first == pytest.approx(stated.first, abs=0.01)
    assert np.array_equal(found.excitation, stated.excitation)
    assert load_mask(path).array.all()
