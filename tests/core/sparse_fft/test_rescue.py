"""The checks on a greedy fit, against refitting from scratch."""

import numpy as np
import pytest

from mri_rffast.core.sparse_fft.rescue import cheapest_swap, needed, sure_picks
from tests.core.signals import gaussian


@pytest.fixture
def atoms():
    return np.exp(2j * np.pi * np.random.default_rng(0).random((12, 7)))


def test_cheapest_swap_is_the_best_refit(atoms):
    target = atoms[:, :3] @ [1, 2j, -3] + 0.1 * gaussian(np.random.default_rng(1), 12)

    def misfit(picks):
        return np.linalg.lstsq(atoms[:, picks], target)[1][0]

    swaps = [misfit([*kept, other]) for kept in ((0, 1), (0, 2), (1, 2)) for other in range(3, 7)]
    assert cheapest_swap(atoms, target, [0, 1, 2]) == pytest.approx(min(swaps) - misfit([0, 1, 2]))


def test_needless_picks_are_dropped(atoms):
    assert needed(atoms, atoms[:, [1, 4]] @ [1, 1e-6], [0, 1, 2, 4], 1e-40) == [1, 4]


def test_a_fit_is_refused_if_another_is_as_good_or_k_is_too_small(atoms):
    target = atoms[:, :2] @ [1, 3j]
    assert sorted(sure_picks(atoms, target, 12, 1e-20, k=2)) == [0, 1]
    assert sure_picks(atoms, target, 12, 1e-20, k=1) == []
    between = atoms[:, :2].sum(axis=1)
    atoms[:, 6] = between * np.sqrt(12) / np.linalg.norm(between)
    assert sure_picks(atoms, target, 12, 1e-20, k=2) == []
