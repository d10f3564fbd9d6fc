"""The notebooks, run in quick mode in a real kernel."""

import ast
import pickle
import re
from types import SimpleNamespace

import make_figures
import nbformat
import numpy as np
import pytest
from make_figures import NOTEBOOKS, decoded, execute, load_notebook

import mri_rffast as rf
from tests.offline import STAY_OFFLINE

FALLBACK = "The packaged head scan, not the paper's brain"


def outputs_of(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", ())]


def printed_by(notebook):
    return "".join(output.get("text", "") for output in outputs_of(notebook))


def check_outputs(notebook, has_figures=True):
    outputs = outputs_of(notebook)
    assert not [out for out in outputs if out.get("name") == "stderr" or "traceback" in out]
    figures = [out.data["image/png"] for out in outputs if "image/png" in out.get("data", ())]
    assert bool(figures) == has_figures
    for png in figures:
        assert np.asarray(decoded(png).convert("L")).std() > 10


@pytest.fixture
def run(tmp_path):
    """Runs a notebook offline. Returns the variables that `names` lists, and what it printed."""

    def run(notebook, names, data=tmp_path / "none", last_cell=None, **parameters):
        notebook = load_notebook(notebook, **parameters)
        if last_cell:
            (last,) = (i for i, cell in enumerate(notebook.cells) if last_cell in cell.source)
            del notebook.cells[last + 1 :]
        places = {"MRI_RFFAST_DATA": str(data), "XDG_CACHE_HOME": str(tmp_path / "cache")}
        # Matplotlib comes first, to find its fonts in the usual cache.
        before = f"import matplotlib.pyplot, os, pickle; os.environ.update({places}){STAY_OFFLINE}"
        wanted = f"{{name: globals()[name] for name in {names.split()}}}"
        after = f"with open('variables', 'wb') as file: pickle.dump({wanted}, file)"
        first, last = map(nbformat.v4.new_code_cell, (before, after))
        notebook.cells = [first, *notebook.cells, last]
        execute(notebook, tmp_path)

        del notebook.cells[0]
        check_outputs(notebook, has_figures=not last_cell)
        variables = pickle.loads((tmp_path / "variables").read_bytes())
        return SimpleNamespace(**variables, text=printed_by(notebook))

    return run


@pytest.mark.parametrize("name", NOTEBOOKS)
def test_a_notebook_is_stored_as_one_small_clean_run(name):
    """`scripts/make_figures.py` stores it so."""
    notebook = nbformat.read(NOTEBOOKS[name], as_version=4)
    nbformat.validate(notebook)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1))
    check_outputs(notebook)
    assert not re.search(r"(?<![\w/.])[/~][\w.-]*/\w", printed_by(notebook)), "a path"
    assert NOTEBOOKS[name].stat().st_size < 800_000


def test_the_stored_outputs_show_no_scan_that_may_not_be_passed_on():
    brain, start = (nbformat.read(NOTEBOOKS[name], 4) for name in ("4_brain", "1_quick_start"))
    assert f"Using: {FALLBACK}\n" in printed_by(brain)
    assert start.cells[1].source.startswith("SCAN = None")


@pytest.mark.parametrize("name", NOTEBOOKS)
def test_a_notebook_uses_only_public_names(name):
    code = "\n".join(cell.source for cell in load_notebook(name).cells if cell.cell_type == "code")
    assert code.count("mri_rffast") == code.count("import mri_rffast as rf\n") == 1
    attributes = [node for node in ast.walk(ast.parse(code)) if isinstance(node, ast.Attribute)]
    assert not [node.attr for node in attributes if node.attr.startswith("_")]
    assert {node.attr for node in attributes if ast.unparse(node.value) == "rf"} <= set(rf.__all__)


@pytest.mark.slow
def test_quick_start(run, tmp_path):
    got = run("1_quick_start", "mask result scores fair")
    score = got.scores["Reconstructed"]
    assert got.mask.acceleration == 4
    assert score.psnr > got.scores["Zero-filled"].psnr + 10
    assert got.result.estimated_error == pytest.approx(score.error, rel=0.3)
    assert got.fair.zero_filled.psnr + 2 < got.fair.scores.psnr < score.psnr

    written, head = rf.read_scan(tmp_path / "output/reconstructed.nii.gz"), rf.head_scan()
    assert rf.score(written.data, head.data).psnr == pytest.approx(score.psnr, abs=0.5)
    assert np.allclose(written.affine, head.affine)
    assert rf.load_mask(tmp_path / "output/mask.json") == got.mask


@pytest.mark.slow
def test_quick_start_takes_a_scan_of_ones_own(run, tmp_path):
    phantom = rf.shepp_logan((64, 80))
    coils = np.array([0.6, 0.8j])[:, None, None] * phantom
    np.save(tmp_path / "own.npy", rf.to_kspace(coils))
    run("1_quick_start", "", SCAN="own.npy", ACCELERATION=2)
    written = rf.read_scan(tmp_path / "output/reconstructed.nii.gz")
    assert rf.score(written.data[0], phantom).psnr > 40


@pytest.mark.slow
def test_peeling(run):
    got = run("2_peeling", "kinds peels truth index by_hand estimates spread expected")
    # The three bins that the paper describes, and its order of peels.
    assert [got.kinds[0, j] for j in range(3)] == ["zero-ton", "multi-ton", "singleton"]
    assert got.peels["index"].tolist() == [10, 1, 3, 5, 15]
    assert np.allclose(got.peels["value"], got.truth[got.peels["index"]])

    assert got.by_hand == pytest.approx(got.estimates[0], abs=1)
    assert abs(got.estimates[-1] - got.index) < 49 / 2
    assert got.spread == pytest.approx(got.expected, rel=0.25)


@pytest.mark.slow
def test_scaling(run):
    got = run("3_scaling", "lengths n_samples success times cliffs STATED_SAMPLES")
    paper, default = (np.array(got.n_samples[name]) for name in ("Paper's design", "Our default"))
    assert got.lengths[[0, -1]].tolist() == [124_950, 1_499_400]
    assert got.STATED_SAMPLES.tolist() == [4050, 5400]
    assert paper[[0, -1]] == pytest.approx(got.STATED_SAMPLES, rel=0.03)
    assert (default < paper / 3).all()
    for name, rates in got.success.items():
        assert np.mean(rates) >= 0.98
        assert len(got.times[name]) == len(got.lengths)
    short, long = (np.argmax(np.array(rates) > 0.9) for rates in got.cliffs.values())
    assert long - short in (3, 4)


@pytest.mark.parametrize("source", ["The paper's brain", FALLBACK], ids=["paper", "packaged"])
@pytest.mark.slow
def test_brain(run, request, source):
    where = {} if source == FALLBACK else {"data": request.getfixturevalue("scans")}
    got = run(
        "4_brain", "mask stages_only differential_error scores results exact phantom", **where
    )
    assert f"Using: {source}\n" in got.text
    assert ("fetch https://" in got.text) == (source == FALLBACK)

    assert got.mask.shape == (504, 504)
    assert round(100 * got.stages_only.array.mean(), 2) == 56.71
    assert 100 * got.mask.array.mean() == pytest.approx(60.18, abs=0.05)
    # Zero-filling would miss by the root of the 43% that is not sampled: 0.66.
    assert got.differential_error < (0.45 if source == FALLBACK else 0.25)
    zero_filled, peeled, refined = (score.psnr for score in got.scores.values())
    assert zero_filled + 5 < peeled < refined - 5
    for name, result in got.results.items():
        # Without noise, refinement goes on gaining after the held-out samples have judged it.
        most = 2.2 if (name, source) == ("Refined", FALLBACK) else 1.4
        assert 0.6 < result.estimated_error / got.scores[name].error < most
    assert np.allclose(got.exact.image, got.phantom, atol=1e-9)


@pytest.mark.slow
def test_pictures_to_commit_never_show_the_papers_brain(run, scans):
    got = run("4_brain", "source", scans, last_cell="Using:", **make_figures.PACKAGED_ONLY)
    assert got.source == FALLBACK


@pytest.mark.slow
def test_mask_design(run, tmp_path):
    got = run("5_mask_design", "masks spreads errors rivals psnrs chosen")
    assert {mask.acceleration for mask in got.masks.values()} == {4}
    n_peaks = [np.isclose(spread, 1).sum() for spread in got.spreads.values()]
    assert n_peaks == [4, 1, 1, 1]

    lines, points = (runs.mean(axis=1).T for runs in got.errors.values())
    for true, predicted, zero_filled in lines, points:
        assert (np.diff(true) > 0).all()
        assert (true < zero_filled).all()
        assert predicted == pytest.approx(true, rel=0.3)
    assert (points[0] < lines[0]).all()
    assert len({mask.n_samples for mask in got.rivals.values()}) == 1
    regular, one_coil, for_coils, fitted = got.psnrs.values()
    assert min(for_coils, fitted) > max(regular, one_coil)
    for name in "lines.csv", "scan.seq":
        assert rf.load_mask(tmp_path / "output" / name) == got.chosen


@pytest.mark.slow
def test_noise(run):
    got = run("6_noise", "scores level_ratios")
    zero_filled, peeled, refined, denoised, total_variation = got.scores.values()
    assert peeled[-1] > zero_filled[-1] + 15
    assert (peeled < refined).all()
    assert (refined < total_variation).all()
    assert (total_variation < denoised).all()
    assert got.level_ratios == pytest.approx(1, abs=0.15)


@pytest.mark.slow
def test_series(run):
    got = run("7_series", "errors joint curves FLASH")
    assert got.errors["Joint"] < 0.6 * got.errors["Frame by frame"]
    assert got.joint.estimated_error == pytest.approx(got.errors["Joint"], rel=0.15)
    for truth, _, joint in (lines.values() for lines in got.curves.values()):
        assert joint.argmax() == truth.argmax()
        assert np.ptp(joint) == pytest.approx(np.ptp(truth), rel=0.15)
    assert got.curves["The spot"]["Joint"].argmax() == got.FLASH


@pytest.mark.slow
def test_own_prior(run):
    got = run("8_own_prior", "results scores spot head")
    built_in, general, earlier, wrong = (score.psnr for score in got.scores.values())
    assert earlier > built_in + 1
    assert min(general, wrong) > built_in - 0.05
    assert got.text.count("the prior's share") == 3
    for name, result in got.results.items():
        assert result.estimated_error == pytest.approx(got.scores[name].error, rel=0.3)
    change = abs(got.results["Earlier scan"].image) - got.head
    assert change[got.spot].mean() == pytest.approx(0.15, rel=0.25)
