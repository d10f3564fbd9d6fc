"""What a scan remembers of its DICOM source, so that its reconstruction can join the same study."""

from dataclasses import dataclass, replace

import numpy as np

from mri_rffast.io.dicom.frames import Frame
from mri_rffast.io.dicom.tags import Tags
from mri_rffast.io.geometry import volumes_of
from mri_rffast.io.scan import Scan

# Only these are carried over, so nothing private or stale can be.
INHERITED = (
    *("PatientName", "PatientID", "IssuerOfPatientID", "PatientBirthDate", "PatientSex"),
    *("PatientAge", "PatientSize", "PatientWeight"),
    *("StudyInstanceUID", "StudyDate", "StudyTime", "StudyID", "StudyDescription"),
    *("AccessionNumber", "ReferringPhysicianName", "TimezoneOffsetFromUTC"),
    *("SeriesDate", "SeriesTime", "ProtocolName", "BodyPartExamined", "ImageLaterality"),
    *("PatientPosition", "FrameOfReferenceUID", "PositionReferenceIndicator"),
    *("Manufacturer", "ManufacturerModelName", "InstitutionName", "MagneticFieldStrength"),
    *("ScanningSequence", "SequenceVariant", "ScanOptions", "MRAcquisitionType", "SequenceName"),
    *("EchoTrainLength", "ImagingFrequency", "ImagedNucleus", "PixelBandwidth", "SliceThickness"),
    *("LossyImageCompression", "BurnedInAnnotation"),
)
# Read, to name and number the new series after the old, but not copied.
CONSULTED = ("SeriesInstanceUID", "SeriesNumber", "SeriesDescription")
# Enhanced files describe the sequence in other terms than the classic `ScanningSequence`.
SEQUENCE_KINDS = {
    "SE": ("EchoPulseSequence", ("SPIN", "BOTH")),
    "GR": ("EchoPulseSequence", ("GRADIENT", "BOTH")),
    "EP": ("EchoPlanarPulseSequence", ("YES",)),
    "IR": ("InversionRecovery", ("YES",)),
}


@dataclass(frozen=True, eq=False)
class Source:
    """The `header` of a scan that was read from DICOM.

    Attributes:
        frames: `(parts, ..., slices)`: the scan's leading axes, after the one or two parts that
            make up each of its images.
        affine: That of the scan as it was read, in the files' own axis order.
        radians_per_unit: For a series of phase images whose files give the unit.
    """

    attributes: dict[str, tuple[str, ...]]
    frames: np.ndarray
    affine: np.ndarray | None
    radians_per_unit: float | None = None

    def text(self, keyword: str) -> str:
        return "\\".join(self.attributes.get(keyword, ()))

    def frames_behind(self, index: tuple[int, ...]) -> list[Frame]:
        """The frames that the plane at `index` was read from, if they are known."""
        return [part[index] for part in self.frames]


def source_of(stored: Scan) -> Source:
    """What still holds of the source of a scan in file order. Empty unless that is DICOM."""
    source = stored._origin.header if stored._origin else None
    if not isinstance(source, Source):
        return Source({}, np.empty(0, object), None)
    same_planes = volumes_of(stored)[0].shape[:-2] == source.frames.shape[1:]
    if same_planes and np.array_equal(np.asarray(stored.affine), np.asarray(source.affine)):
        return source
    return replace(source, frames=np.empty(0, object))


def attributes_of(tags: Tags) -> dict[str, tuple[str, ...]]:
    """The values worth remembering, as text."""
    attributes = {name: tags.texts(name) for name in INHERITED + CONSULTED}
    sides = map(tags.texts, ("ImageLaterality", "FrameLaterality", "Laterality"))
    attributes["ImageLaterality"] = next(filter(None, sides), ())
    attributes["ScanningSequence"] = attributes["ScanningSequence"] or tuple(
        name for name, (keyword, values) in SEQUENCE_KINDS.items() if tags.text(keyword) in values
    )
    return {name: values for name, values in attributes.items() if values}
