import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from mri_rffast import design_mask
from mri_rffast.sampling.orders import ORDERS, jumps, ordered_shots, visited


@given(arrays(bool, array_shapes(min_dims=2, max_dims=2)).filter(np.any), st.sampled_from(ORDERS))
def test_every_order_visits_each_sample_once(array, order):
    shots = ordered_shots(array, order, lines=False)
    assert len(shots) == array.sum()
    assert np.array_equal(visited(shots, array.shape, lines=False), array)


@pytest.mark.parametrize(
    ("order", "rows"),
    [("linear", [0, 2, 3, 5]), ("centre-out", [3, 2, 5, 0]), ("center-out", [3, 2, 5, 0])],
)
def test_orders_of_lines(order, rows):
    array = np.repeat(np.isin(np.arange(7), rows)[:, None], 4, axis=1)
    assert ordered_shots(array, order, lines=True).tolist() == [[row, 0] for row in rows]


def test_centre_out_never_turns_inwards():
    shots = ordered_shots(design_mask((64, 33), 4).array, "centre-out", lines=False)
    assert shots[0].tolist() == [32, 16]
    assert np.diff(np.hypot(*((shots - (32, 16)) / (64, 33)).T)).min() > -1e-9


@pytest.mark.parametrize("options", [{}, {"elliptical": True, "partial_fourier": 0.75}])
def test_the_smooth_order_makes_small_jumps(options):
    array = design_mask((128, 128), 4, **options).array
    smooth, linear = (jumps(ordered_shots(array, order, False)) for order in ("smooth", "linear"))
    assert smooth.max() < linear.max() / 4
    assert smooth.mean() < linear.mean() / 2
