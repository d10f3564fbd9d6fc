import numpy as np
import pytest

from mri_rffast.fourier import frequencies
from mri_rffast.io.scan import Scan
from mri_rffast.kspace import is_partial_fourier
from mri_rffast.sampling.design import design_mask
from mri_rffast.workflow.coverage import survey

SHAPE = (64, 80)
KY, KX = np.broadcast_arrays(*frequencies(SHAPE))
# name: samples, whether they have gaps, whether they are partial Fourier
PATTERNS = {
    "full": (KY < 99, False, False),
    "zero-padded": ((abs(KY) < 20) & (abs(KX) < 30), False, False),
    "elliptical": (np.hypot(KY / 32, KX / 40) <= 1, False, False),
    "partial Fourier": (KY > -16, False, True),
    "asymmetric echo": (KX > -20, False, True),
    "every other line": (KY % 2 == 0, True, False),
    "every other column": (KX % 2 == 0, True, False),
    "one line short": (KY != 9, True, False),
    "chequered": ((KX + KY) % 2 == 0, True, False),
    "graded": (design_mask(SHAPE, 4).array, True, False),
    "barely graded": (design_mask(SHAPE, 1.1).array, True, False),
}


def kspace_scan(values):
    return Scan(values[None].astype(complex), ("slice", "y", "x"), "kspace")


@pytest.mark.parametrize("name", PATTERNS)
def test_patterns_are_told_apart(name):
    samples, has_gaps, is_partial = PATTERNS[name]
    coverage = survey(kspace_scan(samples))
    assert (coverage.has_gaps, is_partial_fourier(coverage.union)) == (has_gaps, is_partial)
    np.testing.assert_array_equal(coverage.union, samples)


@pytest.mark.parametrize("name", ["full", "zero-padded", "elliptical", "every other line"])
def test_a_sample_that_is_zero_by_chance_was_measured(name):
    samples = PATTERNS[name][0]
    values = samples.copy()
    values[[20, 24, 40], [30, 51, 33]] = False
    np.testing.assert_array_equal(survey(kspace_scan(values)).samples((0,)), samples)


@pytest.mark.parametrize("acceleration", [1.02, 1.05])
def test_many_zeros_in_floating_point_data_are_no_chance(acceleration):
    samples = design_mask(SHAPE, acceleration).array
    scan = kspace_scan(samples * np.random.default_rng(0).normal(size=SHAPE))
    assert survey(scan).has_gaps
    np.testing.assert_array_equal(survey(scan).samples((0,)), samples)


def test_quiet_whole_number_data_has_many_zeros_by_chance():
    real, imaginary = np.random.default_rng(0).normal(0, 1.5, (2, *SHAPE)).round()
    values = 3.7e-6 * (real + 1j * imaginary)
    assert np.mean(values == 0) > 0.05
    coverage = survey(kspace_scan(values))
    assert coverage.union.all()
    assert not coverage.has_gaps
