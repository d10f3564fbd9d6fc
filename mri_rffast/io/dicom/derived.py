"""What a derived series shares: what it inherits from its source, and the record of its making."""

import uuid
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from pydicom import Dataset, FileMetaDataset, config
from pydicom.datadict import dictionary_VM, dictionary_VR
from pydicom.uid import UID, ExplicitVRLittleEndian, MRImageStorage
from pydicom.valuerep import MAX_VALUE_LEN, validate_value

from mri_rffast.containers.variables import one_line
from mri_rffast.io.dicom.frames import Frame
from mri_rffast.io.dicom.tags import Tags, decimal, numbers_in
from mri_rffast.io.geometry import volumes_of
from mri_rffast.io.record import DESCRIPTION, PREDICTED_ERROR, SOFTWARE, Record, decode_record
from mri_rffast.io.scan import Scan
from mri_rffast.version import __version__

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

# Derived series are numbered after everything that the scanner wrote.
SERIES = {
    "image": (10_000, "R-FFAST research reconstruction"),
    "phase": (20_000, "R-FFAST research reconstruction phase"),
    PREDICTED_ERROR: (30_000, "R-FFAST predicted error"),
}
MAX_INTEGER_STRING = 2**31 - 1
# The standard wants these present even when nothing is known.
REQUIRED = (
    *("PatientName", "PatientID", "PatientBirthDate", "PatientSex", "PatientPosition"),
    *("StudyDate", "StudyTime", "StudyID", "AccessionNumber", "ReferringPhysicianName"),
    *("Manufacturer", "PositionReferenceIndicator", "SliceThickness"),
    *("ScanOptions", "MRAcquisitionType", "EchoTrainLength"),
    # Unlike the series' `Laterality`, this is valid for paired and unpaired body parts alike.
    "ImageLaterality",
)
ENUMERATED = {
    "PatientSex": {"M", "F", "O"},
    "ImageLaterality": {"L", "R", "U", "B"},
    "MRAcquisitionType": {"2D", "3D"},
    "ScanningSequence": {"SE", "IR", "GR", "EP", "RM"},
    "LossyImageCompression": {"00", "01"},
    "BurnedInAnnotation": {"YES", "NO"},
}

# Coding schemes that start with 99 are local ones.
SCHEME = "99RFFAST"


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


def make_uid(*parts: object) -> str:
    """The UID that `parts` always give, and that nothing else does."""
    return f"2.25.{uuid.uuid5(uuid.NAMESPACE_OID, repr((SOFTWARE, *parts))).int}"


IMPLEMENTATION_UID = make_uid("implementation")


def series_dataset(
    source: Source, study: str, fingerprint: str, record: str, content: str
) -> Dataset:
    """A new series in the study of `source`, or in one of its own if `source` names none.

    Args:
        study: The digest from which a new patient, study and frame of reference are named.
        fingerprint: Of everything that is written. All other new UIDs come from it.
        content: One of `SERIES`.
    """
    dataset = Dataset()
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    dataset.file_meta.ImplementationClassUID = UID(IMPLEMENTATION_UID)
    dataset.file_meta.ImplementationVersionName = SOFTWARE.upper()
    dataset.SOPClassUID, dataset.Modality = MRImageStorage, "MR"
    if not "".join(map(source.text, source.attributes)).isascii():
        dataset.SpecificCharacterSet = "ISO_IR 192"
    if not source.text("StudyInstanceUID"):
        # With no ID, an archive would file every such scan under one patient.
        dataset.PatientName, dataset.PatientID = "Research^Scan", f"RFFAST-{study[:12]}"
        dataset.StudyID = "1"
    dataset.StudyInstanceUID = make_uid(study, "study")
    dataset.FrameOfReferenceUID = make_uid(study, "frame of reference")
    dataset.ScanningSequence, dataset.SequenceVariant = "RM", "NONE"
    _inherit(dataset, source)

    dataset.SeriesInstanceUID = make_uid(fingerprint, "series", content == "phase")
    digits = source.text("SeriesNumber")[:10]
    number = int(digits) if digits.isdecimal() else 1
    offset, title = SERIES[content]
    dataset.SeriesNumber = min(number + offset, MAX_INTEGER_STRING)
    dataset.SeriesDescription = _fit("LO", f"{title} {source.text('SeriesDescription')}")
    dataset.SoftwareVersions = f"{SOFTWARE} {__version__}"
    dataset.DerivationDescription = dataset.ImageComments = DESCRIPTION
    dataset.ContributingEquipmentSequence = [_this_software()]
    _add_record(dataset, record)
    return dataset


def set_uid(dataset: Dataset, keyword: str, value: str) -> None:
    """Copy a UID as it is, even a malformed one: the link to its owner matters more."""
    with warnings.catch_warnings(action="ignore"):
        setattr(dataset, keyword, _fit("UI", value.encode("ascii", "ignore").decode()))


def _inherit(dataset: Dataset, source: Source) -> None:
    for keyword in INHERITED:
        values = source.attributes.get(keyword, ())
        if values and dictionary_VR(keyword) == "UI":
            set_uid(dataset, keyword, values[0])
        elif values := _valid(keyword, values):
            setattr(dataset, keyword, list(values) if values[1:] else values[0])
    for keyword in REQUIRED:
        dataset.setdefault(keyword, None)


def _valid(keyword: str, values: Sequence[str]) -> tuple[str, ...]:
    """`values` in the form that the standard asks for. Those that have none are dropped."""
    kind, kept = dictionary_VR(keyword), []
    for value in values[: 1 if dictionary_VM(keyword) == "1" else None]:
        try:
            if kind == "DS":
                (number,) = numbers_in([value])
                value = decimal(number) if number > 0 else ""
            elif kind in ("DA", "TM"):  # Old files punctuate them.
                value = value.replace("." if kind == "DA" else ":", "").replace("-", "")
            value = _fit(kind, value)
            validate_value(kind, value, config.RAISE)
        except ValueError:
            continue
        if value and value in ENUMERATED.get(keyword, {value}):
            kept.append(value)
    return tuple(kept)


def _fit(kind: str, text: str) -> str:
    """`text` as one value of that value representation, cut to its length in bytes."""
    content = one_line(text.replace("\\", "/")).encode(errors="replace")
    return content[: MAX_VALUE_LEN.get(kind)].decode(errors="ignore").strip()


def _this_software() -> Dataset:
    equipment = Dataset()
    equipment.PurposeOfReferenceCodeSequence = [code("109102", "DCM", "Processing Equipment")]
    equipment.Manufacturer, equipment.SoftwareVersions = SOFTWARE, __version__
    return equipment


def code(value: str, scheme: str, meaning: str) -> Dataset:
    """One item of a code sequence."""
    item = Dataset()
    item.CodeValue, item.CodingSchemeDesignator, item.CodeMeaning = value, scheme, meaning
    return item


def _add_record(dataset: Dataset, record: str) -> None:
    """Store `record` as context of the performed protocol, whose text may be of any length."""
    context = Dataset()
    context.ValueType = "TEXT"
    context.ConceptNameCodeSequence = [code("SETTINGS", SCHEME, "Reconstruction settings")]
    context.TextValue = record
    protocol = code("RECON", SCHEME, "Research reconstruction")
    protocol.ProtocolContextSequence = [context]
    dataset.PerformedProtocolCodeSequence = [protocol]


def record_in(dataset: Dataset) -> Record:
    """The record that `_add_record` stored, or an empty one."""
    protocols = Tags(*Tags(dataset).items("PerformedProtocolCodeSequence"))
    text = Tags(*protocols.items("ProtocolContextSequence")).text("TextValue")
    return decode_record(text) or Record()
