"""The record of how a series was made, kept in standard attributes rather than private ones."""

from pydicom import Dataset

from mri_rffast.io.dicom.tags import Tags
from mri_rffast.io.record import Record, decode_record

# Coding schemes that start with 99 are local ones.
SCHEME = "99RFFAST"


def code(value: str, scheme: str, meaning: str) -> Dataset:
    """One item of a code sequence."""
    item = Dataset()
    item.CodeValue, item.CodingSchemeDesignator, item.CodeMeaning = value, scheme, meaning
    return item


def add_record(dataset: Dataset, record: str) -> None:
    """Store `record` as context of the performed protocol, whose text may be of any length."""
    context = Dataset()
    context.ValueType = "TEXT"
    context.ConceptNameCodeSequence = [code("SETTINGS", SCHEME, "Reconstruction settings")]
    context.TextValue = record
    protocol = code("RECON", SCHEME, "Research reconstruction")
    protocol.ProtocolContextSequence = [context]
    dataset.PerformedProtocolCodeSequence = [protocol]


def record_in(dataset: Dataset) -> Record:
    """The record that `add_record` stored, or an empty one."""
    protocols = Tags(*Tags(dataset).items("PerformedProtocolCodeSequence"))
    text = Tags(*protocols.items("ProtocolContextSequence")).text("TextValue")
    return decode_record(text) or Record()
