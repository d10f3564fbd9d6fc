import numpy as np
import pytest

from mri_rffast.sampling.point_spread import highest_side_lobe, point_spread


def test_the_full_grid_spreads_nothing():
    spread = point_spread(np.ones((9, 12), bool))
    assert spread[4, 6] == 1
    assert spread.sum() == pytest.approx(1)
    assert highest_side_lobe(np.ones((9, 12), bool)) == 0


def test_every_second_line_is_a_perfect_alias():
    assert highest_side_lobe(np.indices((16, 16))[0] % 2 == 0) == pytest.approx(1)


def test_a_band_has_the_side_lobe_of_a_sinc_not_the_flank_of_its_peak():
    band = np.zeros((1024, 4), bool)
    band[496:528] = True
    assert highest_side_lobe(band) == pytest.approx(0.217, abs=0.002)
