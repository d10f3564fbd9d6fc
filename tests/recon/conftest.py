import warnings

import pytest

import mri_rffast as rf


@pytest.fixture(autouse=True)
def _allow_hard_cases():
    """Zero-filling and hard masks are compared on purpose."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the predicted error is large", rf.RffastWarning)
        warnings.filterwarnings("ignore", "a regular mask|the centre of k", rf.RffastWarning)
        yield
