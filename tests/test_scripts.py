"""Every script runs to its end with `--quick`. What it measures is not judged here."""

import os
import re
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest
from PIL import Image

pytestmark = pytest.mark.slow

SCRIPTS = Path(__file__).parents[1] / "scripts"
BENCHMARKS = sorted(path.stem for path in SCRIPTS.glob("benchmark_*.py"))
AGAINST_BART = {
    f"benchmark_{name}" for name in ("quality", "speed", "commands", "noise", "series", "parallel")
}


def run(name, *arguments, cwd, **variables):
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    done = subprocess.run(
        [sys.executable, SCRIPTS / f"{name}.py", "--quick", *arguments],
        cwd=cwd,
        env={**os.environ, "PATH": path, **variables},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("name", BENCHMARKS)
def test_a_benchmark_prints_figures_and_leaves_nothing(name, tmp_path, request, program):
    variables = {}
    if name in AGAINST_BART:
        program("bart")
    if name in AGAINST_BART | {"benchmark_trials", "benchmark_masks"}:
        variables["MRI_RFFAST_DATA"] = str(request.getfixturevalue("scans"))
    if name == "benchmark_batch" and (sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2):
        pytest.skip("needs Linux and two cores")
    printed = run(name, cwd=tmp_path, **variables)
    assert len(re.findall(r"\d\.\d", printed)) >= 3
    assert not re.search(r"\bnan\b", printed)
    assert not any(tmp_path.iterdir())


def test_quick_figures_go_to_their_own_folder(tmp_path):
    """One notebook stands for all, which test_notebooks.py runs."""
    run("make_figures", "demo", "2_peeling", cwd=tmp_path)
    made = {path.name: path for path in (tmp_path / "build/figures").iterdir()}
    assert made.keys() == {"demo.png", "2_peeling.ipynb"}
    with Image.open(made["demo.png"]) as demo:
        assert demo.width > 3 * demo.height
    assert made["demo.png"].stat().st_size < 200_000
