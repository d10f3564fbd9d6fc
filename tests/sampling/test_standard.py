import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import KDTree

from mri_rffast import RffastError, standard_mask
from mri_rffast.sampling.darts import throw_darts


@pytest.mark.parametrize("ny", [96, 101])
@pytest.mark.parametrize("step", [1, 2, 3, 6])
def test_regular_lines_are_a_scanners(ny, step):
    ky = np.arange(ny) - ny // 2
    mask = standard_mask((ny, 8), "regular", step)
    assert mask.lines
    assert np.array_equal(mask.array[:, 0], (ky % step == 0) | (abs(ky + 0.5) < 12))


def test_a_fractional_step_alternates_its_gaps():
    rows = np.flatnonzero(standard_mask((100, 4), "regular", 2.5, centre=1).array[:, 0])
    assert (len(rows), set(np.diff(rows))) == (40, {2, 3})


@pytest.mark.parametrize(("acceleration", "squared"), [(2, 2), (3, 2), (4, 4), (5, 5), (8, 8)])
def test_caipirinha_is_the_sheared_lattice_with_the_widest_spacing(acceleration, squared):
    mask = standard_mask((40 * 3, 120), "caipirinha", acceleration, centre=1)
    points = np.argwhere(mask.array)
    assert mask.acceleration == acceleration
    assert KDTree(points).query(points, 2)[0][:, 1].min() ** 2 == pytest.approx(squared)
    assert mask.array.any(axis=0).sum() * mask.array.any(axis=1).sum() > mask.n_samples


@pytest.mark.parametrize(("acceleration", "n_central"), [(4, 26), (8, 13)])
def test_random_lines_have_fastmris_centre(acceleration, n_central):
    masks = [standard_mask((320, 4), "random", acceleration, seed=seed) for seed in (0, 0, 1)]
    assert (masks[0].centre, masks[0].acceleration) == ((n_central, 4), acceleration)
    assert masks[0] == masks[1] != masks[2]


@pytest.mark.slow
def test_a_poisson_disc_thins_out_and_keeps_its_distance():
    mask = standard_mask((128, 128), "poisson", 8)
    points = np.argwhere(mask.array)
    radius, nearest = np.hypot(*(points - 64).T), KDTree(points).query(points, 2)[0][:, 1]
    assert mask.centre == (24, 24)
    assert nearest[radius > 56].min() > 2
    assert nearest[radius > 56].mean() > 1.8 * nearest[(radius > 18) & (radius < 26)].mean()


@pytest.mark.slow
@settings(max_examples=40, deadline=None)
@given(st.tuples(st.integers(1, 80), st.integers(1, 80)), st.floats(1, 40))
def test_a_poisson_disc_has_exactly_its_share(shape, acceleration):
    if budget := round(np.prod(shape) / acceleration):
        assert standard_mask(shape, "poisson", acceleration).n_samples == budget


@pytest.mark.slow
def test_darts_agree_with_numpy():
    rng = np.random.default_rng(0)
    y, x = np.indices((12, 9)) + rng.random((2, 12, 9))
    turns, positions, radii, kept = rng.permutation(108), y + 1j * x, 3 * rng.random((12, 9)), []
    for cell in turns:
        if (abs(positions.flat[kept] - positions.flat[cell]) >= radii.flat[kept]).all():
            kept.append(cell)
    assert turns[throw_darts(turns, positions, radii)].tolist() == kept


@pytest.mark.parametrize(
    ("arguments", "options", "cause"),
    [
        (("radial", 4), {}, "regular, caipirinha"),
        (("regular", 0.5), {}, "1 or more"),
        (("caipirinha", 1e9), {}, "more than the matrix"),
        (("poisson", 16), {"centre": 24}, "largest possible acceleration is 7.11"),
        (("random", 200), {}, "largest possible acceleration is 64"),
    ],
)
def test_bad_input(arguments, options, cause):
    with pytest.raises(RffastError, match=cause):
        standard_mask((64, 64), *arguments, **options)
