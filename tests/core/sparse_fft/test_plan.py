import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from mri_rffast import RffastError, plan_sparse_fft
from tests.core.signals import BASE, draw, recovers


@pytest.mark.parametrize("method", ["ladder", "random", "clustered"])
def test_positions_follow_from_the_stages_and_the_seed(method):
    plan, same, other = (plan_sparse_fft(BASE, 40, seed=seed, method=method) for seed in (1, 1, 2))
    reads = {
        (shift + j * BASE // size) % BASE
        for size, shifts in zip(plan.bins, plan.shifts, strict=True)
        for shift in shifts
        for j in range(size)
    }
    assert plan.positions.tolist() == sorted(reads) == same.positions.tolist()
    assert plan.shifts != other.shifts
    assert f"{len(reads)} samples" in repr(plan)


def test_numpy_numbers_and_whole_floats_are_accepted():
    plan = plan_sparse_fft(
        1e12, np.int32(40), np.float32(5), np.uint8(0), bins=np.array([512, 625])
    )
    assert plan.shifts == plan_sparse_fft(10**12, 40).shifts


def test_a_plan_can_be_pickled_and_shared_by_threads():
    plan, rng = pickle.loads(pickle.dumps(plan_sparse_fft(BASE, 40))), np.random.default_rng(0)
    supports, _, signals = zip(*(draw(plan, rng) for _ in range(20)), strict=True)
    with ThreadPoolExecutor(4) as pool:
        assert all(map(recovers, pool.map(plan.decode, signals), supports))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"n": 0}, "n must be"),
        ({"n": 10.5}, "n must be"),
        ({"n": 10**15}, "n must be"),
        ({"k": 0}, "k must be"),
        ({"k": BASE + 1}, "k must be"),
        ({"k": True}, "k must be"),
        ({"snr_db": np.nan}, "snr_db must be"),
        ({"snr_db": "5"}, "snr_db must be"),
        ({"seed": -1}, "seed must be"),
        ({"gamma": -1}, "gamma must be"),
        ({"method": "fast"}, "method must be"),
        ({"method": "ffast"}, "snr_db=None"),
        ({"clusters": (9, 3)}, 'goes with method="clustered"'),
        ({"method": "clustered", "clusters": (9, 1)}, "at least 2"),
        ({"method": "clustered", "clusters": 9}, "list of whole numbers"),
        ({"shifts": np.ones((9, 9))}, "shifts must be"),
        ({"method": "random", "shifts": [0, BASE]}, "each of shifts"),
        ({"method": "random", "n": 10**12}, "too long"),
        ({"bins": (49, 50, 52)}, "52 bins does not divide"),
        ({"bins": ()}, "list of whole numbers"),
        ({"bins": "sparse"}, "very-sparse or less-sparse"),
        ({"bins": "very-sparse", "n": 10**6}, "no three coprime factors"),
        ({"bins": [10**11], "n": 10**12}, "would read"),
    ],
)
def test_bad_arguments_get_one_line(arguments, cause):
    with pytest.raises(RffastError, match=cause) as caught:
        plan_sparse_fft(**{"n": BASE, "k": 40, **arguments})
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda plan: plan.decode(np.cos, noise=-1), "noise must be"),
        (lambda plan: plan.decode(np.cos, constellation=[]), "constellation must be"),
        (lambda plan: plan.decode(np.cos, constellation="QPSK"), "constellation must be"),
        (lambda plan: plan.observe(np.ones((2, len(plan.positions)))), "one signal"),
        (lambda plan: plan.refine([1, 2]), "not shape"),
        (lambda plan: plan.refine([1, 2], stage=9), "stage must be"),
        (lambda plan: plan.coherence(), "compares them all"),
    ],
)
def test_bad_calls_get_one_line(call, cause):
    with pytest.raises(RffastError, match=cause):
        call(plan_sparse_fft(10**12, 40))
