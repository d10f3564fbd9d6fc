"""Regenerate the manual's pictures, and the outputs that are stored in the notebooks.

    python scripts/make_figures.py [--quick] [NAME ...]

Only phantoms and the packaged head are drawn, whatever scans this machine holds. The tutorial's
screenshots need Chromium. The notebook on scaling shows times, so run it on an idle machine.
"""

import argparse
import base64
import os
import re
import subprocess
import tempfile
import warnings
from io import BytesIO
from pathlib import Path

import nbformat
import numpy as np
from manual_examples import run_examples
from matplotlib.figure import Figure
from nbclient import NotebookClient
from PIL import Image

import mri_rffast as rf

ROOT = Path(__file__).resolve().parents[1]
NOTEBOOKS = {path.stem: path for path in sorted(ROOT.glob("notebooks/*.ipynb"))}
PACKAGED_ONLY = {"SCAN": None, "PAPER_BRAIN": False}
# Stored figures are drawn smaller than matplotlib's 100 dots an inch, to keep the files small.
STORED_DPI = 80
# One pixel for each of a panel's samples, or a mask's lattices would show moire.
SIDE, GAP, HEADING = 256, 6, 30
WINDOW = "1280,1180"
DETAIL = np.s_[55:115, 120:180]


def load_notebook(name, **parameters):
    """The notebook, with `parameters` assigned at the end of its cell tagged `parameters`."""
    notebook = nbformat.read(NOTEBOOKS[name], as_version=4)
    (cell,) = (cell for cell in notebook.cells if "parameters" in cell.metadata.get("tags", ()))
    cell.source += "".join(f"\n{key} = {value!r}" for key, value in parameters.items())
    return notebook


def execute(notebook, folder):
    """Run `notebook` in a fresh kernel, with `folder` as its working directory."""
    resources = {"metadata": {"path": str(folder)}}
    client = NotebookClient(notebook, timeout=None, resources=resources)
    with tempfile.TemporaryDirectory() as sockets:
        if os.name == "posix":  # No open port, for which parallel runs could race.
            client.config.KernelManager.update(transport="ipc", ip=f"{sockets}/kernel")
        return client.execute()


def compact(picture):
    """As a PNG of at most 256 colours, which is about a third of the size."""
    if picture.mode != "L":
        picture = picture.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=1)
    picture.save(stream := BytesIO(), "png", optimize=True)
    return stream.getvalue()


def decoded(png):
    return Image.open(BytesIO(base64.b64decode(png)))


def with_outputs(name, quick):
    """The notebook's text, with fresh outputs. Its settings stay as they are written."""
    run = load_notebook(name, FULL=not quick, **PACKAGED_ONLY)
    (settings,) = (cell for cell in run.cells if "parameters" in cell.metadata.get("tags", ()))
    settings.source += f"\n%config InlineBackend.rc = {{'figure.dpi': {STORED_DPI}}}"
    with tempfile.TemporaryDirectory() as folder:
        execute(run, folder)
    notebook = nbformat.read(NOTEBOOKS[name], as_version=4)
    for cell, done in zip(notebook.cells, run.cells, strict=True):
        if cell.cell_type == "code":
            cell.outputs, cell.execution_count = done.outputs, done.execution_count
        for data in (output.get("data", {}) for output in cell.get("outputs", ())):
            if "text/html" in data:  # It holds the same picture.
                data.pop("image/png", None)
            elif "image/png" in data:
                data["image/png"] = base64.b64encode(compact(decoded(data["image/png"]))).decode()
    return nbformat.writes(notebook) + "\n"


def panels(*rows, detail=()):
    """Rows of titled images, with values from 0 to 1. Those named in `detail` get an inset."""
    width, height = len(rows[0]) * (SIDE + GAP) - GAP, len(rows) * (SIDE + HEADING)
    figure = Figure(figsize=(width / 100, height / 100), dpi=100)
    grey = {"cmap": "gray", "vmin": 0, "vmax": 1}
    for i, row in enumerate(rows):
        for j, (title, image) in enumerate(row.items()):
            left, bottom = j * (SIDE + GAP), height - (i + 1) * (SIDE + HEADING)
            ax = figure.add_axes((left / width, bottom / height, SIDE / width, SIDE / height))
            ax.imshow(abs(image), aspect="auto", interpolation="nearest", **grey)
            ax.set_title(title, size=12)
            ax.set_axis_off()
            if title in detail:
                inset = ax.inset_axes((0.55, 0.01, 0.44, 0.44), xticks=[], yticks=[])
                inset.imshow(abs(image[DETAIL]), **grey)
                inset.spines[:].set_color("white")
    figure.savefig(stream := BytesIO(), format="png")
    return Image.open(stream).convert("L")


def fair_head():
    """The head with a smooth phase and 1% of noise, so that no symmetry of k-space helps."""
    head = rf.head_scan().data[0]
    y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in head.shape), indexing="ij")
    noise = np.random.default_rng(0).normal(size=(len(y), 2 * len(x))).view(complex) / np.sqrt(2)
    return head / head.max() * np.exp(1j * (y + 2 * x**2 - x * y)) + 0.01 * noise


def demo_pictures():
    """The README's: a faster scan of the head."""
    head = fair_head()
    mask, kspace = rf.design_mask(head.shape, 6), rf.to_kspace(head)
    row = {
        "Fully sampled": head,
        "Simulated: 1/6 of k-space": 1.0 * mask.array,
        "Zero-filled": rf.to_image(kspace * mask.array),
        "Reconstructed": rf.reconstruct(kspace, mask).image,
    }
    return {"demo": panels(row, detail=("Fully sampled", "Zero-filled", "Reconstructed"))}


def pipeline_pictures():
    """The method page's: each step, under the paper's mask so that peeling has work to do."""
    head = fair_head()
    mask, kspace = rf.paper_mask(head.shape), rf.to_kspace(head)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rf.RffastWarning)  # The early steps are meant to be poor.
        peeled = rf.reconstruct(kspace, mask, "peel")
    refined = rf.reconstruct(kspace, mask, error_map=True)
    zero_filled = rf.to_image(kspace * mask.array)
    level = np.log10(abs(kspace) / abs(kspace).max())
    above = {
        f"Samples: {mask.array.mean():.0%} of k-space": (1 + level / 4).clip(0) * mask.array,
        "Their zero-filled image": zero_filled,
        "1. Difference, x4": 4 * rf.vertical_difference(zero_filled),
        "2. Peel, x4": 4 * peeled.differential,
    }
    below = {
        "3. Invert": peeled.image,
        "4. Refine": refined.image,
        "5. Predict the error, x20": 20 * refined.error_map,
        "True error, x20": 20 * (refined.image - head),
    }
    return {"pipeline": panels(above, below, detail=("Their zero-filled image", *list(below)[:2]))}


def screenshot(page):
    picture = page.with_suffix(".png")
    options = f"--screenshot={picture}", f"--window-size={WINDOW}", "--hide-scrollbars"
    command = ["chromium", "--headless", "--no-sandbox", *options, page.as_uri()]
    subprocess.run(command, check=True, capture_output=True)
    return Image.open(picture).convert("RGB")


def tutorial_pictures():
    """The tutorial's, from the files that its own commands write."""
    with tempfile.TemporaryDirectory() as name:
        folder, peak = Path(name), rf.head_scan().data.max()
        if (done := run_examples(ROOT / "docs/tutorial.md", folder)).returncode:
            raise SystemExit(done.stderr)
        head, fast, noisy, error, clean, *series = (
            rf.read_scan(folder / f"{stem}.nii.gz").data[..., 0, :, :] / peak
            for stem in ("demo/head", "fast", "image", "error", "clean", "series", "alone", "joint")
        )
        report = screenshot(folder / "run.html")
        charts = (folder / "sweep.html").read_text(encoding="utf-8").partition('id="charts"')[2]
        sweep = decoded(re.search(r"base64,([\w+/=]+)", charts)[1])
    mask = rf.design_mask(head.shape, 3, lines=True).array
    fair = {"mask": mask, "add_phase": True, "add_noise": 0.01}
    zero_filled = rf.reconstruct_scan(rf.head_scan(), method="zero-filled", **fair).scan.data[0]
    simulation = {
        "Source": head,
        "A third of the lines": 1.0 * mask,
        "Zero-filled": zero_filled / peak,
        "fast.nii.gz": fast,
    }
    raw = {
        "Source": head,
        "image.nii.gz": noisy,
        "error.nii.gz, x10": 10 * error,
        "clean.nii.gz": clean,
    }
    series = dict(zip(("Source", "alone.nii.gz", "joint.nii.gz"), series, strict=True))
    return {
        "tutorial_simulation": panels(simulation, detail=("Source", "Zero-filled", "fast.nii.gz")),
        "tutorial_report": report,
        "tutorial_sweep": sweep.resize((sweep.width * 2 // 3, sweep.height * 2 // 3)),
        "tutorial_raw": panels(raw, detail=("Source", "image.nii.gz", "clean.nii.gz")),
        "tutorial_series": panels(
            {f"{title}, frame 6": frames[6] for title, frames in series.items()},
            {f"{title}, through time": frames[:, :, 60].T for title, frames in series.items()},
        ),
    }


PICTURES = {"demo": demo_pictures, "pipeline": pipeline_pictures, "tutorial": tutorial_pictures}


def save(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)
    print(f"{path}: {len(content) / 1000:.0f} kB")


def main():
    names = [*PICTURES, *NOTEBOOKS]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"only: {', '.join(names)}")
    parser.add_argument("--quick", action="store_true", help="few trials, into build/figures")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(names):
        parser.error(f"no such name: {', '.join(sorted(unknown))}; choose from {', '.join(names)}")
    images, notebooks = ROOT / "docs/images", ROOT / "notebooks"
    if arguments.quick:
        images = notebooks = Path("build/figures")
    for name in arguments.names or names:
        if name in NOTEBOOKS:
            save(notebooks / f"{name}.ipynb", with_outputs(name, arguments.quick).encode())
        else:
            for figure, picture in PICTURES[name]().items():
                save(images / f"{figure}.png", compact(picture))


if __name__ == "__main__":
    main()
