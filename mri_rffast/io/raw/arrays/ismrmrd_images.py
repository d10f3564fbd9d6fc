"""ISMRMRD's images, as Gadgetron writes them: `(n, coils, z, y, x)`, with a header for each."""

from dataclasses import replace
from math import prod

import h5py
import numpy as np

from mri_rffast.io.raw.arrays.stored import Stored
from mri_rffast.io.raw.readouts.labels import LABEL
from mri_rffast.io.raw.readouts.slice_geometry import Frames

COUNTERS = {
    **{"set": "set", "phase": "phase", "echo": "contrast"},
    **{"time": "repetition", "slice": "slice"},
}
DIRECTIONS = ("read_dir", "phase_dir", "slice_dir")
FIELDS = {"field_of_view", "position", *DIRECTIONS, *COUNTERS.values()}


def with_image_headers(stored: Stored, file: h5py.File) -> Stored:
    """`stored` with its images sorted and located by their headers, if the file has such."""
    folder, _, name = stored.name.rpartition("/")
    table, images = file.get(f"{folder}/header"), stored.array
    if name != "data" or images.ndim != 5 or not isinstance(table, h5py.Dataset):
        return stored
    if table.shape != images.shape[:1] or not set(table.dtype.names or ()) >= FIELDS:
        return stored
    heads, notes = table[()], stored.notes
    labels = np.zeros(len(heads), LABEL)
    for own, theirs in COUNTERS.items():
        labels[own] = heads[theirs]
    labels["position"] = heads["position"]
    labels["directions"] = np.stack([heads[name] for name in DIRECTIONS], axis=1)
    if not _fill_frames(labels):
        labels = _counted_by_position(labels)
        notes += ("the counters do not tell the images apart, so their positions and order do",)

    frames, (nz, ny, nx) = Frames.of(labels), images.shape[2:]
    fov = np.nan_to_num(heads["field_of_view"][0].astype(float), posinf=0).clip(0)
    shape = (nx, ny, nz if nz > 1 else frames.shape[-1])
    affine, on_geometry = frames.affine(tuple(fov / (nx, ny, nz)), shape, nz > 1)
    images = images[np.argsort(frames.index(labels))].reshape(*frames.shape, *images.shape[1:])
    names = [*frames.sizes, "coil", "z", "y", "x"]
    if frames.sizes["time"] == frames.sizes["echo"] == 1:
        names[1], names[3] = "time", "phase"  # As for readouts, the cardiac phases are the time.
    described = replace(
        stored,
        array=images,
        axes=tuple(names),
        origin=replace(stored.origin, format="ISMRMRD", is_oriented=frames.is_oriented),
        notes=notes + on_geometry,
        affine=affine,
        domain="image",
    )
    return replace(stored, described=described)


def _fill_frames(labels: np.ndarray) -> bool:
    """Whether every combination of the counters has exactly one image."""
    frames = Frames.of(labels)
    return len(np.unique(frames.index(labels))) == len(labels) == prod(frames.shape)


def _counted_by_position(labels: np.ndarray) -> np.ndarray:
    """A slice for each position, and a time for each image there; or else only times."""
    counted = np.zeros(len(labels), LABEL)
    counted["position"], counted["directions"] = labels["position"], labels["directions"]
    _, slices, counts = np.unique(
        labels["position"].round(2), axis=0, return_inverse=True, return_counts=True
    )
    counted["slice"] = 0 if np.ptp(counts) else slices.ravel()
    order = np.argsort(counted["slice"], kind="stable")
    counted["time"][order] = np.arange(len(labels)) % np.sum(counted["slice"] == 0)
    return counted
