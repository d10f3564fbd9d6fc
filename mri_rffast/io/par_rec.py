"""Philips PAR/REC: a text table with one line for each image, and the bare pixels beside it.

nibabel parses the table. Its own arrays follow the order of the lines and its affine the middle
slice, so the images are sorted and placed here, each by its own line.

`time` runs over dynamics, b-values, gradient directions, ASL labels and heart phases, the last
fastest. Magnitude and phase are joined, or else real and imaginary; other image types, such as a
field map in hertz, are components. The scanner's trace image stays among diffusion volumes, with
direction zero. Of a stopped scan the whole volumes are read, with a note; a file that is cut short
is refused.
"""

import re
import warnings
from collections import Counter
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from nibabel import parrec
from nibabel.eulerangles import euler2mat

from mri_rffast.containers.variables import one_line, truncated
from mri_rffast.errors import RffastError
from mri_rffast.io.geometry import GRID_TOLERANCE, directions, is_usable, plane_name, slice_along
from mri_rffast.io.limits import check_shape
from mri_rffast.io.phase import complex_pair
from mri_rffast.io.scan import Choices, Diffusion, Origin, Scan, Series
from mri_rffast.io.sidecars import with_time_step
from mri_rffast.io.signatures import companion
from mri_rffast.io.streams import opened, read_head, require_bytes

# The general lines that are used. Others name the patient, or are new to nibabel.
USED_LINES = re.compile(
    r"(?i)\.\s+(Max\. number of (slices|dynamics)|Preparation direction|Scan mode"
    r"|Repetition time \[|Off Centre midslice|Diffusion +<0)"
)
VERSION = re.compile(r"image export tool\s+V(\d+)")
END_LINE = "END OF DATA DESCRIPTION FILE"
IMAGE_TYPES = {0: "magnitude", 1: "real", 2: "imaginary", 3: "phase", 11: "adc", 18: "field_map"}
# Phase is displayed from minus half a turn, in milliradians or radians. Field maps and velocities
# have its image type too, and other ranges.
HALF_TURNS = (1000 * np.pi, np.pi)
PHASE_MAP = "field or velocity map"
# The header's vectors are (ap, fh, rl): towards posterior, superior and left.
PREPARATION_AXES = {"Anterior-Posterior": 0, "Feet-Head": 1, "Right-Left": 2}
# What tells the volumes of one echo apart, slowest first. Version 4.0 has only some.
VOLUME_COLUMNS = (
    *("dynamic scan number", "diffusion b value number", "gradient orientation number"),
    *("label type", "cardiac phase number"),
)
WEIGHTING_COLUMNS = ("diffusion_b_factor", "diffusion")
STACK_COLUMNS = ("slice orientation", "image angulation", "pixel spacing", "slice thickness")
# Times and places are written with two decimals.
ROUNDING = 0.01
# Single precision, in which the scanner keeps them, holds no larger number.
MAX_NUMBER = float(np.finfo(np.float32).max)


@dataclass(frozen=True, eq=False)
class Stack:
    """Images that fit one array.

    Attributes:
        lines: Their lines of the table, `(components, echoes, times, slices)`.
    """

    lines: np.ndarray
    components: tuple[str, ...]
    notes: tuple[str, ...]


def read(path: Path, choices: Choices) -> Scan:
    """The pair that `path` is one of, as `([component,] [echo,] [time,] slice, y, x)`."""
    par, rec = _pair(path)
    general, table, notes = _read_table(par, rec)
    stacks = _stacks(table, par)
    stack, left_out = _choose(stacks, choices.series, par)
    halves, pair_notes = complex_pair(stack.components)
    lines = stack.lines[halves[:1]] if halves else stack.lines
    affine, place_notes = _place(lines[0, 0, 0], par)
    notes += [*left_out, *stack.notes, *place_notes, *pair_notes]
    if not halves and stack.components != ("magnitude",):
        notes.append(f"the components are, in order: {', '.join(stack.components)}")

    data = _load(rec, lines)
    if halves and stack.components[halves[1]] == "phase":
        data = data * np.exp(1j * _load(rec, stack.lines[halves[1:]], as_radians=True))
    elif halves:
        data = data + 1j * _load(rec, stack.lines[halves[1:]])

    sizes = zip(("component", "echo", "time"), lines.shape, strict=False)
    leading = {name: size for name, size in sizes if size > 1}
    volumes = lines[..., 0].reshape(tuple(leading.values()))
    # The header gives one phase-encode direction, which is that of its first stack.
    is_first = _stack_key(lines.flat[0]) == _stack_key(table[0])
    step = _time_step(general, lines[0, 0, :, 0])
    protocol = with_time_step(_protocol(general, volumes), step)
    origin = Origin(
        "PAR/REC",
        (par.absolute(), rec.absolute()),
        phase_axis=_phase_axis(general, lines.flat[0]) if is_first else None,
        time_step=step,
        diffusion=_diffusion(general, volumes, notes),
        protocol={name: value for name, value in protocol.items() if value},
    )
    data = data.reshape(*leading.values(), *data.shape[-3:])
    axes = (*leading, "slice", "y", "x")
    return slice_along(Scan(data, axes, affine=affine, notes=tuple(notes), _origin=origin), 2)


def list_series(path: Path) -> tuple[Series, ...]:
    """The stacks of a file that has several, such as a survey in three planes."""
    par, rec = _pair(path)
    found = _describe(_stacks(_read_table(par, rec)[1], par), par)
    return found if len(found) > 1 else ()


def _pair(path: Path) -> tuple[Path, Path]:
    par = companion(path, ".rec", ".par") or path
    rec = path if par != path else companion(path, ".par", ".rec")
    if rec is None:
        raise RffastError(f"{path}: this PAR file has no .REC file beside it; copy both files")
    return par, rec


def _read_table(par: Path, rec: Path) -> tuple[dict[str, Any], np.ndarray, list[str]]:
    """The general fields, one record for each image, and notes, once sure that the files agree."""
    version = VERSION.search(read_head(par).decode("latin-1"))
    if version and int(version[1]) != 4:
        raise RffastError(f"{par}: only version 4 of PAR is read; convert it with dcm2niix")
    with opened(par) as stream:
        text = stream.read().decode("latin-1")
    lines = re.split("[\r\n]+", text.removeprefix("\xef\xbb\xbf"))
    try:
        with warnings.catch_warnings(action="ignore"):
            used = [line for line in lines if not line.startswith(".") or USED_LINES.match(line)]
            general, table = parrec.parse_PAR_header(used)
    except Exception as error:  # nibabel raises many kinds for a malformed line.
        raise truncated(par, f"bad header: {one_line(error)[:80]}") from error
    numbers = (table[name] for name in table.dtype.names if table[name].dtype.kind == "f")
    if not len(table) or not all((np.abs(column) < MAX_NUMBER).all() for column in numbers):
        raise truncated(par, "its table of images is missing, or has other things than numbers")

    n_bytes, places = _image_bytes(table, par), table["index in REC file"]
    if places.min() < 0 or len(set(places)) < len(places):
        raise truncated(par, "its images do not each have a place in the REC file")
    require_bytes(rec, (int(places.max()) + 1) * n_bytes)
    with opened(rec) as stream:
        n_stored, rest = divmod(stream.seek(0, 2), n_bytes)
    if n_stored <= places.max():
        raise truncated(rec, f"{n_stored} of {places.max() + 1} images")
    if rest:
        raise RffastError(f"{rec}: its size does not fit {par.name}; give the files of one scan")
    if n_stored > len(table) and END_LINE not in text:
        raise truncated(par, f"it lists {len(table)} of {n_stored} images")

    notes = []
    if n_stored > len(table):
        notes.append(f"the PAR file lists only {len(table)} of the REC file's {n_stored} images")
    for name, column in ("slices", "slice number"), ("dynamics", "dynamic scan number"):
        n_planned, n_found = general.get(f"max_{name}", 0), len(set(table[column]))
        if n_found < n_planned:
            notes.append(f"only {n_found} of {n_planned} {name} are there: the scan is incomplete")
    if "diffusion" not in table.dtype.names:
        _mend_offcentres(table["image offcentre"], general.get("off_center", np.zeros(3)))
    return general, table, notes


def _image_bytes(table: np.ndarray, par: Path) -> int:
    shape, bits = table["recon resolution"], table["image pixel size"]
    if (shape != shape[0]).any() or (bits != bits[0]).any() or bits[0] not in (8, 16):
        raise RffastError(f"{par}: its images differ in size, or are not of 8 or 16 bits")
    check_shape(par, (len(table), *shape[0]))
    return prod(shape[0].tolist()) * int(bits[0]) // 8


def _mend_offcentres(centres: np.ndarray, middle: np.ndarray) -> None:
    """Some files of version 4.0 give each image's place as (rl, ap, fh), but not the middle's."""
    turned = np.roll(centres, -1, axis=1)
    misses = [np.linalg.norm(one.mean(axis=0) - middle) for one in (turned, centres)]
    if misses[0] + ROUNDING < misses[1]:
        centres[:] = turned


def _grouped(lines: Iterable[Any], key: Callable[[Any], Hashable]) -> dict[Any, list[Any]]:
    groups: dict[Any, list[Any]] = {}
    for line in lines:
        groups.setdefault(key(line), []).append(line)
    return groups


def _stack_key(line: np.void) -> tuple[float, ...]:
    return tuple(np.hstack([line[name] for name in STACK_COLUMNS]).round(2))


def _stacks(table: np.ndarray, par: Path) -> list[Stack]:
    """The images by their geometry. Kinds of image with equally many volumes share a stack."""
    stacks = []
    for lines in _grouped(table, _stack_key).values():
        kinds = _grouped(lines, lambda line: (line["image_type_mr"], line["scanning sequence"]))
        grids = [_arrange(kinds[kind], par) for kind in sorted(kinds)]
        for alike in _grouped(grids, lambda grid: (grid[0].shape, *_slices(grid[0]))).values():
            names = tuple(_component(grid.flat[0]) for grid, _ in alike)
            if len(set(names)) < len(names):  # Such as the two mixes of an inversion recovery.
                sequences = (grid.flat[0]["scanning sequence"] for grid, _ in alike)
                names = tuple(map("{} of sequence {}".format, names, sequences))
            notes = tuple(dict.fromkeys(note for _, own in alike for note in own))
            stacks.append(Stack(np.stack([grid for grid, _ in alike]), names, notes))
    return stacks


def _slices(grid: np.ndarray) -> list[int]:
    return grid["slice number"][0, 0].tolist()


def _component(line: np.void) -> str:
    name = IMAGE_TYPES.get(line["image_type_mr"], f"type {line['image_type_mr']}")
    if name == "phase" and not np.isclose(-line["rescale intercept"], HALF_TURNS, 0.01).any():
        return PHASE_MAP
    return name


def _arrange(lines: list[Any], par: Path) -> tuple[np.ndarray, list[str]]:
    """Images of one kind as `(echoes, times, slices)`, and notes."""
    columns = [name for name in VOLUME_COLUMNS if name in lines[0].dtype.names]
    if "diffusion b value number" not in columns:
        columns.insert(1, "diffusion_b_factor")
    # Where the columns do not tell images apart, they follow each other in the REC file.
    repeats: Counter[Any] = Counter()
    volumes: dict[Any, dict[Any, Any]] = {}
    for line in sorted(lines, key=lambda line: line["index in REC file"]):
        volume, cell = line[columns].item(), (line["echo number"], line["slice number"])
        repeats[volume, cell] += 1
        volumes.setdefault((*volume, repeats[volume, cell]), {})[cell] = line

    echoes, slices = (sorted({cell[axis] for _, cell in repeats}) for axis in (0, 1))
    times = sorted(volumes)
    whole = [time for time in times if len(volumes[time]) == len(echoes) * len(slices)]
    if not whole or whole != times[: len(whole)] or slices[-1] - slices[0] >= len(slices):
        raise truncated(par, "some volumes lack a slice or an echo")
    notes = []
    if len(whole) < len(times):
        notes.append("left out the images after the last whole volume: the scan was stopped")
    cells = [volumes[time][echo, place] for echo in echoes for time in whole for place in slices]
    grid = np.array(cells).reshape(len(echoes), len(whole), len(slices))
    for values in (grid[name] for name in WEIGHTING_COLUMNS if name in lines[0].dtype.names):
        if not np.allclose(values, values[:, :, :1], rtol=ROUNDING, atol=ROUNDING):
            raise RffastError(f"{par}: the slices of one volume differ in diffusion weighting")
    return grid[np.argsort(grid["echo_time"][:, 0, 0], kind="stable")], notes


def _describe(stacks: list[Stack], par: Path) -> tuple[Series, ...]:
    return tuple(
        Series(
            str(number),
            number,
            uid="",
            description="",
            n_images=stack.lines.size,
            matrix=tuple(stack.lines.flat[0]["recon resolution"][::-1].tolist()),
            plane=plane_name(*directions(_place(stack.lines[0, 0, 0], par)[0])[:2]),
            components=stack.components,
            paths=(par,),
        )
        for number, stack in enumerate(stacks, 1)
    )


def _choose(stacks: list[Stack], wanted: int | str | None, par: Path) -> tuple[Stack, list[str]]:
    """The stack `wanted`, or else the one with most of the images, and a note on the others."""
    found = _describe(stacks, par)
    listed = "; ".join(map(str, found))
    if wanted is not None:
        for stack, series in zip(stacks, found, strict=True):
            if series.selector == str(wanted).strip():
                return stack, []
        raise RffastError(f"{par}: no series {wanted!r}; --series takes {listed}")
    sizes = [stack.lines.size for stack in stacks]
    if 2 * max(sizes) <= sum(sizes):
        raise RffastError(f"{par}: holds {len(found)} series; choose one with --series: {listed}")
    largest = sizes.index(max(sizes))
    if others := "; ".join(map(str, found[:largest] + found[largest + 1 :])):
        return stacks[largest], [f"left out, as it fits no one array; --series reads it: {others}"]
    return stacks[largest], []


def _unturned_axes(line: np.void) -> np.ndarray:
    """The (ap, fh, rl) directions of `x`, `y` and `slice` before any angulation, as columns."""
    plane: Any = parrec.slice_orientation_codes.label[line["slice orientation"]]
    return parrec.ACQ_TO_PSL[plane][:3, :3]


def _place(slices: np.ndarray, par: Path) -> tuple[np.ndarray, list[str]]:
    """The affine of one volume's lines, and notes. An offcentre is the middle of its image."""
    first, centres = slices[0], slices["image offcentre"]
    if first["slice orientation"] not in parrec.slice_orientation_codes.value_set():
        raise truncated(par, "bad header: no such slice orientation")
    ap, fh, rl = np.radians(first["image angulation"])
    axes = euler2mat(z=rl) @ euler2mat(x=ap) @ euler2mat(y=fh) @ _unturned_axes(first)
    spacing = first["slice thickness"] + first["slice gap"]
    if abs(extent := (centres[-1] - centres[0]) @ axes[:, 2]) > ROUNDING:
        spacing = extent / (len(slices) - 1)
    steps = axes * (*first["pixel spacing"], spacing)
    affine = np.eye(4)
    affine[:3, :3] = steps
    middle = (np.append(first["recon resolution"], len(slices)) - 1) / 2
    affine[:3, 3] = centres.mean(axis=0) - steps @ middle
    if not is_usable(affine):
        raise truncated(par, "bad header: its voxels have no size")
    even = centres.mean(axis=0) + np.outer(np.arange(len(slices)) - middle[2], steps[:, 2])
    misses = np.abs((centres - even) @ axes).max(axis=0)
    notes = []
    if misses[:2].max() > abs(spacing):
        notes.append("the slices do not lie along their normal, so the orientation may be wrong")
    elif misses.max() > max(GRID_TOLERANCE * abs(spacing), 10 * ROUNDING):
        notes.append(f"the slices are unevenly spaced, and placed up to {misses.max():.2g} mm off")
    return parrec.PSL_TO_RAS @ affine, notes


def _load(rec: Path, lines: np.ndarray, as_radians: bool = False) -> np.ndarray:
    """Philips's floating-point values, `(*lines.shape, ny, nx)`, which compare between scans.

    With the rescale slope RS, the rescale intercept RI and the scale slope SS, a stored value PV
    is displayed as DV = PV RS + RI, and its floating-point value is DV / (RS SS). A field or
    velocity map is displayed in its unit, and so keeps DV.
    """
    first = lines.flat[0]
    stored = np.empty(first["recon resolution"][::-1], f"<u{first['image pixel size'] // 8}")
    data = np.empty((*lines.shape, *stored.shape), np.float32)
    with opened(rec) as stream, np.errstate(all="ignore"):
        for index in sorted(np.ndindex(lines.shape), key=lines["index in REC file"].__getitem__):
            line: Any = lines[index]
            stream.seek(int(line["index in REC file"]) * stored.nbytes)
            stream.readinto(stored.reshape(-1).view(np.uint8).data)
            slope, intercept = line["rescale slope"] or 1, line["rescale intercept"]
            divisor = -intercept / np.pi if as_radians else slope * line["scale slope"]
            if _component(line) in ("field_map", PHASE_MAP):
                divisor = 1
            data[index] = (stored * slope + intercept) / (divisor or 1)
    return data


def _phase_axis(general: dict[str, Any], line: np.void) -> int | None:
    direction = PREPARATION_AXES.get(general.get("prep_direction", ""))
    if direction is None:
        return None
    axis = int(np.flatnonzero(_unturned_axes(line)[direction])[0])
    return axis if axis < 2 else None


def _repetition_time(general: dict[str, Any]) -> float | None:
    """In seconds, where there is just one."""
    times = [float(time) for time in general.get("repetition_time", ()) if 0 < time < np.inf]
    return times[0] / 1000 if len(times) == 1 else None


def _time_step(general: dict[str, Any], volumes: np.ndarray) -> float | None:
    """Seconds between `volumes`, if they are one run of dynamics, heart phases or weightings."""
    repetition, n_steps = _repetition_time(general), len(volumes) - 1
    if not n_steps:
        return None
    for counter, clock, unit in (
        ("dynamic scan number", "dyn_scan_begin_time", 1),
        ("cardiac phase number", "trigger_time", 1e-3),
    ):
        span = float(volumes[clock][-1] - volumes[clock][0]) * unit
        if len(set(volumes[counter])) == len(volumes) and span > 0:
            is_repetition = repetition and abs(span - n_steps * repetition) <= ROUNDING * unit
            return repetition if is_repetition else span / n_steps
    return repetition if general.get("diffusion") else None


def _diffusion(general: dict[str, Any], volumes: np.ndarray, notes: list[str]) -> Diffusion | None:
    """The table of `volumes`. What a user should know of it is added to `notes`."""
    b_values = volumes["diffusion_b_factor"]
    if not (general.get("diffusion") and b_values.any()):
        return None
    if "diffusion" not in (volumes.dtype.names or ()):
        notes.append(
            "this version of PAR has no gradient directions, so there is no diffusion table"
        )
        return None
    vectors = volumes["diffusion"] @ parrec.PSL_TO_RAS[:3, :3].T * (b_values > 0)[..., None]
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    if ((b_values > 0) & (lengths[..., 0] == 0)).any():
        notes.append("a volume with a b-value and no direction is the scanner's trace image")
    return Diffusion(b_values.copy(), vectors / np.where(lengths > 0, lengths, 1))


def _protocol(general: dict[str, Any], volumes: np.ndarray) -> dict[str, Any]:
    """BIDS fields. One that differs between `volumes` is a list."""
    fields: dict[str, Any] = {
        "Manufacturer": "Philips",
        "MRAcquisitionType": {"3D": "3D", "2D": "2D", "MS": "2D", "M2D": "2D"}.get(
            general.get("scan_mode", "")
        ),
        "RepetitionTime": _repetition_time(general),
    }
    for name, values in {
        "EchoTime": volumes["echo_time"] / 1000,
        "InversionTime": volumes["Inversion delay"] / 1000,
        "FlipAngle": volumes["image_flip_angle"],
        "EchoTrainLength": volumes["TURBO factor"],
        "SliceThickness": volumes["slice thickness"],
        "SpacingBetweenSlices": volumes["slice thickness"] + volumes["slice gap"],
    }.items():
        listed = np.round(values, 8).ravel().tolist()
        fields[name] = listed if len(set(listed)) > 1 else listed[0]
    return fields
