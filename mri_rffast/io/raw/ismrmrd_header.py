"""The few fields of an ISMRMRD XML header that place the samples.

They are read leniently: headers from converters and from fastMRI often fail the schema.
"""

from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

from mri_rffast.errors import RffastError
from mri_rffast.io.raw.acquisition import Extent
from mri_rffast.io.streams import one_line, truncated

NOT_CARTESIAN = ("radial", "goldenangle", "spiral")
COUNTERS = {"x": "none", "y": "kspace_encoding_step_1", "z": "kspace_encoding_step_2"}


@dataclass(frozen=True)
class Header:
    extents: tuple[Extent, Extent, Extent] = (Extent(), Extent(), Extent())
    has_separate_reference: bool = False
    notes: tuple[str, ...] = ()
    is_from_siemens: bool = False


def parse_header(xml: bytes | str, path: Path, space: int = 0) -> Header:
    """The encoding numbered `space`."""
    content = xml if isinstance(xml, bytes) else str(xml).encode()
    try:
        root = ElementTree.fromstring(content.decode(errors="replace").strip("\0 \r\n"))
    except (ElementTree.ParseError, ValueError) as error:
        raise truncated(path, f"bad XML header: {one_line(error)}") from error
    encodings = root.findall("{*}encoding")
    if space >= len(encodings):
        return Header()

    def text(*tags: str) -> str:
        return (encodings[space].findtext("/".join("{*}" + tag for tag in tags)) or "").strip()

    def number(*tags: str) -> float:
        try:
            value = float(text(*tags))
        except ValueError:
            return 0.0
        return value if 0 < value < 1e12 else 0.0

    def extent(axis: str) -> Extent:
        return Extent(
            int(number("encodedSpace", "matrixSize", axis)),
            number("encodedSpace", "fieldOfView_mm", axis),
            int(number("reconSpace", "matrixSize", axis)),
            number("reconSpace", "fieldOfView_mm", axis),
            int(number("encodingLimits", COUNTERS[axis], "center"))
            if text("encodingLimits", COUNTERS[axis], "center")
            else None,
        )

    trajectory = text("trajectory").lower()
    if trajectory in NOT_CARTESIAN:
        raise RffastError(f"{path}: the trajectory is {trajectory}; only Cartesian scans are read")
    note = f"the trajectory is {one_line(trajectory)}; its samples are taken as evenly spaced"
    vendor = root.findtext("{*}acquisitionSystemInformation/{*}systemVendor") or ""
    is_measured = root.find("{*}measurementInformation/{*}measurementID") is not None
    return Header(
        (extent("x"), extent("y"), extent("z")),
        text("parallelImaging", "calibrationMode") in ("separate", "external"),
        () if trajectory in ("", "cartesian") else (note,),
        is_measured and "siemens" in vendor.lower(),
    )
