"""Regenerate every picture in docs/images: the README's, and those of the notebooks in full mode.

    python scripts/make_figures.py [--quick] [-o FOLDER] [NAME ...]

A notebook's cell with the tag `figure:NAME` gives NAME.png. Only phantoms and the packaged head are
drawn, whatever scans this machine holds. One picture shows times, so run it on an idle machine.
"""

import argparse
import base64
import os
import tempfile
from io import BytesIO
from pathlib import Path

import nbformat
from matplotlib.figure import Figure
from nbclient import NotebookClient
from PIL import Image

import mri_rffast as rf

ROOT = Path(__file__).resolve().parents[1]
NOTEBOOKS = {path.stem: path for path in sorted(ROOT.glob("notebooks/*.ipynb"))}
FIGURE_TAG = "figure:"
PACKAGED_ONLY = {"SCAN": None, "PAPER_BRAIN": False}
DEMO_ACCELERATION = 6
DEMO_DETAIL = slice(55, 115), slice(120, 180)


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


def tagged_figures(notebook):
    """Each figure's name and its cell."""
    for cell in notebook.cells:
        for tag in cell.metadata.get("tags", ()):
            if tag.startswith(FIGURE_TAG):
                yield tag.removeprefix(FIGURE_TAG), cell


def picture_of(cell):
    shown = (output.get("data", {}) for output in cell.outputs)
    (png,) = (data["image/png"] for data in shown if "image/png" in data)
    return Image.open(BytesIO(base64.b64decode(png)))


def notebook_pictures(name, quick):
    notebook = load_notebook(name, FULL=not quick, **PACKAGED_ONLY)
    with tempfile.TemporaryDirectory() as folder:
        execute(notebook, folder)
    return {figure: picture_of(cell) for figure, cell in tagged_figures(notebook)}


def demo_picture():
    """A simulated faster scan of the head, with phase added so that symmetry does not help."""
    scan = rf.head_scan()
    mask = rf.design_mask(scan.data.shape[-2:], DEMO_ACCELERATION)
    side, gap, heading = mask.shape[0], 6, 30
    width, height = 4 * side + 3 * gap, side + heading
    figure = Figure(figsize=(width / 100, height / 100), dpi=100)
    # One pixel for each sample, or the mask's lattices would show moire.
    figure.subplots_adjust(left=0, right=1, bottom=0, top=side / height, wspace=gap / side)
    first, second, *others = figure.subplots(1, 4)
    second.imshow(mask.array, cmap="gray")
    second.set_title(f"Simulated: 1/{DEMO_ACCELERATION} of k-space", size=13)
    second.set_axis_off()
    panels = {"Fully sampled": scan.data[0]}
    for title, method in ("Zero-filled", "zero-filled"), ("Reconstructed", "auto"):
        result = rf.reconstruct_scan(scan, mask=mask, method=method, add_phase=True)
        panels[title] = abs(result.scan.data[0])
    grey = {"cmap": "gray", "vmin": 0, "vmax": scan.data.max()}
    for ax, (title, image) in zip([first, *others], panels.items(), strict=True):
        ax.imshow(image, **grey)
        ax.set_title(title, size=13)
        ax.set_axis_off()
        inset = ax.inset_axes((0.55, 0.01, 0.44, 0.44), xticks=[], yticks=[])
        inset.imshow(image[DEMO_DETAIL], **grey)
        inset.spines[:].set_color("white")
    stream = BytesIO()
    figure.savefig(stream, format="png")
    return Image.open(stream).convert("L")


def save(picture, path):
    """With at most 256 colours, which makes the file about a third of the size."""
    if picture.mode != "L":
        picture = picture.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=1)
    picture.save(path, optimize=True)
    print(f"{path}: {picture.width}x{picture.height}, {path.stat().st_size / 1000:.0f} kB")


def main():
    names = ["demo", *NOTEBOOKS]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"only: {', '.join(names)}")
    parser.add_argument("--quick", action="store_true", help="few trials, into build/figures")
    parser.add_argument("-o", "--output", type=Path, metavar="FOLDER", help="write here instead")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(names):
        parser.error(f"no such name: {', '.join(sorted(unknown))}; choose from {', '.join(names)}")
    folder = arguments.output or (
        Path("build/figures") if arguments.quick else ROOT / "docs/images"
    )
    folder.mkdir(parents=True, exist_ok=True)
    for name in arguments.names or names:
        pictures = (
            {name: demo_picture()} if name == "demo" else notebook_pictures(name, arguments.quick)
        )
        for figure, picture in pictures.items():
            save(picture, folder / f"{figure}.png")


if __name__ == "__main__":
    main()
