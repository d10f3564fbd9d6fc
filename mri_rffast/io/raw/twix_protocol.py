"""The text protocol at the head of a twix measurement."""

import re
import struct
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mri_rffast.errors import RffastError
from mri_rffast.io.raw.acquisition import Extent

BUFFER_HEAD = re.compile(rb"(\w+)\0(.{4})", re.DOTALL)
# twixtools grows a list up to any index that the text names.
HUGE_INDEX = re.compile(r"\[\d{5,}\]")
TRAJECTORIES = {2: "radial", 4: "spiral", 8: "BLADE"}
THREE_DIMENSIONAL = 4
# ucRefScanMode for no, and for integrated, reference lines.
NOT_SEPARATE = (0, 1, 2)


@dataclass(frozen=True)
class Protocol:
    """The parsed `MeasYaps` buffer, and the text of the others, which is slow to parse whole."""

    yaps: dict[str, Any]
    text: str

    def value(self, *keys: str | int) -> Any:
        found: Any = self.yaps
        try:
            for key in keys:
                found = found[key]
        except (KeyError, IndexError, TypeError):
            return None
        return found

    def number(self, *keys: str | int) -> float:
        """Zero if missing, which is how the scanner leaves out a zero."""
        found = self.value(*keys)
        return float(found) if isinstance(found, int | float) and 0 < found < 1e12 else 0.0

    def parameter(self, name: str) -> float:
        pattern = rf'<Param(?:Long|Double)\."{name}">\s*{{\s*(?:<Precision>\s*\d+\s+)?(\d+\.?\d*)\s'
        found = re.search(pattern, self.text)
        return float(found[1]) if found else 0.0

    def is_pulseq(self) -> bool:
        """Pulseq's interpreter leaves the matrix in the protocol at its default."""
        return bool(re.search("pulseq|external", str(self.value("tSequenceFileName")), re.I))

    def is_separate(self) -> bool:
        return self.number("sPat", "ucRefScanMode") not in NOT_SEPARATE and not self.is_pulseq()

    def extents(self, imaging: np.ndarray) -> tuple[Extent, Extent, Extent]:
        """What the protocol and the headers of the `imaging` readouts claim of each axis."""
        read_fov, phase_fov, thickness = (
            self.number("sSliceArray", "asSlice", 0, name)
            for name in ("dReadoutFOV", "dPhaseFOV", "dThickness")
        )
        line, partition = (
            int(imaging[name][0]) if len(imaging) else None for name in ("CenterLin", "CenterPar")
        )
        base = int(self.number("sKSpace", "lBaseResolution"))
        if self.is_pulseq() or not base:
            return (
                Extent(fov=read_fov),
                Extent(fov=phase_fov, centre=line or None),
                Extent(fov=thickness, centre=partition or None),
            )
        factor = self.parameter("flReadoutOSFactor") or 2
        phase_factor, slice_factor = (
            1 + self.number("sKSpace", f"d{name}OversamplingForDialog")
            for name in ("Phase", "Slice")
        )
        n_lines, n_partitions, n_images = (
            int(self.number("sKSpace", name))
            for name in ("lPhaseEncodingLines", "lPartitions", "lImagesPerSlab")
        )
        if self.number("sKSpace", "ucDimension") != THREE_DIMENSIONAL:
            n_partitions, n_images, slice_factor = 0, 0, 1
        n_rows = round(base * phase_fov / read_fov) if read_fov else 0
        return (
            Extent(round(base * factor), read_fov * factor, base, read_fov),
            Extent(n_lines, phase_fov * phase_factor, n_rows, phase_fov, line),
            Extent(n_partitions, thickness * slice_factor, n_images, thickness, partition),
        )

    def notes(self, path: Path) -> tuple[str, ...]:
        """What to know about this kind of sequence. Raises if it is not Cartesian."""
        if self.is_pulseq():
            return ("a Pulseq scan: its orientation assumes a readout along the sequence's x axis",)
        if name := TRAJECTORIES.get(int(self.number("sKSpace", "ucTrajectory"))):
            raise RffastError(f"{path}: the trajectory is {name}; only Cartesian scans are read")
        notes = []
        if self.parameter("alRegridMode") > 1:
            notes.append("samples taken on the gradient ramps are not regridded")
        if self.number("sSliceAcceleration", "lMultiBandFactor") > 1:
            notes.append("slices that were excited together are not separated")
        return tuple(notes)


def read_protocol(content: bytes, twixprot: Any) -> Protocol:
    """`content` is a count of buffers, then a name, a length and the text of each."""
    buffers, position = {}, 4
    while head := BUFFER_HEAD.match(content, position):
        position = head.end() + struct.unpack("<L", head[2])[0]
        buffers[head[1]] = content[head.end() : position].decode("latin-1")
    yaps = HUGE_INDEX.sub("", buffers.get(b"MeasYaps") or buffers.get(b"Phoenix", ""))
    return Protocol(twixprot.parse_ascconv(yaps), buffers.get(b"Meas", ""))
