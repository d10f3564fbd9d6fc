"""A DICOM series' acquisition parameters under their BIDS names, with times in seconds."""

import math
import struct
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from mri_rffast.io.dicom.derived import Source
from mri_rffast.io.dicom.frames import Frame, image_tags
from mri_rffast.io.dicom.meaning import unit_of
from mri_rffast.io.dicom.pepolar import reversals
from mri_rffast.io.dicom.tags import Private, Tags, csa_numbers, open_header, read_csa
from mri_rffast.io.scan import Origin, Scan
from mri_rffast.io.sidecars import with_time_step

# Siemens keeps these in its CSA header until XA software, and from then on in attributes.
SIEMENS_FRAME = Private("SIEMENS", "SIEMENS MR SDI 02", 0x002111FE)
SIEMENS_FIELDS = {
    "PhaseEncodingDirectionPositive": Private("SIEMENS", "SIEMENS MR SDI 02", 0x0021111C),
    "BandwidthPerPixelPhaseEncode": Private("SIEMENS", "SIEMENS MR SDI 02", 0x00211153, "<f8"),
    "RealDwellTime": Private("SIEMENS", "SIEMENS MR SDI 02", 0x00211142),
    "TimeAfterStart": Private("SIEMENS", "SIEMENS MR SDI 02", 0x00211104),
}
SIEMENS_TILE_TIMES = Private("SIEMENS", "SIEMENS MR HEADER", 0x00191029, "<f8")
GE_SLICE_TIMER = Private("GE", "GEMS_RELA_01", 0x0021105E)
GE_ECHO_SPACING = Private("GE", "GEMS_PARM_01", 0x0043102C, "<i2")
GE_SAMPLED_SHARE = Private("GE", "GEMS_PARM_01", 0x00431083)
GE_POLARITIES = {"LINEAR": "-", "REVERSE_LINEAR": ""}
# Older software gives the polarity only in a copy of its raw data's header. By the header's first
# revision: the offsets of its flags for the polarity and for EPI, and of the order of ky.
GE_RAW_HEADER = Private("GE", "GEMS_PARM_01", 0x0043102A)
GE_RAW_OFFSETS = {5.0: (0x30, 0x3A, 0x394), 25.002: (0x7C, 0x86, 0x354)}
GE_LAST_REVISION = 40
GE_FLIPPED, GE_EPI, GE_BOTTOM_UP = 0x4, 0x800, 2

VENDORS = {"SIEMENS": "Siemens", "PHILIPS": "Philips", "GE": "GE", "UIH": "UIH"}
TEXTS = ("MRAcquisitionType", "ScanningSequence", "SequenceVariant", "ScanOptions", "SequenceName")
NUMBERS = (
    *("MagneticFieldStrength", "PixelBandwidth", "EchoTrainLength"),
    *("SliceThickness", "SpacingBetweenSlices", "ParallelReductionFactorInPlane"),
)
# What may change from volume to volume, and how many of DICOM's units make one of BIDS's.
PER_VOLUME = {"RepetitionTime": 1000, "EchoTime": 1000, "InversionTime": 1000, "FlipAngle": 1}
# Times are kept to a nanosecond, which hides the rounding of a change of unit.
DECIMALS = 9
# Seconds. Siemens stamps times in ticks of 2.5 ms, and two of them may each be a tick off.
CLOCK_JITTER = 0.006


def with_protocol(scan: Scan) -> Scan:
    """A scan just read from DICOM, still in file order, with its `Origin.protocol`."""
    origin = scan._origin
    assert origin is not None
    source: Source = origin.header
    volumes = source.frames[0].reshape(-1, source.frames.shape[-1])
    (tags,) = _tags_of(volumes[0, :1].tolist())
    vendor = next((name for start, name in VENDORS.items() if tags.vendor.startswith(start)), None)
    fields: dict[str, Any] = {
        "Modality": tags.text("Modality"),
        "Manufacturer": vendor or tags.text("Manufacturer"),
        "ManufacturersModelName": tags.text("ManufacturerModelName"),
        **{name: source.text(name) for name in TEXTS},
        **{name: tags.number(name) for name in NUMBERS},
        **_per_volume(volumes),
    }
    if source.frames.flat[0].component == source.frames.flat[-1].component:
        fields["Units"] = unit_of(tags)
    is_series = len(volumes) > 1 and "time" in scan.axes
    if is_series:
        fields = with_time_step(fields, origin.time_step)
    is_epi = "EP" in source.attributes.get("ScanningSequence", ())
    fields |= _phase_encoding(tags, origin, volumes[0, 0], is_epi)
    if (is_epi or is_series) and fields["MRAcquisitionType"] != "3D":
        fields["SliceTiming"] = _slice_timing(volumes, fields.get("RepetitionTime"))
    known = {name: value for name, value in fields.items() if value}
    return replace(scan, _origin=replace(origin, protocol=known))


def _tags_of(frames: list[Frame]) -> list[Tags]:
    """The attributes of each frame. Each file is read once."""
    by_file = {}
    for file in {frame.file for frame in frames}:
        n_images = 1 + max(frame.index for frame in frames if frame.file is file)
        with open_header(file.path) as (dataset, _):
            # Long values are read on first use, which must be while the file is open.
            by_file[file] = [_loaded(tags) for tags in image_tags(dataset, n_images)]
    return [by_file[frame.file][frame.index] for frame in frames]


def _loaded(tags: Tags) -> Tags:
    read_csa(tags)
    tags.value(GE_RAW_HEADER)
    return Tags(*tags.items(SIEMENS_FRAME), *tags.datasets)


def _per_volume(volumes: np.ndarray) -> dict[str, float | list[float]]:
    """One value for all `(volumes, slices)`, or one for each volume. None that varies by slice."""
    fields: dict[str, float | list[float]] = {}
    for name, per_unit in PER_VOLUME.items():
        values = np.array([[frame.timing.get(name, 0) for frame in one] for one in volumes])
        if values.any() and np.allclose(values, values[:, :1]):
            listed = (values[:, 0] / per_unit).round(DECIMALS).tolist()
            fields[name] = listed if len(set(listed)) > 1 else listed[0]
    return fields


def _phase_encoding(tags: Tags, origin: Origin, frame: Frame, is_epi: bool) -> dict[str, Any]:
    """What distortion correction needs. `i` runs along DICOM's rows, and `j` down its columns."""
    if origin.phase_axis is None:
        return {}
    n_lines = frame.shape[1 - origin.phase_axis]
    sign, spacing, fields = None, None, dict[str, Any]()
    if tags.vendor.startswith("SIEMENS"):
        sign = {0.0: "-", 1.0: ""}.get(_siemens(tags, "PhaseEncodingDirectionPositive", -1))
        if (bandwidth := _siemens(tags, "BandwidthPerPixelPhaseEncode")) > 0:
            spacing = 1 / (bandwidth * n_lines)
        fields["DwellTime"] = _siemens(tags, "RealDwellTime") / 1e9
    elif tags.vendor.startswith("GE") and is_epi:
        sign, spacing = _ge_polarity(tags), _ge_echo_spacing(tags)
    axis = "ij"[origin.phase_axis]
    if sign is None:
        fields["PhaseEncodingAxis"] = axis
    else:
        fields["PhaseEncodingDirection"] = axis + sign
    if spacing:
        fields["EffectiveEchoSpacing"] = round(spacing, DECIMALS)
        fields["TotalReadoutTime"] = round(spacing * (n_lines - 1), DECIMALS)
    return fields


def _siemens(tags: Tags, name: str, default: float = 0) -> float:
    found = csa_numbers(read_csa(tags), name) or tags.numbers(SIEMENS_FIELDS[name])
    return found[0] if found else default


def _ge_polarity(tags: Tags) -> str | None:
    """The sign of the phase-encode direction, if all volumes share one."""
    pattern, stated = reversals(tags), _ge_stated_polarity(tags)
    if stated is None or pattern is None or pattern[0] != pattern[1]:
        return None
    return "-" if bool(stated) != pattern[0] else ""


def _ge_stated_polarity(tags: Tags) -> str | None:
    if ordering := tags.text("RectilinearPhaseEncodeReordering"):
        return GE_POLARITIES.get(ordering)
    block = tags.value(GE_RAW_HEADER)
    with suppress(struct.error, TypeError):
        (start,) = struct.unpack_from("<H", block, 24)
        revision = round(struct.unpack_from("<f", block, start)[0], 3)
        if known := [first for first in GE_RAW_OFFSETS if first <= revision <= GE_LAST_REVISION]:
            places = GE_RAW_OFFSETS[max(known)]
            flags, kind, order = (struct.unpack_from("<H", block, start + at)[0] for at in places)
            if kind & GE_EPI:
                return "-" if bool(flags & GE_FLIPPED) != (order == GE_BOTTOM_UP) else ""
    return None


def _ge_echo_spacing(tags: Tags) -> float | None:
    """The time that the echo train would take with no partial Fourier, per line of its matrix."""
    microseconds, share = tags.number(GE_ECHO_SPACING), tags.number(GE_SAMPLED_SHARE) or 1
    n_lines = max(tags.numbers("AcquisitionMatrix", 4)[2:], default=0)
    if not microseconds or n_lines < 2 or not 0 < share <= 1:
        return None
    multiple = 4 if "PFF" in tags.texts("ScanOptions") else 2
    # The share has six digits, so a third of 96 lines must not round up to 34.
    n_echoes = multiple * math.ceil(round(n_lines * share / multiple, 3))
    return (n_echoes - 1) * microseconds / 1e6 / (n_lines - 1)


def _slice_timing(volumes: np.ndarray, repetition_time: object) -> list[float] | None:
    """When each slice was excited, if the files say and the times fit into one repetition."""
    frames = volumes[:2].ravel().tolist()
    found = np.reshape([*map(_slice_time, frames, _tags_of(frames))], volumes[:2].shape)
    found -= found.min(axis=1, keepdims=True)
    # A first volume may hold the times of a multiband reference scan, or of a timer at rest.
    times = found[0] if np.allclose(found[0], found[-1], atol=CLOCK_JITTER) else found[-1]
    is_fine = (times % 1).any()  # Stamps in whole seconds cannot time slices.
    if is_fine and isinstance(repetition_time, float) and times.max() < repetition_time:
        return times.round(6).tolist()
    return None


def _slice_time(frame: Frame, tags: Tags) -> float:
    """In seconds from any start, or NaN."""
    if tags.vendor.startswith("GE"):
        timer = tags.number(GE_SLICE_TIMER)
        return math.nan if timer is None else timer
    (row, column), (height, width) = frame.corner, frame.shape
    tile = row // height * (frame.file.shape[2] // width) + column // width
    if frame.shape != frame.file.shape[1:] and not tags.vendor.startswith("UIH"):
        listed = csa_numbers(read_csa(tags), "MosaicRefAcqTimes") or tags.numbers(
            SIEMENS_TILE_TIMES
        )
        return listed[tile] / 1000 if tile < len(listed) else math.nan
    if (elapsed := tags.number(SIEMENS_FIELDS["TimeAfterStart"])) is not None:
        return elapsed
    if frame.clock is not None and tags.vendor.startswith(("SIEMENS", "UIH")):
        return frame.clock
    return math.nan
