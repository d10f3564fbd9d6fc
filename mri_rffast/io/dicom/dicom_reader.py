"""Reading one DICOM series into a `Scan`."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from mri_rffast.errors import Note, RffastError
from mri_rffast.io.dicom.bids import with_protocol
from mri_rffast.io.dicom.derived import Source, attributes_of, record_in
from mri_rffast.io.dicom.frames import Frame, image_tags, slice_spacing
from mri_rffast.io.dicom.pepolar import unmirrored
from mri_rffast.io.dicom.pixels import Decoder
from mri_rffast.io.dicom.series import Stack, Survey, are_one_complex_image, grouped, survey
from mri_rffast.io.dicom.tags import Tags, open_header
from mri_rffast.io.dicom.volumes import GRID_AXES, arrange, diffusion_table, place, time_step
from mri_rffast.io.geometry import from_volumes, slice_along
from mri_rffast.io.limits import check_shape
from mri_rffast.io.phase import PHASE_HINT, complex_pair, guess_unit
from mri_rffast.io.record import Record
from mri_rffast.io.scan import Choices, Origin, Scan
from mri_rffast.io.signatures import explain_folder

# The file's axis that is phase encoded. Enhanced files spell it COLUMN.
PHASE_AXES = {"ROW": 0, "COL": 1, "COLUMN": 1}

# A message names this many series at most; `info` lists them all.
MAX_LISTED = 20


def read(path: Path, choices: Choices, files: Iterable[Path] | None = None) -> Scan:
    """The chosen series in a folder or file, as `([component,] [echo,] [time,] slice, y, x)`.

    With `files`, only those are looked at.
    """
    frames, notes = _select(survey(path, files), choices.series, path)
    grid, layout_notes = arrange(frames, path)
    first: Frame = grid.flat[0]
    check_shape(path, (*grid.shape, *first.shape))
    affine, place_notes = place(grid[0, 0, 0].tolist())
    with open_header(first.file.path) as (dataset, _):
        *_, tags = image_tags(dataset, first.index + 1)
        attributes, record = attributes_of(tags), record_in(dataset)
        phase_axis = PHASE_AXES.get(tags.text("InPlanePhaseEncodingDirection"))
        step, time_notes = time_step(grid[0, 0], tags)
        grid, mirror_notes = unmirrored(grid, tags, phase_axis)
        parts, part_notes = _pair_up(grid)
        notes += layout_notes + place_notes + mirror_notes + part_notes + _remarks(tags, grid)

    leading = _leading_axes(parts.shape[1:-1], record)
    parts = parts.reshape(len(parts), *leading.values(), -1)
    data, axes = from_volumes(_load(parts, transposed=phase_axis == 0), tuple(leading))
    diffusion, diffusion_notes = diffusion_table(
        parts[0, ..., 0, :] if "coil" in axes else parts[0]
    )
    notes += diffusion_notes + (time_notes if "time" in axes else [])
    if first.position is None:
        attributes.pop("FrameOfReferenceUID", None)
    units = {frame.scale[2] for frame in frames if frame.component == "phase"}
    source = Source(attributes, parts, affine, units.pop() if len(units) == 1 else None)
    paths = tuple(dict.fromkeys(frame.file.path.absolute() for frame in frames))
    origin = Origin(
        "DICOM",
        paths,
        source,
        phase_axis=phase_axis,
        time_step=step,
        is_oriented=first.position is not None and record.is_oriented,
        diffusion=diffusion,
    )
    scan = Scan(
        data, axes, affine=affine, notes=tuple(notes), settings=record.settings, _origin=origin
    )
    return slice_along(with_protocol(scan), 2)


def _pair_up(grid: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """`grid` behind a new axis of the two parts of a complex image, or of a real one."""
    names = [frame.component for frame in grid[:, 0, 0, 0]]
    halves, notes = complex_pair(names)
    if halves:
        return grid[halves, None], notes
    if names == ["magnitude"]:
        return grid[None], []
    if len(names) > 1:
        return grid[None], [f"the components are, in order: {', '.join(names)}"]
    how = "read as their luminance" if names == ["colour"] else "read in the files' own units"
    return grid[None], [f"these are {names[0]} images, {how}"]


def _leading_axes(shape: tuple[int, ...], record: Record) -> dict[str, int]:
    """The axes before the slices. DICOM has no names for some, so our own files record them."""
    found = {name: size for name, size in zip(GRID_AXES, shape, strict=False) if size > 1}
    written: list[tuple[str, int]] = []
    for name, size in record.leading().items():
        name = name if name in found else "time"
        if written and written[-1][0] == name:
            size *= written.pop()[1]
        written.append((name, size))
    is_intact = record.axes and [axis for axis in written if axis[1] > 1] == list(found.items())
    return record.leading() if is_intact else found


def _remarks(tags: Tags, grid: np.ndarray) -> list[str]:
    first: Frame = grid.flat[0]
    remarks = []
    if not slice_spacing(tags) and (first.position is None or grid.shape[-1] == 1):
        remarks.append("the files give no slice thickness, so it is taken as 1 mm")
    if tags.text("Modality") not in ("MR", ""):
        remarks.append("the files say that this is not an MR image")
    if tags.text("LossyImageCompression") == "01":
        remarks.append("the images have been through lossy compression")
    if first.file.options["photometric_interpretation"] in ("MONOCHROME1", "PALETTE COLOR"):
        remarks.append("the values are read as stored, without the files' inverted or colour map")
    return remarks


def _load(parts: np.ndarray, transposed: bool) -> np.ndarray:
    """True values, `(..., slices, rows, columns)`, read one image at a time.

    If `transposed`, they lie in memory by columns, so that turning them later copies nothing.
    """
    first: Frame = parts.flat[0]
    places: dict[Frame, tuple[int, ...]] = dict(
        zip(parts.flat, np.ndindex(parts.shape), strict=True)
    )
    by_file = grouped(places, lambda frame: frame.file)
    real = np.float64 if any(file.needs_double for file in by_file) else np.float32
    dtype = real if len(parts) == 1 else np.result_type(real, np.complex64)
    data = np.empty((*parts.shape[1:], *first.shape[:: -1 if transposed else 1]), dtype)
    volumes = data.swapaxes(-1, -2) if transposed else data
    targets = (volumes,) if len(parts) == 1 else (volumes.real, volumes.imag)
    with Decoder() as decoder:
        for file, frames in by_file.items():
            by_image = grouped(frames, lambda frame: frame.index)
            for number, image in enumerate(decoder.images(file)):
                for frame in by_image.get(number, ()):
                    part, *index = places[frame]
                    with np.errstate(all="ignore"):
                        targets[part][*index] = frame.values_in(image)
    if len(parts) == 2 and first.component == "magnitude":
        _from_polar(data, parts[1])
    return volumes


def _from_polar(data: np.ndarray, phases: np.ndarray) -> None:
    """Turn `magnitude + 1j * phase` into the complex image, in place."""
    known = all(frame.scale[2] for frame in phases.flat)
    guess = None if known else guess_unit(data.imag)
    for index, frame in np.ndenumerate(phases):
        plane = data[index]
        radians = guess.to_radians(plane.imag) if guess else plane.imag * frame.scale[2]
        data[index] = plane.real * np.exp(1j * radians)


def _select(found: Survey, wanted: int | str | None, path: Path) -> tuple[list[Frame], list[str]]:
    """The frames of the series `wanted`, or of the only one, and notes on what was passed over."""
    if not found.stacks:
        cause = f"{path}: holds no DICOM images; give one scan's file or an MR series"
        if path.is_dir() and (explanation := explain_folder(path)):
            cause = f"{path}: {explanation}"
        elif path.is_dir():
            cause += ", or use batch for a folder of scans"
        raise RffastError(found.damaged[0].message if found.damaged else cause)
    stacks = found.stacks if wanted is None else _matching(found, str(wanted).strip(), path)
    largest = max(stacks, key=lambda stack: len(stack.frames))
    others = [stack for stack in stacks if stack is not largest]
    frames, notes = largest.frames, []
    if are_one_complex_image(stacks):
        frames = [frame for stack in stacks for frame in stack.frames]
        notes.append(f"joined series {' and '.join(stack.series.selector for stack in stacks)}")
    elif others:
        is_one_series = len({(stack.series.uid, stack.series.number) for stack in stacks}) == 1
        if not is_one_series or len(frames) <= sum(len(stack.frames) for stack in others):
            raise RffastError(
                f"{path}: holds {len(stacks)} series; choose one with --series: {_listed(stacks)}"
            )
        notes.append(f"left out, as it fits no one array; --series reads it: {_listed(others)}")
    elif wanted is not None:
        place = next(n for n, stack in enumerate(found.stacks) if stack is largest)
        pair = found.stacks[place : place + 2]
        if pair[-1].series.components == ("phase",) and are_one_complex_image(pair):
            hint = f"its phase is series {pair[1].series.selector}: --phase {path} joins it"
            notes.append(Note(hint, PHASE_HINT))
    if len(largest.uids) > 1:
        notes.append(
            f"joined {len(largest.uids)} series UIDs into one scan: each holds only one slice or "
            "file, and they agree in number and protocol"
        )
    return frames, notes + _check_files(found, stacks, largest)


def _matching(found: Survey, wanted: str, path: Path) -> list[Stack]:
    for name in ("selector", "number", "uid", "description"):
        text = str(int(wanted)) if wanted.isdecimal() and len(wanted) < 13 else wanted
        if stacks := [one for one in found.stacks if str(getattr(one.series, name)) == text]:
            return stacks
    if stacks := [stack for stack in found.stacks if wanted in stack.uids]:
        return stacks
    raise RffastError(f"{path}: no series {wanted!r}; --series takes {_listed(found.stacks)}")


def _check_files(found: Survey, stacks: Sequence[Stack], chosen: Stack) -> list[str]:
    """Raise if a damaged file may be one of the slices. Returns notes on the other odd files."""
    uids = {uid for stack in stacks for uid in stack.uids}
    folders = {file.parent for file in chosen.series.paths}
    for damage in found.damaged:
        is_unclaimed = not damage.uid or len(chosen.uids) > 1
        if (damage.uid and damage.uid in uids) or (is_unclaimed and damage.path.parent in folders):
            raise RffastError(damage.message)
    unread = [damage.path for damage in found.damaged] + found.foreign
    notes = []
    if unread:
        more = f" and {len(unread) - 1} more" if unread[1:] else ""
        notes.append(f"passed over as empty, damaged or not DICOM: {unread[0].name}{more}")
    if chosen.n_copies:
        notes.append(f"passed over {chosen.n_copies} second copies of the same images")
    return notes


def _listed(stacks: Sequence[Stack]) -> str:
    names = [str(stack.series) for stack in stacks[:MAX_LISTED]]
    if len(stacks) > MAX_LISTED:
        names.append(f"and {len(stacks) - MAX_LISTED} more, which `info` lists")
    return "; ".join(names)
