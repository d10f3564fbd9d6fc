import warnings

import pytest

import mri_rffast as rf


@pytest.fixture(autouse=True)
def _allow_large_errors():
    """Zero-filling and hard masks are compared on purpose."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the predicted error is large", rf.RffastWarning)
        yield
