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
# ucRefScanMode for no reference lines, for integrated ones, and for three interleaved kinds.
NOT_SEPARATE = (0, 1, 2, 16, 32, 64)
# Lines beyond this share of those shown are oversampling, not rounding.
OVERSAMPLED = 1.04
# The noise scan inside a measurement has its own bandwidth, in hertz per sample.
NOISE_BANDWIDTH = 130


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
        n_lines, n_partitions, n_images = (
            int(self.number("sKSpace", name))
            for name in ("lPhaseEncodingLines", "lPartitions", "lImagesPerSlab")
        )
        if self.number("sKSpace", "ucDimension") != THREE_DIMENSIONAL:
            n_partitions = n_images = 0
        n_rows = round(base * phase_fov / read_fov) if read_fov else 0
        phase_factor = self._oversampling("Phase", n_lines, n_rows)
        slice_factor = self._oversampling("Slice", n_partitions, n_images)
        return (
            Extent(round(base * factor), read_fov * factor, base, read_fov),
            Extent(n_lines, phase_fov * phase_factor, n_rows, phase_fov, line),
            Extent(n_partitions, thickness * slice_factor, n_images, thickness, partition),
        )

    def notes(self, path: Path) -> tuple[str, ...]:
        """What to know about this kind of sequence. Raises if it is not Cartesian."""
        if self.is_pulseq():
            return ("a Pulseq scan: the sequence may swap or mirror the protocol's orientation",)
        if name := TRAJECTORIES.get(int(self.number("sKSpace", "ucTrajectory"))):
            raise RffastError(f"{path}: the trajectory is {name}; only Cartesian scans are read")
        if self.number("sSliceAcceleration", "lMultiBandFactor") > 1:
            return ("slices that were excited together are not separated",)
        return ()

    def dwell(self, headers: np.ndarray, is_noise: np.ndarray) -> np.ndarray:
        """Nanoseconds per sample of each readout."""
        dwell = np.full(len(headers), self.number("sRXSPEC", "alDwellTime", 0))
        is_adjustment = "adj" in str(self.value("tSequenceFileName")).lower()
        if not (self.is_pulseq() or is_adjustment):
            dwell[is_noise] = 1e9 / NOISE_BANDWIDTH / headers["SamplesInScan"][is_noise].clip(1)
        return dwell

    def ramp_positions(self, n_samples: int, twixtools: Any) -> np.ndarray | None:
        """Where along kx the samples lie, if some were taken on the gradient's ramps."""
        if self.parameter("alRegridMode") < 2 or self.is_pulseq():
            return None
        parsed = {"Meas": twixtools.twixprot.parse_xprot(self.text), "MeasYaps": self.yaps}
        return twixtools.recon_helpers.calc_regrid_traj(parsed, n_samples)

    def _oversampling(self, axis: str, n_encoded: int, n_shown: int) -> float:
        """Some versions do not state it; the counts of lines then imply it."""
        if not n_encoded:
            return 1.0
        stated = self.number("sKSpace", f"d{axis}OversamplingForDialog")
        stated = stated or self.parameter(f"{axis.lower()}Oversampling")
        resolution = self.number("sKSpace", f"d{axis}Resolution") or 1
        implied = n_encoded / (n_shown * resolution) if n_shown else 1
        return 1 + stated if stated else implied if implied > OVERSAMPLED else 1.0


def read_protocol(content: bytes, twixprot: Any) -> Protocol:
    """`content` is a count of buffers, then a name, a length and the text of each."""
    buffers, position = {}, 4
    while head := BUFFER_HEAD.match(content, position):
        position = head.end() + struct.unpack("<L", head[2])[0]
        buffers[head[1]] = content[head.end() : position].decode("latin-1")
    yaps = HUGE_INDEX.sub("", buffers.get(b"MeasYaps") or buffers.get(b"Phoenix", ""))
    return Protocol(twixprot.parse_ascconv(yaps), buffers.get(b"Meas", ""))
