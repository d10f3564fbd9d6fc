from itertools import count

import numpy as np
import pytest

from mri_rffast.io.reading import read_scan
from tests.io.raw import scanners


@pytest.fixture
def through_npy(tmp_path):
    """Saves an array under a name that hints at nothing, and reads it as a scan."""

    def through(array, **options):
        np.save(tmp_path / "a.npy", array)
        return read_scan(tmp_path / "a.npy", **options)

    return through


@pytest.fixture(params=[scanners.write_ismrmrd, scanners.write_vb, scanners.write_ve])
def recorded(request, tmp_path):
    """Writes readouts in each scanner format in turn, and returns the path."""
    numbers = count()

    def record(readouts, encoded, **protocol):
        path = tmp_path / f"scan{next(numbers)}"
        return request.param(path, readouts, scanners.Protocol(encoded, **protocol))

    return record
