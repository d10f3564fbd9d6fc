"""Random views of measured scans under every common kind of mask, as in the benchmark."""

import numpy as np
import pytest
from benchmark_trials import MASKS, draw_trial, run_trial, share_close
from comparison.scans import ALL, cropped, load

from mri_rffast.recon.solvers import thresholding

N_TRIALS, SEED = 30, 0
# Scans of this side at most keep the trials quick.
SIDE = 128


@pytest.fixture(scope="module")
def measured(scans):
    """All but the Siemens files, which are slow to read."""
    return {name: cropped(load(name), SIDE) for name in ALL if "siemens" not in ALL[name]}


def test_a_seed_and_a_number_fix_a_trial_and_every_kind_of_mask_is_drawn(measured):
    measured = {"brain": measured["MPRAGE brain"]}
    trials = [draw_trial(measured, SEED, number) for number in range(50)]
    assert {trial.kind for trial in trials} == set(MASKS)
    assert all(0.05 < trial.mask.mean() < 0.7 for trial in trials)
    again, other = (draw_trial(measured, seed, 7) for seed in (SEED, SEED + 1))
    assert np.array_equal(again.kspace * again.mask, trials[7].kspace * trials[7].mask)
    assert not np.array_equal(other.mask, again.mask)


def test_results_and_their_predicted_errors_can_be_believed(measured):
    outcomes = [run_trial(draw_trial(measured, SEED, n), workers=1) for n in range(N_TRIALS)]
    assert [(one, one.faults) for one in outcomes if one.faults] == []
    assert share_close(outcomes) >= 0.75


@pytest.mark.parametrize("number", range(8))
def test_ten_times_the_steps_cost_nothing_with_coils(measured, number, monkeypatch):
    with_coils = {name: cropped(one, 96) for name, one in measured.items() if one.shape[1] > 1}
    trial = draw_trial(with_coils, SEED, number)
    stopped = run_trial(trial, workers=1).error
    monkeypatch.setattr(thresholding, "FULL", thresholding.Effort(rounds=(130,)))
    assert 20 * np.log10(run_trial(trial, workers=1).error / stopped) < 0.2
