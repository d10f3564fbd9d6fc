import pytest

from mri_rffast.threads import single_threaded_blas


@pytest.fixture(scope="module", autouse=True)
def _one_blas_thread():
    """These matrices are small, and BLAS's threads only wait for each other on a busy machine."""
    with single_threaded_blas():
        yield
