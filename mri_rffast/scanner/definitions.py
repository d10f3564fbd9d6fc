"""A sequence's `[DEFINITIONS]`: what interpreters read, and the description of its mask."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mri_rffast.sampling.mask_files.description import Description, find_description
from mri_rffast.scanner.events import TICK
from mri_rffast.scanner.gradient_echo import slice_positions
from mri_rffast.scanner.protocol import Protocol
from mri_rffast.scanner.timing import Timing

MASK_KEY = "RffastMask"
# Interpreters read lines into short buffers, so the description is cut into pieces.
PIECE = 200
# No field of view is this many metres, so the file is an old one that gives millimetres.
MILLIMETRES_FROM = 2


def definitions_for(timing: Timing, protocol: Protocol, description: str) -> dict[str, Any]:
    positions, thickness = slice_positions(timing, protocol), timing.excitation.thickness
    nx, ny, nz = (*timing.matrix, 1)[:3]
    pieces = (description[start : start + PIECE] for start in range(0, len(description), PIECE))
    return {
        "Name": f"rffast_gre{len(timing.matrix)}d",
        "FOV": [*timing.fov, float(np.ptp(positions)) + thickness][:3],
        "Matrix": [nx, ny, nz],
        "kSpaceCenterSample": nx // 2,
        "kSpaceCenterLine": ny // 2,
        "kSpaceCenterPartition": nz // 2,
        "PhaseResolution": timing.fov[0] / nx / (timing.fov[1] / ny),
        "SlicePositions": positions.tolist(),
        "SliceThickness": thickness,
        "SliceGap": protocol.gap / 1000,
        "TE": timing.te * TICK,
        "TR": timing.tr * TICK,
        "FlipAngle": float(protocol.flip_angle),
        # The colon keeps a piece that is all digits from being read as a number.
        **{f"{MASK_KEY}{index:04}": f":{piece}" for index, piece in enumerate(pieces)},
    }


def stated_description(definitions: Mapping[str, Any]) -> Description | None:
    keys = sorted(key for key in definitions if key.startswith(MASK_KEY))
    return find_description("".join(str(definitions[key])[1:] for key in keys))


def stated_fov(definitions: Mapping[str, Any]) -> np.ndarray:
    """Metres along x, y and z; 0 where the file does not say."""
    fov = _three(definitions.get("FOV"))
    return fov / 1000 if fov.max() >= MILLIMETRES_FROM else fov


def stated_matrix(definitions: Mapping[str, Any]) -> np.ndarray:
    """Samples along x, y and z; 0 where the file does not say."""
    separate = [_three(definitions.get(f"N{axis}"))[0] for axis in "xyz"]
    return _three(definitions.get("Matrix", separate)).astype(int)


def stated_thickness(definitions: Mapping[str, Any]) -> float:
    return float(_three(definitions.get("SliceThickness"))[0])


def _three(value: Any) -> np.ndarray:
    numbers = np.ravel([] if value is None or isinstance(value, str) else value)
    return np.nan_to_num(np.r_[numbers, 0.0, 0.0, 0.0][:3], posinf=0).clip(0, 2**31)
