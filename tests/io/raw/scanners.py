"""Writes the same readouts as ISMRMRD or as twix, so that one test serves both."""

import struct
from dataclasses import dataclass, field

import ismrmrd
import numpy as np
from scipy.spatial.transform import Rotation
from twixtools import mdh_def

ISMRMRD_FLAGS = {
    "noise": [ismrmrd.ACQ_IS_NOISE_MEASUREMENT],
    "reference": [ismrmrd.ACQ_IS_PARALLEL_CALIBRATION],
    "both": [ismrmrd.ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING],
    "reversed": [ismrmrd.ACQ_IS_REVERSE],
    "navigator": [ismrmrd.ACQ_IS_NAVIGATION_DATA],
    "dummy": [ismrmrd.ACQ_IS_DUMMYSCAN_DATA],
    "phase_correction": [ismrmrd.ACQ_IS_PHASECORR_DATA],
    "feedback": [ismrmrd.ACQ_IS_RTFEEDBACK_DATA],
}
TWIX_FLAGS = {
    "noise": ["NOISEADJSCAN"],
    "reference": ["PATREFSCAN"],
    "both": ["PATREFSCAN", "PATREFANDIMASCAN"],
    "reversed": ["REFLECT"],
    "navigator": ["RTFEEDBACK"],
    "dummy": ["RETRO_DUMMYSCAN"],
    "phase_correction": ["PHASCOR"],
    "feedback": ["HPFEEDBACK"],
    "gridded": ["SKIP_REGRIDDING"],
    "low_gain": ["RAWDATACORRECTION"],
}
COUNTERS = {
    "line": ("kspace_encode_step_1", "Lin"),
    "partition": ("kspace_encode_step_2", "Par"),
    "average": ("average", "Ave"),
    "slice": ("slice", "Sli"),
    "echo": ("contrast", "Eco"),
    "time": ("repetition", "Rep"),
    "phase": ("phase", "Phs"),
    "set": ("set", "Set"),
}


class Readout:
    """`data` is `(coils, samples)`. `labels` are counters, `centre`, `position`, `dwell`, `k`."""

    def __init__(self, data, *flags, **labels):
        self.data, self.flags, self.labels = np.ascontiguousarray(data, np.complex64), flags, labels
        self.centre = labels.get("centre", self.data.shape[1] // 2)
        self.position = labels.get("position", (0, 0, 0))


def lines_of(k, lines=None, *flags, **labels):
    """A readout per row of `(coils, ny, nx)`."""
    lines = range(k.shape[1]) if lines is None else lines
    return [Readout(k[:, line], *flags, line=line, **labels) for line in lines]


@dataclass
class Protocol:
    """Sizes are (x, y, z). Shown voxels are 2 x 2 x 5 mm. `directions` are rows, in LPS."""

    encoded: tuple
    shown: tuple | None = None
    oversampling: tuple = (1, 1, 1)
    centre: tuple | None = None
    directions: np.ndarray = field(default_factory=lambda: np.eye(3))
    separate: bool = False
    trajectory: str = "cartesian"
    sequence: str = "gre"
    dwell: float = 10
    meas: str = ""

    def __post_init__(self):
        self.shown = self.shown or tuple(
            round(n / factor) for n, factor in zip(self.encoded, self.oversampling, strict=True)
        )
        self.centre = self.centre or (self.encoded[1] // 2, self.encoded[2] // 2)
        self.shown_fov = np.multiply(self.shown, (2, 2, 5))


def ismrmrd_xml(protocol):
    def space(name, sizes, fovs):
        size, fov = (
            "".join(f"<{axis}>{value}</{axis}>" for axis, value in zip("xyz", values, strict=True))
            for values in (sizes, fovs)
        )
        fields = f"<matrixSize>{size}</matrixSize><fieldOfView_mm>{fov}</fieldOfView_mm>"
        return f"<{name}>{fields}</{name}>"

    limits = "".join(
        f"<kspace_encoding_step_{n}><center>{centre}</center></kspace_encoding_step_{n}>"
        for n, centre in enumerate(protocol.centre, 1)
    )
    mode = "separate" if protocol.separate else "embedded"
    return (
        '<?xml version="1.0"?><ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD"><encoding>'
        + space("encodedSpace", protocol.encoded, protocol.shown_fov * protocol.oversampling)
        + space("reconSpace", protocol.shown, protocol.shown_fov)
        + f"<encodingLimits>{limits}</encodingLimits>"
        + f"<trajectory>{protocol.trajectory}</trajectory>"
        + f"<parallelImaging><calibrationMode>{mode}</calibrationMode></parallelImaging>"
        + f"</encoding><measurementInformation><protocolName>{protocol.sequence}</protocolName>"
        + "</measurementInformation></ismrmrdHeader>"
    )


def write_ismrmrd(path, readouts, protocol, group="dataset"):
    acquisitions = []
    for readout in readouts:
        acquisition = ismrmrd.Acquisition.from_array(readout.data, readout.labels.get("k"))
        acquisition.center_sample = readout.centre
        acquisition.sample_time_us = readout.labels.get("dwell", protocol.dwell)
        acquisition.discard_pre, acquisition.discard_post = readout.labels.get("discard", (0, 0))
        acquisition.acquisition_time_stamp = readout.labels.get("clock", 0)
        acquisition.encoding_space_ref = readout.labels.get("space", 0)
        acquisition.position[:] = readout.position
        acquisition.read_dir[:], acquisition.phase_dir[:], acquisition.slice_dir[:] = (
            protocol.directions
        )
        for name, (counter, _) in COUNTERS.items():
            setattr(acquisition.idx, counter, readout.labels.get(name, 0))
        for flag in (flag for name in readout.flags for flag in ISMRMRD_FLAGS[name]):
            acquisition.set_flag(flag)
        acquisitions.append(acquisition)
    with ismrmrd.File(str(path), "a") as file:
        file[group].acquisitions = acquisitions
    with ismrmrd.Dataset(str(path), group) as dataset:
        dataset.write_xml_header(ismrmrd_xml(protocol))
    return path


def _twix_header(protocol):
    fields = {
        "tSequenceFileName": f'"%SiemensSeq%\\{protocol.sequence}"',
        "sRXSPEC.alDwellTime[0]": round(1000 * protocol.dwell),
        "sKSpace.lBaseResolution": protocol.shown[0],
        "sKSpace.lPhaseEncodingLines": protocol.encoded[1],
        "sKSpace.lPartitions": protocol.encoded[2],
        "sKSpace.lImagesPerSlab": protocol.shown[2],
        "sKSpace.dPhaseOversamplingForDialog": protocol.oversampling[1] - 1,
        "sKSpace.ucDimension": "0x4" if protocol.encoded[2] > 1 else "0x2",
        "sKSpace.ucTrajectory": "0x2" if protocol.trajectory == "radial" else "0x1",
        "sPat.ucRefScanMode": "0x4" if protocol.separate else "0x2",
    }
    for name, fov in zip(("ReadoutFOV", "PhaseFOV", "Thickness"), protocol.shown_fov, strict=True):
        fields[f"sSliceArray.asSlice[0].d{name}"] = fov
    yaps = "".join(f"{name}\t = \t{value}\n" for name, value in fields.items())
    factor = protocol.oversampling[0]
    buffers = {
        "Config": "",
        "Meas": f'<ParamDouble."flReadoutOSFactor"> {{ <Precision> 6 {factor} }}\n{protocol.meas}',
        "MeasYaps": f"### ASCCONV BEGIN ###\n{yaps}### ASCCONV END ###",
    }
    body = b"".join(
        name.encode() + b"\0" + struct.pack("<L", len(text)) + text.encode()
        for name, text in buffers.items()
    )
    body += bytes(-(len(body) + 8) % 32)
    return struct.pack("<2L", len(body) + 8, len(buffers)) + body


def _twix_measurement(readouts, protocol, is_vb):
    kind = mdh_def.VB17_header if is_vb else mdh_def.Scan_header
    read, phase, _ = -np.asarray(protocol.directions, float)
    x, y, z, w = Rotation.from_matrix(np.transpose([phase, read, np.cross(phase, read)])).as_quat()
    parts = [_twix_header(protocol)]
    for readout in readouts:
        header = kind(UsedChannels=len(readout.data), SamplesInScan=readout.data.shape[1])
        header.CenterCol, (header.CenterLin, header.CenterPar) = readout.centre, protocol.centre
        header.SliceData.SlicePos = mdh_def.SlicePos(*readout.position)
        header.SliceData.Quaternion[:] = w, x, y, z
        header.TimeStamp = readout.labels.get("clock", 0)
        for name, (_, counter) in COUNTERS.items():
            setattr(header.Counter, counter, readout.labels.get(name, 0))
        mdh_def.set_flags(header, [flag for name in readout.flags for flag in TWIX_FLAGS[name]])
        before_coil = bytes(header if is_vb else mdh_def.Channel_header())
        parts += [] if is_vb else [bytes(header)]
        parts += [before_coil + coil.tobytes() for coil in readout.data]
    physiology, closing = kind(FlagsAndDMALength=len(bytes(kind())) + 64), kind()
    mdh_def.add_flag(physiology, "SYNCDATA")
    mdh_def.add_flag(closing, "ACQEND")
    parts.insert(1, bytes(physiology) + b"\xff" * 64)
    return b"".join([*parts, bytes(closing)])


def write_vb(path, readouts, protocol):
    path.write_bytes(_twix_measurement(readouts, protocol, is_vb=True))
    return path


def write_ve(path, readouts, protocol, before=()):
    """`before` holds the `(readouts, protocol)` of earlier measurements."""
    measurements = [_twix_measurement(*scan, False) for scan in (*before, (readouts, protocol))]
    table, body = struct.pack("<2L", 0, len(measurements)), b""
    for measurement in measurements:
        body += bytes(-len(body) % 512)
        table += struct.pack("<2L2Q128x", 1, 1, 10240 + len(body), len(measurement))
        body += measurement
    path.write_bytes(table.ljust(10240, b"\0") + body)
    return path
