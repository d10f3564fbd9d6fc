import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from mri_rffast import design_mask, design_masks, load_mask, shepp_logan, to_kspace
from mri_rffast.sampling import mask_files
from mri_rffast.sampling.mask import parts_of
from mri_rffast.sampling.orders import ordered_shots, visited
from mri_rffast.sampling.trains import schedule

ORDERS = ("linear", "centre-out")
POINTS = design_mask((128, 128), 4).array


@given(
    arrays(bool, array_shapes(min_dims=2, max_dims=2, max_side=14)).filter(np.any),
    st.sampled_from(ORDERS),
    st.integers(1, 80),
)
def test_trains_visit_each_sample_once_and_only_the_last_is_short(array, order, length):
    planned = schedule(array, order, False, length)
    assert np.array_equal(visited(planned.shots, array.shape, False), array)
    assert (planned.trains * length + planned.echoes).tolist() == list(range(array.sum()))


@pytest.mark.parametrize(
    ("order", "rows", "centre"),
    [("linear", [0, 2, 4, 6, 1, 3, 5, 7], 2), ("centre-out", [3, 2, 1, 0, 4, 5, 6, 7], 0)],
)
def test_trains_of_lines(order, rows, centre):
    planned = schedule(np.ones((8, 3), bool), order, True, 4)
    assert (planned.shots[:, 0].tolist(), planned.centre_echo) == (rows, centre)


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("length", [32, 100])
def test_decay_does_little_more_harm_than_the_smooth_filter_that_it_must_be(order, length):
    kspace = to_kspace(shepp_logan((128, 128)))

    def harm(shots, echoes):
        values = kspace[tuple(shots.T)]
        centre = echoes[(shots == 64).all(axis=1)]
        return np.linalg.norm(values * np.expm1((centre - echoes) / length))

    planned, plain = schedule(POINTS, order, False, length), ordered_shots(POINTS, order, False)
    turns = np.arange(len(plain))
    found = harm(planned.shots, planned.echoes)
    assert found < 1.05 * harm(plain, turns * length // len(turns))
    assert found < 0.6 * harm(plain, turns % length)


@pytest.mark.parametrize("order", ORDERS)
def test_jumps_within_a_train_are_short(order):
    jumps = schedule(POINTS, order, False, 64).jumps_within_trains()
    dealt_in_turn = ordered_shots(POINTS, order, False).reshape(64, -1, 2)
    assert jumps.mean() < np.linalg.norm(np.diff(dealt_in_turn, axis=0), axis=2).mean() / 4


def test_a_table_of_frames_counts_its_trains_on_and_loads_back(tmp_path):
    masks, path = design_masks((32, 8), 2, 3, lines=True), tmp_path / "trains.txt"
    mask_files.write(path, parts_of(masks), train_length=4)
    assert path.read_text().splitlines()[0].endswith("calibration\tframe\tshot\techo")
    assert np.loadtxt(path, int)[10:13, -3:].tolist() == [[0, 2, 2], [1, 3, 0], [1, 3, 1]]
    assert load_mask(path, frames=True) == masks
