"""ISMRMRD: an XML header, and an HDF5 table with a header and samples per readout.

The XML is read leniently: headers from converters and from fastMRI often fail the schema.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import h5py
import numpy as np

from mri_rffast.containers.hdf5 import dataset_opener, stored_rows
from mri_rffast.containers.variables import one_line, truncated
from mri_rffast.errors import RffastError
from mri_rffast.io.limits import MAX_READOUTS
from mri_rffast.io.raw.readouts.labels import LABEL, Acquisition, Extent, Kind
from mri_rffast.io.raw.readouts.stored_trajectory import follow_trajectory
from mri_rffast.io.scan import Origin

NOT_CARTESIAN = ("radial", "goldenangle", "spiral")
LIMITS = {"x": "none", "y": "kspace_encoding_step_1", "z": "kspace_encoding_step_2"}
COUNTERS = {
    **{"line": "kspace_encode_step_1", "partition": "kspace_encode_step_2", "echo": "contrast"},
    **{"average": "average", "slice": "slice", "phase": "phase", "time": "repetition"},
    "set": "set",
}
# The standard's flags, which count bits from one.
NOISE, CALIBRATION, CALIBRATION_AND_IMAGING, REVERSE, PHASE_CORRECTION = 19, 20, 21, 22, 24
# A navigator and two kinds of feedback. EPI's phase-correction readouts may be these too.
FEEDBACK = (23, 26, 28)
# Dummy, coil correction, and two for phase stabilisation.
NOT_IMAGING = (27, 29, 30, 31)
# No image is this few millimetres across, so a smaller field of view is in metres.
METRES_BELOW = 1
ROWS_AT_ONCE = 128


@dataclass(frozen=True)
class Header:
    extents: tuple[Extent, Extent, Extent] = (Extent(), Extent(), Extent())
    has_separate_reference: bool = False
    notes: tuple[str, ...] = ()
    is_from_siemens: bool = False
    is_pulseq: bool = False
    is_in_metres: bool = False


def parse_header(xml: bytes | str, path: Path, space: int = 0, is_traced: bool = False) -> Header:
    """The encoding numbered `space`. If the samples' positions are known, its name is ignored."""
    content = xml if isinstance(xml, bytes) else str(xml).encode()
    try:
        root = ElementTree.fromstring(content.decode(errors="replace").strip("\0 \r\n"))
    except (ElementTree.ParseError, ValueError) as error:
        raise truncated(path, f"bad XML header: {one_line(error)}") from error
    encodings = root.findall("{*}encoding")
    if space >= len(encodings):
        return Header()

    def text(*tags: str) -> str:
        return (encodings[space].findtext("/".join("{*}" + tag for tag in tags)) or "").strip()

    def number(*tags: str) -> float:
        try:
            value = float(text(*tags))
        except ValueError:
            return 0.0
        return value if 0 < value < 1e12 else 0.0

    is_metres = all(0 < number("encodedSpace", "fieldOfView_mm", a) < METRES_BELOW for a in "xy")

    def fov(space: str, axis: str) -> float:
        value = number(space, "fieldOfView_mm", axis)
        return 1000 * value if is_metres and value < METRES_BELOW else value

    def extent(axis: str) -> Extent:
        return Extent(
            int(number("encodedSpace", "matrixSize", axis)),
            fov("encodedSpace", axis),
            int(number("reconSpace", "matrixSize", axis)),
            fov("reconSpace", axis),
            int(number("encodingLimits", LIMITS[axis], "center"))
            if text("encodingLimits", LIMITS[axis], "center")
            else None,
        )

    trajectory = "" if is_traced else text("trajectory").lower()
    if trajectory in NOT_CARTESIAN:
        raise RffastError(f"{path}: the trajectory is {trajectory}; only Cartesian scans are read")
    note = f"the trajectory is {one_line(trajectory)}; its samples are taken as evenly spaced"
    notes = () if trajectory in ("", "cartesian") else (note,)
    vendor = root.findtext("{*}acquisitionSystemInformation/{*}systemVendor") or ""
    is_measured = root.find("{*}measurementInformation/{*}measurementID") is not None
    return Header(
        (extent("x"), extent("y"), extent("z")),
        text("parallelImaging", "calibrationMode") in ("separate", "external"),
        notes,
        is_measured and "siemens" in vendor.lower(),
        b"pulseq" in content.lower(),
        is_metres,
    )


def find_group(file: h5py.File, path: Path, variable: str | None) -> h5py.Group | None:
    """The group that holds the readouts, or None if `file` or `variable` is something else."""
    groups = {"/": file} | {
        name: file[name] for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink)
    }
    groups = {name: group for name, group in groups.items() if _holds_readouts(group)}
    if variable is not None:
        return groups.get(variable.strip("/") or "/")
    if len(groups) > 1 and "dataset" not in groups:
        raise RffastError(
            f"{path}: holds several scans, {one_line(', '.join(groups))}; choose with --variable"
        )
    return groups.get("dataset", next(iter(groups.values()), None))


def read(group: h5py.Group, path: Path) -> Acquisition:
    table = group["data"]
    if len(table) > MAX_READOUTS:
        raise RffastError(
            f"{path}: the header claims {len(table):,} readouts, over the limit of {MAX_READOUTS:,}"
        )
    if len(table) * table.dtype["head"].itemsize > 100 * path.stat().st_size:
        raise truncated(path, f"it is too short for {len(table):,} readouts")
    head = table.dtype["head"]
    # h5py widens a malformed float, and then writes beyond its buffer.
    if sum(head[name].itemsize for name in head.names) > head.itemsize:
        raise truncated(path, "the fields of the readout header overlap")
    heads, n_values, paths = _listing(table, path)
    lengths = heads["number_of_samples"].astype(int)
    if not np.array_equal(2 * lengths * heads["active_channels"], n_values):
        raise truncated(path, "a readout is not as long as its header says")

    labels, spaces = _labels(heads), heads["encoding_space_ref"]
    is_imaging = labels["kind"] == Kind.IMAGING
    space = int(np.bincount(spaces[is_imaging], minlength=1).argmax())
    labels["kind"][is_imaging & (spaces != space)] = Kind.OTHER

    # A further dimension of the trajectory holds weights.
    n_axes = 3 if labels["partition"].any() else 2

    def positions(row: int) -> np.ndarray | None:
        """`(n_samples, dimensions)` in k-space, if the file holds them."""
        n_dimensions = int(heads["trajectory_dimensions"][row])
        if len(paths[row]) != lengths[row] * n_dimensions or labels["n_samples"][row] < 4:
            return None
        points = np.reshape(paths[row], (lengths[row], n_dimensions))[heads["discard_pre"][row] :]
        points = points[: labels["n_samples"][row], :n_axes].astype(float)
        is_moving = points.size and np.isfinite(points).all() and np.ptp(points, axis=0).any()
        return points if is_moving else None

    course = follow_trajectory(path, positions, labels, spaces == space)
    xml = np.ravel(group["xml"][()])[0] if "xml" in group else "<header/>"
    header = parse_header(xml, path, space, course.is_traced)
    notes = course.notes or header.notes
    if header.is_in_metres:
        notes += ("the field of view is under 1 mm, so it was taken to be in metres",)
    if header.is_from_siemens:
        # Converters copy the gradients' directions from twix, where the image runs against them.
        labels["directions"] *= -1
        labels["clock"] = heads["acquisition_time_stamp"]  # The standard gives it no unit.
    extents = course.renumber(labels, spaces == space, header.extents)

    open_table = dataset_opener(table, path)

    def samples(rows: np.ndarray) -> Iterator[np.ndarray]:
        for start in range(0, len(rows), ROWS_AT_ONCE):
            batch = rows[start : start + ROWS_AT_ONCE]
            rising, order = np.unique(batch, return_inverse=True)
            with open_table() as reopened:
                values = reopened[rising]["data"][order]
            for row, own in zip(batch, values, strict=True):
                readout = np.asarray(own, np.float32).view(np.complex64).reshape(-1, lengths[row])
                readout = readout[:, heads["discard_pre"][row] :][:, : labels["n_samples"][row]]
                yield course.on_grid(readout, row)

    origin = Origin("ISMRMRD", (path.absolute(),))
    acquisition = Acquisition(
        labels, samples, extents, origin, header.has_separate_reference, notes, header.is_pulseq
    )
    is_reference = labels["kind"] == Kind.REFERENCE
    is_elsewhere = is_reference & (spaces != space)
    if not is_elsewhere.any():
        return acquisition
    own_space = int(np.bincount(spaces[is_elsewhere]).argmax())
    labels["kind"][is_reference & (spaces != own_space)] = Kind.OTHER
    own = parse_header(xml, path, own_space, is_traced=True).extents
    return replace(acquisition, has_separate_reference=True, reference_extents=own)


def _listing(table: h5py.Dataset, path: Path) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """Each readout's header, its number of values, and its trajectory.

    The samples are read through only if the file has trajectories or is compressed.
    """
    kind, head = table.id.get_type(), table.dtype["head"]
    fields = {name: kind.get_member_index(name.encode()) for name in ("head", "traj", "data")}
    is_plain = kind.get_member_type(fields["head"]) == h5py.h5t.py_create(head)
    is_plain &= all(h5py.check_vlen_dtype(table.dtype[n]) is not None for n in ("traj", "data"))
    if is_plain and table.ndim == 1 and (stored := stored_rows(table, path)) is not None:
        offsets = [kind.get_member_offset(index) for index in fields.values()]
        layout: Any = {"names": list(fields), "formats": [head, "<u4", "<u4"], "offsets": offsets}
        rows = stored.view(np.dtype(layout | {"itemsize": kind.get_size()}))[:, 0]
        if not rows["traj"].any():
            return rows["head"], rows["data"], [np.zeros(0)] * len(rows)
    heads, n_values, paths = np.empty(len(table), head), np.empty(len(table), int), []
    for start in range(0, len(table), ROWS_AT_ONCE):
        rows = table[start : start + ROWS_AT_ONCE]
        heads[start : start + len(rows)] = rows["head"]
        n_values[start : start + len(rows)] = [len(values) for values in rows["data"]]
        paths += [np.array(points) for points in rows["traj"]]
    return heads, n_values, paths


def _holds_readouts(group: object) -> bool:
    table = group.get("data") if isinstance(group, h5py.Group) else None
    return isinstance(table, h5py.Dataset) and {"head", "traj"} <= set(table.dtype.names or ())


def _labels(heads: np.ndarray) -> np.ndarray:
    def flagged(*flags: int) -> np.ndarray:
        return heads["flags"] & np.uint64(sum(1 << (flag - 1) for flag in flags)) != 0

    labels = np.zeros(len(heads), LABEL)
    labels["kind"][flagged(CALIBRATION) & ~flagged(CALIBRATION_AND_IMAGING)] = Kind.REFERENCE
    labels["kind"][flagged(*FEEDBACK)] = Kind.OTHER
    labels["kind"][flagged(PHASE_CORRECTION)] = Kind.PHASE_CORRECTION
    labels["kind"][flagged(*NOT_IMAGING)] = Kind.OTHER
    labels["kind"][flagged(NOISE)] = Kind.NOISE
    for name, counter in COUNTERS.items():
        labels[name] = heads["idx"][counter]
    before, after = heads["discard_pre"].astype(int), heads["discard_post"].astype(int)
    labels["n_coils"], labels["is_reversed"] = heads["active_channels"], flagged(REVERSE)
    labels["n_samples"] = heads["number_of_samples"] - before - after
    labels["centre_sample"] = heads["center_sample"] - np.where(flagged(REVERSE), after, before)
    labels["centre_sample"][heads["center_sample"] == 0] = 0  # Not stated.
    labels["dwell"], labels["position"] = heads["sample_time_us"], heads["position"]
    labels["directions"] = np.stack([heads[f"{n}_dir"] for n in ("read", "phase", "slice")], 1)
    return labels
