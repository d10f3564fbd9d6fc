import numpy as np
import pytest

from mri_rffast import RffastError
from mri_rffast.core.front_end import observe
from mri_rffast.core.peeling import pack_geometry
from mri_rffast.core.peeling_loop import locate, place
from mri_rffast.core.stage import Stage, phasor
from tests.core.signals import gaussian

STAGES = [
    Stage((20, 1), (5, 1), 0, ((0, 0), (2, 0), (9, 0))),
    Stage((12, 18), (3, 6), 0, ((0, 0), (1, 4), (2, 5))),
    Stage((16, 16), (8, 2), 3, ((0, 0), (5, 1), (2, 0))),
    Stage((16, 24), (4, 1), 1, ((3, 0), (1, 0))),
]
each_stage = pytest.mark.parametrize("stage", STAGES, ids=Stage.describe)


@each_stage
def test_a_bin_is_the_steered_sum_of_its_members(stage):
    spectrum = gaussian(np.random.default_rng(0), 2, *stage.shape)
    signal = np.fft.ifft2(spectrum, norm="forward")
    bins = observe(stage, signal[:, *stage.positions()])
    row = pack_geometry([stage])[0]
    for index in range(stage.n_bins):
        y, x = np.transpose([locate(row, index, member) for member in range(stage.n_members)])
        np.testing.assert_allclose(bins[index], spectrum[:, y, x] @ stage.steering.T, atol=1e-12)


@each_stage
def test_place_is_the_inverse_of_locate(stage):
    row = pack_geometry([stage])[0]
    for y, x in np.ndindex(stage.shape):
        assert locate(row, *place(row, y, x)) == (y, x)


@each_stage
def test_a_shift_reads_one_whole_coset(stage):
    cosets = stage.coset(*np.indices(stage.shape))
    for shift, y, x in zip(stage.shifts, *stage.positions(), strict=True):
        read = np.zeros(stage.shape, bool)
        read[y, x] = True
        np.testing.assert_array_equal(read, cosets == cosets[shift])


@each_stage
def test_coherence_is_the_largest_correlation(stage):
    gram = np.abs(stage.steering.conj().T @ stage.steering) / len(stage.shifts)
    assert stage.coherence() == pytest.approx((gram - np.eye(stage.n_members)).max())


@pytest.mark.parametrize(
    ("period", "shear", "shifts"),
    [((5, 1), 0, ((0, 0),)), ((0, 1), 0, ((0, 0),)), ((4, 6), 1, ((0, 0),)), ((4, 1), 0, ())],
)
def test_an_impossible_stage_is_refused(period, shear, shifts):
    with pytest.raises(RffastError):
        Stage((12, 12), period, shear, shifts)


def test_phasor_keeps_its_precision_for_large_numerators():
    assert phasor(np.array(4 * 10**17 + 1), 4) == pytest.approx(1j, abs=1e-15)
