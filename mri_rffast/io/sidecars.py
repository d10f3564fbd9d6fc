"""What lies beside a NIfTI image: FSL's `.bval` and `.bvec`, and the BIDS `.json`.

Axes and volumes are those of the file, `(i, j, k, ...)`, whatever plane is reconstructed.
"""

import hashlib
import json
import math
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mri_rffast.io.geometry import affine_or_default, volumes_of
from mri_rffast.io.record import SOFTWARE
from mri_rffast.io.scan import Diffusion, Scan, with_notes
from mri_rffast.version import __version__

BVAL, BVEC, JSON = ".bval", ".bvec", ".json"
SIDECAR_ENDINGS = (BVAL, BVEC, JSON)
IMAGE_ENDING = re.compile(r"(?i)\.(nii|hdr|img)(\.gz)?$")
IMAGE_ENDINGS = (".nii", ".nii.gz", ".img", ".img.gz")
# A table for a million volumes is smaller. Anything larger is some other file.
MAX_SIDECAR_BYTES = 1 << 26
# The field of our `.json` by which it and its tables are known again.
DIGESTS = "SidecarDigests"

# Only these BIDS fields are written, so nothing about the patient, the site or the date can be.
NUMBER_FIELDS = (
    *("RepetitionTime", "RepetitionTimeExcitation", "RepetitionTimePreparation", "VolumeTiming"),
    *("EchoTime", "EchoTime1", "EchoTime2", "InversionTime", "MixingTime", "FlipAngle"),
    *("SliceTiming", "DelayTime", "DelayAfterTrigger", "AcquisitionDuration", "DwellTime"),
    *("EffectiveEchoSpacing", "TotalReadoutTime", "BandwidthPerPixelPhaseEncode", "PixelBandwidth"),
    *("EstimatedEffectiveEchoSpacing", "EstimatedTotalReadoutTime", "WaterFatShift"),
    *("MagneticFieldStrength", "ImagingFrequency", "SliceThickness", "SpacingBetweenSlices"),
    *("EchoNumber", "EchoTrainLength", "NumberShots", "NumberOfAverages", "PartialFourier"),
    *("AcquisitionMatrixPE", "ReconMatrixPE", "MultibandAccelerationFactor"),
    *("ParallelReductionFactorInPlane", "ParallelReductionFactorOutOfPlane"),
    *("NumberOfVolumesDiscardedByScanner", "NumberOfVolumesDiscardedByUser"),
    *("NonlinearGradientCorrection", "SpoilingState", "SpoilingRFPhaseIncrement", "SkullStripped"),
    *("MTState", "MTOffsetFrequency", "MTPulseBandwidth", "MTNumberOfPulses", "MTPulseDuration"),
    *("PostLabelingDelay", "LabelingDuration", "LabelingEfficiency", "TotalAcquiredPairs"),
    *("BackgroundSuppression", "BolusCutOffFlag", "BolusCutOffDelayTime", "M0Estimate"),
)
TEXT_FIELDS = (
    *("Modality", "Manufacturer", "ManufacturersModelName", "SoftwareVersions", "ReceiveCoilName"),
    *("MRAcquisitionType", "ScanningSequence", "SequenceVariant", "ScanOptions", "SequenceName"),
    *("PulseSequenceType", "ParallelAcquisitionTechnique", "SpoilingType", "Units", "TaskName"),
    *("ArterialSpinLabelingType", "M0Type", "BolusCutOffTechnique"),
)
# BIDS lets only these numbers be lists. A list of any other goes under its name plus `PER_VOLUME`.
LIST_FIELDS = (
    *("EchoTime", "FlipAngle", "RepetitionTimePreparation", "VolumeTiming", "SliceTiming"),
    *("PostLabelingDelay", "LabelingDuration", "BolusCutOffDelayTime"),
)
PER_VOLUME = "PerVolume"
AXIS_FIELDS = ("PhaseEncodingDirection", "PhaseEncodingAxis", "SliceEncodingDirection")


def sidecar_path(image: Path, ending: str) -> Path:
    """Such as `dwi.bval` for `dwi.nii.gz`."""
    return image.with_name(IMAGE_ENDING.sub("", image.name) + ending)


def namesakes_of(image: Path) -> list[Path]:
    """The other images that have the same sidecars, as `dwi.nii` has those of `dwi.nii.gz`."""
    own = image.with_suffix(".img") if image.suffix.lower() == ".hdr" else image
    endings = [case(ending) for ending in IMAGE_ENDINGS for case in (str.lower, str.upper)]
    found = filter(os.path.lexists, (sidecar_path(image, ending) for ending in endings))
    return [path for path in found if path.name.lower() != own.name.lower()]


def find_sidecars(image: Path) -> list[Path]:
    """The sidecars that apply to `image`, the most specific last.

    In BIDS an image also inherits those that have its suffix and only some of its entities, from
    its folder up to the top of the data set: `task-rest_bold.json` serves every subject.
    """
    image = Path(os.path.abspath(image))  # noqa: PTH100 (a link's own name and folder count)
    own = [sidecar_path(image, ending) for ending in SIDECAR_ENDINGS]
    *entities, suffix = own[0].stem.split("_")
    inherited: list[Path] = []
    if entities and entities[0].startswith("sub-"):
        tops = (os.path.lexists(up / "dataset_description.json") for up in image.parents)
        depth = next((n for n, is_top in enumerate(tops) if is_top), 0)
        for folder in reversed(image.parents[: depth + 1]):
            with suppress(OSError):
                for path in sorted(folder.iterdir(), key=lambda path: (len(path.name), path.name)):
                    *named, last = path.stem.split("_")
                    applies = last == suffix and set(named) <= set(entities)
                    if applies and path.suffix in SIDECAR_ENDINGS and path not in own:
                        inherited.append(path)
    return [*inherited, *filter(os.path.lexists, own)]


def read_sidecar(path: Path) -> bytes | None:
    """The content of `path`, or None unless it is a readable file of a sidecar's size."""
    with suppress(OSError):
        if path.is_file() and path.stat().st_size <= MAX_SIDECAR_BYTES:
            return path.read_bytes()
    return None


def with_sidecars(stored: Scan, image: Path) -> Scan:
    """A scan in file order, with what the sidecars of its `image` say. A bad one gets a note."""
    assert stored._origin is not None
    paths, fields, notes = find_sidecars(image), dict[str, Any](), []
    for path in paths:
        if path.suffix == JSON and (content := read_sidecar(path)) != b"":
            if (found := _parse_json(content)) is None:
                notes.append(f"{path.name} cannot be read as BIDS fields, and is left out")
            notes += _field_notes(found or {}, path.name)
            fields |= found or {}
    diffusion, table_notes = _read_diffusion(stored, {path.suffix: path for path in paths})
    paths = [*stored._origin.paths, *paths]
    origin = replace(
        stored._origin, paths=tuple(paths), diffusion=diffusion, protocol=allowed_fields(fields)
    )
    return with_notes(replace(stored, _origin=origin), *notes, *table_notes)


def _field_notes(fields: Mapping[str, Any], name: str) -> list[str]:
    """On the fields that we would write, and whose values are not of the kind that BIDS asks."""
    texts, unsound = [], []
    for field, value in fields.items():
        is_number = field.removesuffix(PER_VOLUME) in NUMBER_FIELDS
        if value in (None, []) or not (is_number or field in TEXT_FIELDS + AXIS_FIELDS):
            continue
        if not allowed_fields({field: value}):
            unsound.append(field)
        elif is_number and any(isinstance(item, str) for item in _items(value)):
            texts.append(field)
    notes = {
        f"{name} gives {', '.join(texts)} as text, read as numbers": texts,
        f"{name} has the wrong kind of value for {', '.join(unsound)}, left out": unsound,
    }
    return [note for note, named in notes.items() if named]


def with_time_step(fields: Mapping[str, Any], step: float | None) -> dict[str, Any]:
    """The `fields` of a time series. In BIDS its `RepetitionTime` is the step between volumes."""
    excitation = fields.get("RepetitionTime")
    if (
        not step
        or isinstance(excitation, list)
        or math.isclose(step, excitation or 0, rel_tol=1e-6)
    ):
        return dict(fields)
    return {**fields, "RepetitionTime": round(step, 9), "RepetitionTimeExcitation": excitation}


def format_sidecars(stored: Scan, is_as_read: bool) -> dict[str, bytes]:
    """The sidecars of a scan in file order, by ending. None has anything made up.

    Args:
        is_as_read: Whether the scan has its source's shape and affine. If not, fields that name an
            axis or list slices or volumes no longer hold.
    """
    if stored._origin is None:
        return {}
    contents = _format_diffusion(stored)
    fields = allowed_fields(stored._origin.protocol)
    if not is_as_read:
        fields = {
            name: value
            for name, value in fields.items()
            if name not in AXIS_FIELDS and (name in TEXT_FIELDS or not isinstance(value, list))
        }
    if fields or contents:
        fields |= {"ConversionSoftware": SOFTWARE, "ConversionSoftwareVersion": __version__}
        digests = {ending: digest_of(content) for ending, content in contents.items()}
        fields[DIGESTS] = digests | {JSON: _digest_of_fields(fields)}
        contents[JSON] = (json.dumps(fields, indent=2) + "\n").encode()
    return contents


def allowed_fields(fields: Mapping[str, Any]) -> dict[str, Any]:
    """Those of `fields` that are on the lists above, and hold the right kind of value.

    Numbers that were typed as text become numbers.
    """
    allowed = {}
    for name, given in fields.items():
        value = np.asarray(given).tolist() if isinstance(given, np.ndarray | np.generic) else given
        items, is_list = _items(value), isinstance(value, list | tuple)
        if (plain := name.removesuffix(PER_VOLUME)) in NUMBER_FIELDS:
            items = list(map(_number, items))
            is_sound = None not in items
            if plain not in LIST_FIELDS:
                is_list = len(set(items)) > 1
                name = plain + PER_VOLUME * is_list
        elif name in TEXT_FIELDS:
            is_sound = all(isinstance(item, str) for item in items)
        else:
            is_sound = name in AXIS_FIELDS and value in ("i", "j", "k", "i-", "j-", "k-")
        if is_sound and items:
            allowed[name] = items if is_list else items[0]
    return allowed


def _items(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def _number(item: Any) -> float | None:
    """A finite number or a truth value, even from text. "1,234" is ambiguous, and gives None."""
    if isinstance(item, str):
        try:
            item = json.loads(item.lower())
        except (ValueError, RecursionError):
            with suppress(ValueError):
                item = float(item)
    return item if isinstance(item, int | float) and abs(item) < math.inf else None


def describes_an_image(content: bytes | None) -> bool:
    """Whether a `.json` has BIDS fields, as a mask or a run's summary has not."""
    return bool(allowed_fields(_parse_json(content) or {}))


def digest_of(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def signed_digests(content: bytes | None) -> set[str]:
    """The digests of the sidecars that a `.json` of ours vouches for: itself, unless edited."""
    fields = _parse_json(content) or {}
    listed = fields.pop(DIGESTS, None)
    if content is None or not isinstance(listed, dict):
        return set()
    digests = {str(listed[ending]) for ending in (BVAL, BVEC) if ending in listed}
    if listed.get(JSON) == _digest_of_fields(fields):
        digests.add(digest_of(content))
    return digests


def _digest_of_fields(fields: Mapping[str, Any]) -> str:
    return digest_of(json.dumps(fields, sort_keys=True).encode())


def _parse_json(content: bytes | None) -> dict[str, Any] | None:
    try:
        found = json.loads(content or b"")
    except (ValueError, RecursionError):
        return None
    return found if isinstance(found, dict) else None


def _fsl_axes(stored: Scan) -> np.ndarray:
    """The RAS unit vectors, one per row, along which a `.bvec` gives its three components.

    They are the voxel axes, made orthogonal if the volume is sheared. FSL keeps every image
    left-handed, so it reverses the first where the affine's determinant is positive.
    """
    basis, triangle = np.linalg.qr(affine_or_default(stored)[:3, :3])
    axes = (basis * np.sign(np.diag(triangle))).T
    if stored._origin and stored._origin.is_oriented and np.linalg.det(axes) > 0:
        axes[0] *= -1
    return axes


def _read_diffusion(stored: Scan, paths: Mapping[str, Path]) -> tuple[Diffusion | None, list[str]]:
    """The diffusion table, and notes on any part that does not fit the image."""
    shape = stored.data.shape[: stored.axes.index("slice")]
    tables, notes = {}, []
    for ending, n_rows, what in (BVAL, 1, "b-value"), (BVEC, 3, "direction"):
        if ending not in paths:
            continue
        table = _parse_table(read_sidecar(paths[ending]), n_rows)
        if table is not None and table.shape[1] == math.prod(shape):
            tables[ending] = table.T.reshape(*shape, n_rows)
        elif table is not None and table.shape[1:] == shape[-1:]:
            tables[ending] = np.broadcast_to(table.T, (*shape, n_rows))
        else:
            notes.append(
                f"{paths[ending].name} does not give one {what} for each volume, and is left out"
            )
    if BVAL not in tables:
        if BVEC in tables:
            notes.append(f"{paths[BVEC].name} has no b-values to go with it, and is left out")
        return None, notes
    # Some tools write NaN for the direction at b = 0. Here it stands for a missing .bvec.
    vectors = np.nan_to_num(tables[BVEC]) if BVEC in tables else np.full((*shape, 3), np.nan)
    return Diffusion(tables[BVAL][..., 0], vectors @ _fsl_axes(stored)), notes


def _parse_table(content: bytes | None, n_rows: int) -> np.ndarray | None:
    """`(n_rows, volumes)`, from rows or columns of numbers."""
    try:
        lines = (content or b"").decode("utf-8-sig").replace(",", " ").splitlines()
        table = np.array([line.split() for line in lines if line.strip()], float)
    except ValueError:
        return None
    if table.ndim != 2 or n_rows not in table.shape or np.isinf(table).any():
        return None
    return table if len(table) == n_rows else table.T


def _format_diffusion(stored: Scan) -> dict[str, bytes]:
    diffusion = stored._origin.diffusion if stored._origin else None
    shape = stored.data.shape[: stored.axes.index("slice")]
    if diffusion is None or np.shape(diffusion.b_values) != shape:
        return {}
    vectors = diffusion.directions @ _fsl_axes(stored).T
    table = np.concatenate([np.asarray(diffusion.b_values)[..., None], vectors], axis=-1)
    volumes = volumes_of(stored)[0].shape[:-3]
    if "coil" in stored.axes:
        table = np.broadcast_to(table[..., None, :], (*volumes, 4))
    # One column for each index of the fourth dimension, unless later dimensions differ too.
    table = table.reshape(-1, math.prod(volumes[-1:]), 4)
    is_repeated = all(np.array_equal(part, table[0], equal_nan=True) for part in table)
    columns = table[0] if is_repeated else table.reshape(-1, 4)
    rows = [" ".join(f"{value:.10g}" for value in row.round(9) + 0.0) + "\n" for row in columns.T]
    if np.isnan(vectors).all():
        return {BVAL: rows[0].encode()}
    return {BVAL: rows[0].encode(), BVEC: "".join(rows[1:]).encode()}
