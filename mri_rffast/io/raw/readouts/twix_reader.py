"""Siemens twix (`.dat`), from VB on: a text protocol, then a header and samples per readout.

twixtools knows each header's layout. The walk from one to the next is done here, since its own
`read_twix` prints warnings and takes a truncated file for a whole one.
"""

import ctypes
import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from io import FileIO
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from scipy.spatial.transform import Rotation

from mri_rffast.containers.flat import opener, read_into
from mri_rffast.containers.variables import parsing, truncated
from mri_rffast.errors import RffastError
from mri_rffast.extras import require
from mri_rffast.io.raw.readouts.labels import LABEL, REGRIDDED, Acquisition, Extent, Kind
from mri_rffast.io.scan import Origin
from mri_rffast.io.signatures import TWIX_TABLE_BYTES, has_twix_table
from mri_rffast.io.streams import read_head

BUFFER_HEAD = re.compile(rb"(\w+)\0(.{4})", re.DOTALL)
# twixtools grows a list up to any index that the text names.
HUGE_INDEX = re.compile(r"\[\d{5,}\]")
# One row of the table of coil elements: its name, its FFT scale, and the real and the imaginary
# part of its raw-data correction. The scanner leaves out a zero.
COIL_ROW = (
    r'\{\s*\{\s*"[^"]*"\s*\}' + r"\s*\{\s*(-?\d+\.?\d*(?:[eE][-+]?\d+)?)?\s*\}" * 3 + r"\s*\}\s*"
)
COIL_TABLE = re.compile(
    rf'"dRawDataCorrectionFactorIm">(?:(?!<Param).){{0,2000}}?((?:{COIL_ROW})+)', re.S
)
TRAJECTORIES = {2: "radial", 4: "spiral", 8: "BLADE"}
THREE_DIMENSIONAL = 4
# ucRefScanMode for no reference lines, for integrated ones, and for three interleaved kinds.
NOT_SEPARATE = (0, 1, 2, 16, 32, 64)
# Lines beyond this share of those shown are oversampling, not rounding.
OVERSAMPLED = 1.04
# The noise scan inside a measurement has its own bandwidth, in hertz per sample.
NOISE_BANDWIDTH = 130
COUNTERS = {
    **{"line": "Lin", "partition": "Par", "average": "Ave", "slice": "Sli"},
    **{"echo": "Eco", "phase": "Phs", "time": "Rep", "set": "Set"},
}
# EPI's navigators serve for feedback too, so these two flags give way to that of phase correction.
FEEDBACK = ("RTFEEDBACK", "HPFEEDBACK")
NOT_IMAGING = (
    *("REFPHASESTABSCAN", "PHASESTABSCAN", "RETRO_DUMMYSCAN"),
    *("SLICE_ACCEL_REFSCAN", "SLICE_ACCEL_PHASCOR", "noname60"),
)


@dataclass(frozen=True)
class Protocol:
    """The parsed `MeasYaps` buffer, and the text of two others, which is slow to parse whole."""

    yaps: dict[str, Any]
    text: str
    config: str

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

    def coil_factors(self, n_coils: int) -> tuple[np.ndarray | None, np.ndarray | None]:
        """Each channel's FFT scale and raw-data correction, `(coils, 1)`, where they matter.

        The scales even out the receivers' gains. Only their ratios are kept, since the common
        factor merely suits the range of the scanner's images. The correction undoes the lower gain
        with which the strong readouts near DC may be taken.
        """
        for table in COIL_TABLE.finditer(self.text + self.config):
            rows = [[float(cell or 0) for cell in row] for row in re.findall(COIL_ROW, table[1])]
            if len(rows) == n_coils and np.abs(rows).max() < 1e12:
                scales, real, imaginary = np.array(rows, np.float32).T[..., None]
                corrections = real + 1j * imaginary
                return (
                    scales / scales.mean() if scales.min() > 0 and np.ptp(scales) else None,
                    corrections if corrections.all() else None,
                )
        return None, None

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
    return Protocol(
        twixprot.parse_ascconv(yaps), buffers.get(b"Meas", ""), buffers.get(b"Config", "")
    )


@dataclass(frozen=True)
class Measurement:
    """One of a file's scans: a header per readout, and where in the file its first coil starts."""

    protocol: Protocol
    headers: np.ndarray
    labels: np.ndarray
    offsets: np.ndarray


def load(path: Path, variable: str | None) -> Acquisition:
    """The last measurement, or that numbered `variable`, with the noise of those before it."""
    twixtools = require("twixtools", "raw", f"{path}: reading Siemens twix")
    is_vb = not has_twix_table(read_head(path))
    with path.open("rb") as stream, parsing(path):
        spans = [(0, 0)] if is_vb else _spans(stream, path, twixtools.hdr_def)
        numbers = [str(number) for number in range(1, len(spans) + 1)]
        if variable is not None and str(variable) not in numbers:
            raise RffastError(f"{path}: --variable takes a measurement: {', '.join(numbers)}")
        chosen = int(variable or len(spans))
        main = _read(stream, path, spans[chosen - 1], is_vb, twixtools)
        labels, offsets = main.labels, main.offsets
        for span in spans[: chosen - 1][::-1]:
            if Kind.NOISE not in labels["kind"]:
                earlier = _read(stream, path, span, is_vb, twixtools)
                is_noise = earlier.labels["kind"] == Kind.NOISE
                labels = np.concatenate([labels, earlier.labels[is_noise]])
                offsets = np.concatenate([offsets, earlier.offsets[is_noise]])
        protocol, imaging = main.protocol, main.headers[main.labels["kind"] == Kind.IMAGING]
        extents, notes = protocol.extents(imaging), protocol.notes(path)
        ramps = protocol.ramp_positions(int(imaging["SamplesInScan"].max(initial=4)), twixtools)
    if len(spans) > 1:
        notes += (f"read measurement {chosen} of {len(spans)}; --variable chooses another",)
    is_regridded = labels["n_samples"] == (-1 if ramps is None else len(ramps))
    is_regridded &= labels["kind"] != Kind.NOISE
    is_regridded[: len(main.headers)] &= ~_flagged(
        main.headers, twixtools.mdh_def, "SKIP_REGRIDDING"
    )
    if is_regridded.any():
        notes += (REGRIDDED,)
    n_channels = int(imaging["UsedChannels"].max(initial=0))
    scales, corrections = protocol.coil_factors(n_channels)
    corrected = set(np.flatnonzero(_flagged(main.headers, twixtools.mdh_def, "RAWDATACORRECTION")))
    if scales is not None:
        notes += ("the coils were weighted by the ratios of their FFT scale factors",)
    if corrected and corrections is None:
        notes += (f"{len(corrected)} readouts ask for a raw-data correction that the header lacks",)
    elif corrected:
        notes += (f"the raw-data correction was applied to {len(corrected)} readouts",)
    reopen = opener(path)
    skip = ctypes.sizeof(getattr(twixtools.mdh_def, "VB17_header" if is_vb else "Channel_header"))

    def samples(rows: np.ndarray) -> Iterator[np.ndarray]:
        with reopen() as stream:
            yield from (readout(stream, row) for row in rows)

    def readout(stream: FileIO, row: int) -> np.ndarray:
        n_coils, n_samples = int(labels["n_coils"][row]), int(labels["n_samples"][row])
        block = np.empty((n_coils, skip + 8 * n_samples), np.uint8)
        read_into(block, stream, int(offsets[row]))
        stored = block[:, skip:].view("<c8")
        if n_coils == n_channels and scales is not None:
            stored = stored * scales
        if n_coils == n_channels and corrections is not None and row in corrected:
            stored = stored * corrections
        if not is_regridded[row]:
            return stored
        shift = float(main.headers["ReadOutOffcentre"][row])
        return twixtools.recon_helpers.perform_regrid(stored, ramps, shift)

    origin = Origin("Siemens twix", (path.absolute(),))
    return Acquisition(
        labels, samples, extents, origin, protocol.is_separate(), notes, protocol.is_pulseq()
    )


def _spans(stream: BinaryIO, path: Path, hdr_def: Any) -> list[tuple[int, int]]:
    """The offset and length of each measurement. Some exports leave the length zero."""
    content = stream.read(TWIX_TABLE_BYTES)
    if len(content) < TWIX_TABLE_BYTES:
        raise truncated(path, "it ends inside the table of measurements")
    table = np.frombuffer(content, hdr_def.MultiRaidFileHeader)[0]
    entries = table["entry"][: table["hdr"]["count_"]]
    return [(int(entry["off_"]), int(entry["len_"])) for entry in entries]


def _read(
    stream: BinaryIO, path: Path, span: tuple[int, int], is_vb: bool, twixtools: Any
) -> Measurement:
    (start, length), size = span, path.stat().st_size
    stream.seek(min(start, size))
    header_bytes = struct.unpack("<L", stream.read(4).ljust(4, b"\xff"))[0]
    if start + max(length, header_bytes) > size:
        raise truncated(path, f"it ends after {size:,} bytes, inside a measurement")
    protocol = read_protocol(stream.read(max(header_bytes - 4, 0)), twixtools.twixprot)
    kind = twixtools.mdh_def.VB17_header if is_vb else twixtools.mdh_def.Scan_header
    end = start + length if length else size
    found = list(_walk(stream, path, range(start + header_bytes, end), kind, twixtools.mdh_def))
    headers = np.frombuffer(b"".join(header for header, _ in found), np.dtype(kind))
    offsets = np.array([offset for _, offset in found], np.int64)
    return Measurement(protocol, headers, _labels(headers, protocol, twixtools.mdh_def), offsets)


def _walk(
    stream: BinaryIO, path: Path, span: range, kind: Any, mdh_def: Any
) -> Iterator[tuple[bytes, int]]:
    """Each readout's header, and the offset of its first coil, up to the closing header."""
    is_vb, header_bytes = kind is mdh_def.VB17_header, ctypes.sizeof(kind)
    coil_bytes = header_bytes if is_vb else ctypes.sizeof(mdh_def.Channel_header)
    position, is_finished = span.start, False
    while position + header_bytes <= span.stop:
        stream.seek(position)
        content = stream.read(header_bytes)
        header = kind.from_buffer_copy(content)
        if mdh_def.is_flag_set(header, "ACQEND"):
            return
        if mdh_def.is_flag_set(header, "SYNCDATA"):
            position += max(int(mdh_def.get_dma_len(header)), header_bytes)
            continue
        if header.UsedChannels == 0:
            break
        first_coil = position if is_vb else position + header_bytes
        position = first_coil + header.UsedChannels * (coil_bytes + 8 * header.SamplesInScan)
        is_finished = position <= span.stop and mdh_def.is_flag_set(header, "LASTSCANINMEAS")
        yield content, first_coil
    if not is_finished:
        raise truncated(path, "the readouts stop before the end of the scan")


def _flagged(headers: np.ndarray, mdh_def: Any, *names: str) -> np.ndarray:
    bits = sum(1 << mdh_def.mask_dict[name] for name in names)
    return headers["EvalInfoMask"] & np.uint64(bits) != 0


def _labels(headers: np.ndarray, protocol: Protocol, mdh_def: Any) -> np.ndarray:
    flagged = partial(_flagged, headers, mdh_def)
    labels = np.zeros(len(headers), LABEL)
    labels["kind"][flagged("PATREFSCAN") & ~flagged("PATREFANDIMASCAN")] = Kind.REFERENCE
    labels["kind"][flagged(*FEEDBACK)] = Kind.OTHER
    labels["kind"][flagged("PHASCOR")] = Kind.PHASE_CORRECTION
    labels["kind"][flagged(*NOT_IMAGING)] = Kind.OTHER
    labels["kind"][flagged("NOISEADJSCAN")] = Kind.NOISE
    for name, counter in COUNTERS.items():
        labels[name] = headers["Counter"][counter]
    labels["n_coils"], labels["n_samples"] = headers["UsedChannels"], headers["SamplesInScan"]
    labels["centre_sample"], labels["is_reversed"] = headers["CenterCol"], flagged("REFLECT")
    labels["clock"] = headers["TimeStamp"]
    labels["dwell"] = protocol.dwell(headers, labels["kind"] == Kind.NOISE)
    for axis, name in enumerate(("Sag", "Cor", "Tra")):
        labels["position"][:, axis] = headers["SliceData"]["SlicePos"][name]
    quaternions = headers["SliceData"]["Quaternion"]
    known = np.abs(np.abs(quaternions).clip(max=2).astype(float) ** 2 @ np.ones(4) - 1) < 0.01
    if known.any():
        # The columns are the phase, read and slice gradients. Siemens' signal has the opposite
        # sign in its exponent, so an inverse transform runs against each of them.
        gradients = Rotation.from_quat(quaternions[known][:, [1, 2, 3, 0]]).as_matrix()
        labels["directions"][known] = -gradients.transpose(0, 2, 1)[:, [1, 0, 2]]
    return labels
