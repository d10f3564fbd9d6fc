from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from mri_rffast.io.reading import read_scan
from mri_rffast.workflow.examples import head_scan


@pytest.mark.slow
def test_the_demo_writes_a_figure_and_a_scan(cli):
    run = cli("demo", "-o", "shown")
    assert run.status == 0
    rows = {line.split()[0]: line.split()[1:] for line in run.out.splitlines() if line}
    zero_filled, _, final = map(float, rows["Head"][::2])
    assert final > zero_filled + 3
    assert rows["Phantom"][-2:] == ["exact", "exact"]
    with Image.open("shown/demo.png") as figure:
        assert 0.3 < np.mean(np.asarray(figure.convert("L")) < 128) < 0.9
    np.testing.assert_array_equal(read_scan("shown/head.nii.gz").data, head_scan().data)


def test_a_file_is_no_folder(cli):
    Path("taken").touch()
    assert "not a folder" in cli("demo", "-o", "taken").refusal
