"""Readouts in time order, placed by the sequence or the table that made them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from importlib.util import find_spec
from math import prod

import numpy as np

from mri_rffast.atomic import StrPath
from mri_rffast.containers.lazy import LazyArray, as_array, mapped
from mri_rffast.errors import RffastError
from mri_rffast.io.geometry import LPS_TO_RAS
from mri_rffast.io.limits import check_shape
from mri_rffast.io.raw.arrays.axes import named_array
from mri_rffast.io.raw.arrays.evidence import AxisEvidence, tamed, weigh
from mri_rffast.io.raw.arrays.excerpts import Excerpts
from mri_rffast.io.raw.arrays.stored import Stored
from mri_rffast.io.raw.readouts.labels import Acquisition, Kind
from mri_rffast.io.raw.readouts.slice_geometry import crop_noise
from mri_rffast.io.raw.readouts.sorting import (
    PLACE,
    Lines,
    Matrix,
    Read,
    as_scan,
    shared_calibration,
    sort_readouts,
)
from mri_rffast.io.scan import Origin, Scan, with_notes
from mri_rffast.kspace import clip_spikes, root_sum_of_squares
from mri_rffast.scanner import matching
from mri_rffast.scanner.encoding import Encoding
from mri_rffast.scanner.loading import load_encoding

# `y` counts the readouts and `x` their samples, as in a fully sampled plane.
ORDER = ("y", "coil", "x")
# A rank correlation that readouts in a shuffled order do not reach.
STEADY = 0.7
SEPARATE_REFERENCE = (
    "the separate reference lines only give the coil maps, and are not in the image"
)


@dataclass(frozen=True, eq=False)
class Readouts:
    """What a scanner measured, before it is placed in k-space.

    Attributes:
        data: `(n_readouts, coils, n_samples)` in time order, with any oversampling still there.
            Readouts flagged as reversed have been turned round. It is lazy.
        noise: `(coils, n)` from flagged noise scans, at the noise level of `data`, or None.
        counted: Whether the file's own line counters place the readouts.
        labels: The scanner's `LABEL` of each readout, or None for a bare array.
        leading: Like `data`: the navigators before it. Pulseq 1.4.1 labels noise scans so.
        read: Of a scanner's file: reads any rows of `data` at once.
    """

    data: np.ndarray
    noise: np.ndarray | None
    counted: bool
    notes: tuple[str, ...]
    origin: Origin
    labels: np.ndarray | None = None
    leading: np.ndarray | None = None
    read: Read | None = None

    @cached_property
    def magnitudes(self) -> np.ndarray:
        """`(n_readouts, 1, n_samples)`: all that matching asks of the coils."""
        return np.asarray(mapped(self.data, lambda a: root_sum_of_squares(a, 1)[:, None], 1))

    def only(self, rows: np.ndarray) -> "Readouts":
        """Some of a scanner's readouts."""
        read = self.read
        assert read is not None
        assert self.labels is not None
        data, read = _lazily(read, rows, self.data.shape[1:])
        return replace(self, data=data, read=read, labels=self.labels[rows])


def _lazily(read: Read, rows: np.ndarray, shape: Sequence[int]) -> tuple[np.ndarray, Read]:
    """The `data` and the `read` of `Readouts` that are these `rows`, each of that `shape`."""
    data = LazyArray(
        (len(rows), *shape),
        np.dtype(np.complex64),
        lambda box: read(rows[box[0]])[:, *box[1:]],
        grain=(1, *shape),
    )
    return as_array(data), lambda own: read(rows[own])


def list_readouts(content: Stored | Acquisition, axes: str | Sequence[str] | None) -> Readouts:
    """The imaging and reference readouts of a twix, ISMRMRD or array file.

    Args:
        axes: For an array, the order of `y` (one per readout), `coil` and `x` (its samples).
    """
    if isinstance(content, Stored):
        return _from_array(content, axes)
    rows, references = content.rows(Kind.IMAGING), content.rows(Kind.REFERENCE)
    lengths = content.labels["n_samples"]
    if np.ptp(lengths[rows]):
        raise RffastError(f"{content.path}: its imaging readouts differ in length")
    rows = np.union1d(rows, references[lengths[references] == lengths[rows[0]]])
    leading = np.union1d(content.rows(Kind.PHASE_CORRECTION), content.rows(Kind.OTHER))
    leading = leading[(leading < rows[0]) & (lengths[leading] == lengths[rows[0]])]
    shape = content.labels[["n_coils", "n_samples"]][rows[0]].tolist()
    data, read = _lazily(content.stack, rows, shape)
    return Readouts(
        data,
        content.noise(),
        content.is_counted(),
        content.left_out(),
        content.origin,
        content.labels[rows],
        content.stack(leading) if len(leading) else None,
        read,
    )


def placed_by_sequence_beside(acquisition: Acquisition) -> tuple[Scan | None, tuple[str, ...]]:
    """The k-space by the `.seq` file of the scan's own name; or None, and why it was not used."""
    named = (acquisition.path.with_suffix(suffix) for suffix in (".seq", ".SEQ"))
    path = next((path for path in named if path.is_file()), None)
    if path is None:
        return None, ()
    if not find_spec("pypulseq"):
        return None, (f"{path.name} was not used, since reading it needs the scanner extra",)
    encoding = load_encoding(path)
    assert encoding is not None
    readouts = list_readouts(acquisition, None)
    if matching.fits(readouts.data.shape, encoding) and (
        scan := place_readouts(readouts, encoding, path)
    ):
        return with_notes(scan, f"the sequence is {path.name}, found beside the scan"), ()
    return None, (f"{path.name} does not make these readouts, and was not used",)


def place_readouts(
    readouts: Readouts, encoding: Encoding, source: StrPath, may_turn: bool = False
) -> Scan | None:
    """The k-space that `readouts` fill, by the `encoding` of the sequence or table `source`.

    None means that they are k-space on its grid, or that their own counters show another scan.

    Args:
        may_turn: Whether the axes of a bare array were only guessed.
    """
    data, labels = readouts.data, readouts.labels
    if readouts.counted:
        if not matching.fits(data.shape, encoding) or _counts_otherwise(readouts, encoding):
            return None
    elif labels is None and matching.is_a_grid(data, encoding):
        return None
    elif not matching.fits(data.shape, encoding):
        if sliced := matching.with_slices(readouts.magnitudes, encoding):
            encoding = sliced
        elif labels is not None and not (kept := labels["kind"] == Kind.IMAGING).all():
            return place_readouts(readouts.only(np.flatnonzero(kept)), encoding, source)
        elif (
            labels is None
            and may_turn
            and (turned := matching.rearranged(data, encoding)) is not None
        ):
            readouts = replace(readouts, data=turned, notes=())
        else:
            raise _mismatch(readouts.origin.paths[0], source, data.shape, encoding)
    return _place(readouts, encoding)


def _from_array(stored: Stored, axes: str | Sequence[str] | None) -> Readouts:
    array, names = named_array(stored, axes)
    long = [axis for axis, size in enumerate(array.shape) if size > 1]
    notes = stored.notes
    if axes is None and len(long) in (2, 3):
        names = _guess(array, long, names, stored.column_major)
        listed = ",".join(str(names[axis]) for axis in long)
        notes += (f"readouts (y) and samples (x) read as {listed}; --axes overrides this",)
    if not {"y", "x"} <= set(names) or any(names[axis] not in ORDER for axis in long):
        raise RffastError(
            f"{stored.origin.paths[0]}: shape {stored.array.shape} is not a list of readouts; "
            "--axes takes y for the readouts, x for their samples, and coil"
        )
    places = [names.index(name) for name in ORDER if name in names]
    data, n_samples = np.moveaxis(array, places, range(len(places))), array.shape[places[-1]]
    data = data.reshape(len(data), data.size // len(data) // n_samples, n_samples)
    data = mapped(data, lambda block: block.astype(np.result_type(block, np.complex64), copy=False))
    return Readouts(data, None, False, notes, stored.origin)


def _guess(
    array: np.ndarray, long: list[int], known: list[str | None], column_major: bool
) -> list[str | None]:
    """The coils are the fewest, and each readout has its echo in the middle."""
    names: list[str | None] = [None] * array.ndim
    rest = list(long if column_major else long[::-1])
    if len(rest) == 3:
        coil = min(rest, key=lambda axis: (known[axis] != "coil", array.shape[axis]))
        names[coil] = "coil"
        rest.remove(coil)
    excerpts = Excerpts(array)
    tame = tamed(clip_spikes(excerpts.array, rest)) if excerpts.is_whole else None
    has_echo = [_has_echo(excerpts.evidence(a) if tame is None else weigh(tame, a)) for a in rest]
    samples, readouts = rest[::-1] if has_echo == [False, True] else rest
    names[samples], names[readouts] = "x", "y"
    return names


def _has_echo(evidence: AxisEvidence) -> bool:
    """Whether the energy falls steadily to both sides of a peak near the middle."""
    n = len(evidence.energy)
    distance = np.abs(np.arange(n) - evidence.peak)
    rank = np.argsort(np.argsort(-evidence.energy))
    return abs(evidence.off_centre) <= n // 4 and np.corrcoef(distance, rank)[0, 1] > STEADY


def _counts_otherwise(readouts: Readouts, encoding: Encoding) -> bool:
    assert readouts.labels is not None
    labels, data = (
        matching.imaging_readouts(a, encoding) for a in (readouts.labels, readouts.magnitudes)
    )
    counted = np.column_stack([labels["line"], labels["partition"]])
    return matching.counters_know_better(counted, data, encoding)


def _mismatch(
    path: StrPath, mask_path: StrPath, shape: tuple[int, ...], encoding: Encoding
) -> RffastError:
    n_imaging, n_all = len(encoding.shots), len(encoding.is_imaging)
    wanted = f"{n_imaging}"
    if n_all > n_imaging:
        others = "noise scans" if encoding.is_noise.sum() == n_all - n_imaging else "other readouts"
        wanted += f" ({n_all} with its {others})"
    if encoding.columns or encoding.lines:
        wanted += f" of {encoding.columns.n_samples if encoding.columns else encoding.shape[1]}"
    return RffastError(
        f"{path}: holds {shape[0]} readouts of {shape[2]} samples, but {mask_path} makes {wanted}, "
        f"on a {encoding.shape[0]}x{encoding.shape[1]} grid; give the file that made this scan"
    )


def _place(readouts: Readouts, encoding: Encoding) -> Scan:
    if readouts.read is None:  # An array's readouts may lie in any order of axes, so it is held.
        data = np.ascontiguousarray(readouts.data)
        readouts = replace(readouts, data=data, read=data.__getitem__)
    data = readouts.data
    columns = matching.columns_of(data.shape[2], encoding)
    assert columns is not None
    sizes = {name: int(index.max()) + 1 for name, index in encoding.counters.items()}
    sizes.setdefault("slice", 1)
    depth = 1 if encoding.lines else columns.n_kept
    check_shape(readouts.origin.paths[0], (*sizes.values(), depth, data.shape[1], *encoding.shape))
    held = matching.rows_of(len(data), encoding)
    lines = _sorted(readouts, held, encoding, sizes)
    reference = encoding.reference
    if reference and data.shape[1] > 1 and reference.is_imaging[held].any():
        calibration: np.ndarray | None = _sorted(
            readouts, held, reference, {"slice": sizes["slice"]}
        ).data
        on_calibration: tuple[str, ...] = (SEPARATE_REFERENCE,)
    else:
        calibration, on_calibration = shared_calibration(lines, sizes)

    noise = crop_noise(_noise(readouts, encoding), columns.n_kept / columns.n_encoded)
    data = matching.imaging_readouts(readouts.magnitudes, encoding)
    notes = [*readouts.notes, *encoding.notes, f"{len(data)} readouts are placed in time order"]
    notes += on_calibration
    if matching.agreement(data, encoding) < matching.PLAINLY_RIGHT:
        notes.append(
            "the strongest readouts do not fall at the centre of k-space; "
            "was the scan made with this sequence or table, in this order?"
        )
    if not encoding.lines:
        notes.append("the 3D scan is transformed along the readout; its planes are ky by kz")
    if encoding.voxel is not None:
        notes.append("the geometry is the sequence's; check its orientation on a phantom")
    return replace(
        as_scan(lines, sizes, not encoding.lines, calibration),
        affine=_affine(encoding, readouts),
        noise=None if noise is None else noise / lines.n_averages**0.5,
        notes=tuple(notes),
        _origin=replace(
            readouts.origin,
            order=(0, 1, 2) if encoding.lines else (2, 1, 0),
            phase_axis=1,
            time_step=encoding.time_step,
        ),
    )


def _sorted(
    readouts: Readouts, held: np.ndarray | None, encoding: Encoding, sizes: dict[str, int]
) -> Lines:
    """The imaging readouts of `encoding` among `readouts`, which are its numbers `held`."""
    data = readouts.data
    columns = matching.columns_of(data.shape[2], encoding)
    assert columns is not None
    places = np.zeros(len(encoding.shots), PLACE)
    places["row"], places["n_samples"] = np.flatnonzero(encoding.is_imaging[held]), data.shape[2]
    places["first"], places["step"] = columns.first, columns.direction
    places["line"], places["partition"] = encoding.shots.T
    for name, size in sizes.items():
        places["frame"] = places["frame"] * size + encoding.counters.get(name, 0)
    places["frame"][~encoding.is_used] = -1
    plane = (encoding.shape[0], 1) if encoding.lines else encoding.shape
    matrix = Matrix(*plane, columns.n_encoded, columns.n_kept, not encoding.lines)
    return sort_readouts(
        partial(_as_taken, readouts, encoding), places, matrix, prod(sizes.values())
    )


def _as_taken(readouts: Readouts, encoding: Encoding, rows: np.ndarray) -> np.ndarray:
    """A sequence knows which way each readout ran, so they go back to how they were taken."""
    assert readouts.read is not None
    data = readouts.read(rows)
    if readouts.labels is not None and encoding.columns:
        is_reversed = readouts.labels["is_reversed"][rows]
        data[is_reversed] = data[is_reversed, :, ::-1]
    return data


def _noise(readouts: Readouts, encoding: Encoding) -> np.ndarray | None:
    """`(coils, n)` from the noise scans, flagged or not, without any constant offset."""
    data, noise = readouts.data, readouts.noise
    if noise is None:
        rows = np.flatnonzero(encoding.is_noise[matching.rows_of(len(data), encoding)])
        scans = (
            _as_taken(readouts, encoding, rows)
            if len(rows)
            else np.zeros((0, *data.shape[1:]), data.dtype)
        )
        is_first = encoding.is_noise[: encoding.is_noise.sum()].all()
        if is_first and readouts.leading is not None and not len(scans):
            scans = readouts.leading[: encoding.is_noise.sum()]
        noise = np.swapaxes(scans, 0, 1).reshape(data.shape[1], -1) * encoding.noise_scale
    if not (np.isfinite(noise).all() and (noise != noise[:, :1]).any()):
        return None
    return noise - noise.mean(axis=1, keepdims=True)


def _affine(encoding: Encoding, readouts: Readouts) -> np.ndarray | None:
    """The gradient axes lie as the raw file's header says, or else along left, back and head."""
    if encoding.voxel is None or encoding.corner is None:
        return None
    directions, centre = np.eye(3), np.zeros(3)
    if readouts.labels is not None:
        labels = matching.imaging_readouts(readouts.labels, encoding)
        if abs(abs(np.linalg.det(labels["directions"][0])) - 1) < 0.01:
            directions = labels["directions"][0].astype(float)
            if encoding.lines and readouts.origin.format == "Siemens twix":
                # Its Fourier axes run against their gradients; slices are selected, not encoded.
                directions[np.abs(encoding.voxel[2]).argmax()] *= -1
            centre = np.nan_to_num(labels["position"].mean(axis=0, dtype=float))
    edges = encoding.voxel if encoding.lines else encoding.voxel[::-1]
    affine = np.eye(4)
    affine[:3] = (np.vstack([edges, encoding.corner]) @ directions).T
    affine[:3, 3] += centre
    return LPS_TO_RAS @ affine
