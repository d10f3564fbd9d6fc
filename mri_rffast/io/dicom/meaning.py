"""What an image's stored values mean: their component, scale and diffusion weighting.

The diffusion conventions of GE, Canon and United Imaging are those of dcm2niix.
"""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mri_rffast.io.dicom.tags import Private, Tags, csa_numbers, numbers_in, read_csa
from mri_rffast.io.geometry import plane_name
from mri_rffast.io.phase import is_map_unit

PHILIPS_SCALE_SLOPE = Private("PHILIPS", "Philips MR Imaging DD 001", 0x2005100E, "<f4")
GE_COMPONENT = Private("GE", "GEMS_PARM_01", 0x0043102F, "<i2")
GE_IMAGE_KIND = Private("GE", "GEMS_PARM_01", 0x00431030, "<i2")
GE_SEQUENCE_NAMES = [Private("GE", "GEMS_ACQU_01", tag) for tag in (0x0019109C, 0x0019109E)]
# The `GE_IMAGE_KIND` of a magnitude image that accompanies a field map or a flow map.
GE_COMPANION = 2

# In the order of GE's codes.
COMPONENTS = ("magnitude", "phase", "real", "imaginary")
COMPONENT_WORDS = {
    **{name.upper(): name for name in COMPONENTS},
    **{name[0].upper(): name for name in COMPONENTS},
    "PHASE MAP": "phase",
}
# Images that share a series with the measured ones, by the words that mark them in `ImageType`.
CONTRAST_WORDS = {
    **dict.fromkeys(("W", "WATER"), "water"),
    **dict.fromkeys(("F", "FAT"), "fat"),
    **dict.fromkeys(("IP", "IN_PHASE"), "in_phase"),
    **dict.fromkeys(("OP", "OPP_PHASE", "OUT_OF_PHASE"), "out_of_phase"),
    **dict.fromkeys(("B0", "B0 MAP", "FIELD_MAP"), "field_map"),
    "VELOCITY MAP": "velocity_map",
    "M_PCA": "angiogram",
    "COMPUTED_MAP": "computed_map",
    **{word: word.lower() for word in ("ADC", "EADC", "FA", "TRACEW", "T1 MAP", "T2 MAP")},
}
# What we write in `ImageType` for each component.
TYPE_WORDS = {
    **{name: (name[0].upper(), name.upper()) for name in COMPONENTS},
    **{name: ("M", word) for word, name in CONTRAST_WORDS.items()},
}
RADIANS_PER_UNIT = {"MRAD": 1e-3, "RAD": 1.0, "RADIANS": 1.0, "DEG": math.pi / 180}
# A rescale intercept of minus half a turn gives the unit away: Siemens's, and milliradians.
RADIANS_BY_INTERCEPT = {-4096: math.pi / 4096, -3142: 1e-3, -3141: 1e-3}
# Of pi to whole milliradians.
ROUNDING = 1e-3

SIEMENS_B_VALUE = Private("SIEMENS", "SIEMENS MR HEADER", 0x0019100C)
SIEMENS_GRADIENT = Private("SIEMENS", "SIEMENS MR HEADER", 0x0019100E, "<f8")
SIEMENS_B_MATRIX = Private("SIEMENS", "SIEMENS MR HEADER", 0x00191027, "<f8")
PHILIPS_B_VALUE = Private("PHILIPS", "Philips Imaging DD 001", 0x20011003, "<f4")
PHILIPS_GRADIENT = [
    Private("PHILIPS", "Philips MR Imaging DD 001", 0x200510B0 + axis, "<f4") for axis in range(3)
]
GE_B_VALUE = Private("GE", "GEMS_PARM_01", 0x00431039)
GE_GRADIENT = [Private("GE", "GEMS_ACQU_01", 0x001910BB + axis) for axis in range(3)]
UIH_B_VALUE = Private("UIH", "Image Private Header", 0x00651009, "<f8")
UIH_GRADIENT = Private("UIH", "Image Private Header", 0x00651037, "<f8")
CANON_COMMENT = re.compile(r"b=([\d.]+)\((.*?)\)")
B_MATRIX_KEYS = [f"DiffusionBValue{pair}" for pair in ("XX", "XY", "XZ", "YY", "YZ", "ZZ")]

# Some GE software adds a large power of ten to the b-value.
GE_B_MODULUS = 1e6
# The kinds of GE image that are weighted without giving a vector: along one axis, or combined.
GE_WEIGHTED_KINDS = (3, 4, 5, 15)
# GE makes its lower shells by shortening the vector. Their b-values are rounded to this.
GE_B_STEP = 5
# From the readout, phase and slice axes to a row, a column and the normal, if columns are phase.
LOGICAL_SIGNS = {"axial": (-1, -1, 1), "coronal": (-1, 1, 1), "sagittal": (1, 1, -1)}
# A vector is of length zero, or one, to within this.
LENGTH_TOLERANCE = 0.03
# Up to this b-value, in s/mm^2, an image without a direction is unweighted, and not a trace.
MAX_UNWEIGHTED = 50
# The imaging gradients move a b-matrix's trace from the nominal b-value: by this share of it, and
# by `MAX_UNWEIGHTED`, at most.
TRACE_TOLERANCE = 0.1
# Scanners give the b-matrix in s/mm^2, like the b-value, and the standard in ms/mm^2.
B_MATRIX_UNITS = (1, 1000)


@dataclass(frozen=True, eq=False)
class LookupTable:
    """A Modality LUT: the true values for stored values from `first` onwards."""

    first: int
    values: np.ndarray

    def apply(self, stored: np.ndarray) -> np.ndarray:
        return self.values.take(stored.astype(np.int64) - self.first, mode="clip")


def component_of(tags: Tags) -> str:
    """One of `COMPONENTS`, or a computed contrast such as `"water"`."""
    words = [word.upper() for key in ("FrameType", "ImageType") for word in tags.texts(key)[2:]]
    named = [tags.text("ComplexImageComponent"), *words]
    component = next((COMPONENT_WORDS[word] for word in named if word in COMPONENT_WORDS), None)
    code = tags.number(GE_COMPONENT)
    if component is None and code in range(len(COMPONENTS)):
        component = COMPONENTS[int(code or 0)]
    contrast = next((CONTRAST_WORDS[word] for word in words if word in CONTRAST_WORDS), None)
    if tags.number(GE_IMAGE_KIND) == 0 and any(
        "b0map" in tags.text(name).lower() for name in GE_SEQUENCE_NAMES
    ):
        contrast = "field_map"
    if component == "phase":
        return _map_in_phase(tags, words, contrast) or component
    return contrast or component or "magnitude"


def _map_in_phase(tags: Tags, words: list[str], contrast: str | None) -> str | None:
    """What an image that is typed as phase holds, if it has been scaled to another quantity."""
    unit, intercept = unit_of(tags), tags.number("RescaleIntercept") or 0
    is_velocity = any(word.startswith("VELOCITY") for word in words) or "m/s" in unit.lower()
    is_field = contrast == "field_map" or unit.lower().endswith("hz")
    if not unit:
        # Philips scales any phase from minus half a turn, and a map from minus its limit.
        is_scaled = intercept < 0 and (is_velocity or is_field or "PHILIPS" in tags.vendor)
        if not is_scaled or _radians_per_unit(tags, intercept):
            return None
    return "velocity_map" if is_velocity else "field_map" if is_field else "computed_map"


def unit_of(tags: Tags) -> str:
    """The physical unit of a map's rescaled values, such as `cm/s`. Empty for any other image."""
    mapping = Tags(*tags.items("RealWorldValueMappingSequence")[:1])
    code = Tags(*mapping.items("MeasurementUnitsCodeSequence")[:1])
    return next(filter(is_map_unit, (code.text("CodeValue"), tags.text("RescaleType"))), "")


def _radians_per_unit(tags: Tags, intercept: float) -> float | None:
    stated = RADIANS_PER_UNIT.get(tags.text("RescaleType").upper())
    if not stated and math.isclose(-intercept, math.pi, rel_tol=ROUNDING):
        return 1.0
    return stated or RADIANS_BY_INTERCEPT.get(round(intercept))


def scale_of(tags: Tags) -> tuple[float, float, float | None]:
    """Slope and intercept from stored values to true ones, and radians per unit if it is known.

    Philips's displayed values change scale from series to series; its private slope undoes that.
    A map's displayed values are in its unit, and stay.
    """
    slope, intercept = tags.number("RescaleSlope"), tags.number("RescaleIntercept") or 0.0
    if slope is None:
        mapping = Tags(*tags.items("RealWorldValueMappingSequence")[:1])
        slope = mapping.number("RealWorldValueSlope")
        intercept = mapping.number("RealWorldValueIntercept") or intercept
    slope = slope or 1.0
    if unit_of(tags):
        return slope, intercept, None
    radians = _radians_per_unit(tags, intercept)
    if radians is None and tags.vendor.startswith("GE"):
        radians = RADIANS_PER_UNIT["MRAD"]
    if divisor := slope * (tags.number(PHILIPS_SCALE_SLOPE) or 0):
        slope, intercept, radians = (
            slope / divisor,
            intercept / divisor,
            radians and radians * divisor,
        )
    if radians and math.isclose(radians, 1, rel_tol=ROUNDING):
        radians = 1.0
    return slope, intercept, radians


def lookup_table_of(tags: Tags) -> LookupTable | None:
    """The Modality LUT, which takes the place of slope and intercept, if there is a sound one."""
    items = tags.items("ModalityLUTSequence")[:1]
    table = Tags(*items)
    if not (descriptor := table.numbers("LUTDescriptor", 3)):
        return None
    # The count is unsigned, with 0 for 65,536, and the first value is as signed as the pixels.
    n_entries, first = int(descriptor[0]) % 2**16 or 2**16, int(descriptor[1]) % 2**16
    if tags.number("PixelRepresentation") and first >= 2**15:
        first -= 2**16
    content = table.value("LUTData")
    if isinstance(content, bytes):
        kind = ">u2" if items[0].original_encoding[1] is False else "<u2"
    else:
        content, kind = np.array(table.numbers("LUTData")).tobytes(), "f8"
    if descriptor[2] == 8 and len(content) == n_entries + n_entries % 2:
        content, kind = content[:n_entries], "u1"
    if len(content) != n_entries * np.dtype(kind).itemsize:
        return None
    return _shared_table(first, content, kind)


@lru_cache(maxsize=1)
def _shared_table(first: int, content: bytes, kind: str) -> LookupTable:
    """Every file of a series repeats the table, and one copy is enough."""
    return LookupTable(first, np.frombuffer(content, kind))


class Weighting(NamedTuple):
    """The b-value in s/mm^2, and the gradient's unit vector in LPS, or zeros if it has none.

    Attributes:
        is_unproven: The vendor's convention is only known for patients lying head first, supine.
        matrix_units: Those of `B_MATRIX_UNITS` in which its b-matrix, if any, fits its b-value.
    """

    b_value: float
    direction: tuple[float, ...] = (0.0, 0.0, 0.0)
    is_unproven: bool = False
    matrix_units: tuple[int, ...] = B_MATRIX_UNITS

    @property
    def is_trace(self) -> bool:
        return self.b_value > MAX_UNWEIGHTED and not any(self.direction)

    @property
    def is_directional(self) -> bool:
        return self.b_value > MAX_UNWEIGHTED and any(self.direction)


UNWEIGHTED = Weighting(0.0)


def are_sound(weightings: Iterable[Weighting]) -> bool:
    """Whether all the b-matrices of a series fit their b-values, in one unit."""
    return bool(set(B_MATRIX_UNITS).intersection(*(one.matrix_units for one in weightings)))


def weighting_of(tags: Tags, axes: np.ndarray) -> Weighting | None:
    """The weighting of one image, if its file says.

    Args:
        axes: LPS unit vectors along a row, down a column and along the normal, one per row.
    """
    private = None
    if tags.vendor.startswith("GE"):
        private = _ge(tags, axes)
    elif tags.vendor.startswith("UIH") and (b_value := tags.number(UIH_B_VALUE)) is not None:
        vector = tags.numbers(UIH_GRADIENT, 3) or UNWEIGHTED.direction
        private = Weighting(b_value, _unit(vector @ axes))
    elif tags.vendor.startswith(("CANON", "TOSHIBA")):
        private = _canon(tags, axes)
    if private and any(private.direction):
        return private
    public = _in_patient_axes(tags)
    return public if public and any(public.direction) else private or public


def _in_patient_axes(tags: Tags) -> Weighting | None:
    """From the standard attributes, or from those of Siemens and Philips, which share its axes."""
    tags = Tags(*tags.datasets, *tags.items("MRDiffusionSequence")[:1])
    b_value = tags.number("DiffusionBValue", SIEMENS_B_VALUE, PHILIPS_B_VALUE)
    if b_value is None:
        csa = read_csa(tags) if "DIFFUSION" in tags.texts("ImageType") else {}
        if not (b_values := csa_numbers(csa, "B_value")):
            return None
        b_value, vector = b_values[0], csa_numbers(csa, "DiffusionGradientDirection")
        matrix = csa_numbers(csa, "B_matrix")
    else:
        nested = ("DiffusionGradientDirectionSequence", "DiffusionBMatrixSequence")
        tags = Tags(*tags.first_items(nested), *tags.datasets)
        vector = tags.numbers("DiffusionGradientOrientation") or tags.numbers(SIEMENS_GRADIENT)
        vector = vector or tags.joined(PHILIPS_GRADIENT)
        matrix = () if vector else tags.joined(B_MATRIX_KEYS) or tags.numbers(SIEMENS_B_MATRIX)
    if tags.text("DiffusionDirectionality") == "ISOTROPIC":
        return Weighting(b_value)
    has_matrix = any(matrix) or tags.text("DiffusionDirectionality") == "BMATRIX"
    if not vector and has_matrix and len(matrix) == len(B_MATRIX_KEYS):
        return _from_matrix(b_value, matrix)
    return Weighting(b_value, _unit(np.array(vector)))


def _ge(tags: Tags, axes: np.ndarray) -> Weighting | None:
    b_value = tags.number(GE_B_VALUE, "DiffusionBValue")
    if b_value is None:
        return None
    b_value, vector = b_value % GE_B_MODULUS, tags.joined(GE_GRADIENT)
    if not vector or (not any(vector) and tags.number(GE_IMAGE_KIND) in GE_WEIGHTED_KINDS):
        return Weighting(b_value)
    # An unweighted image may carry its series' b-value. Other sequences use these fields freely.
    if not b_value or not any(_unit(np.array(vector))):
        return UNWEIGHTED
    if (length := float(np.linalg.norm(vector))) < 1 - LENGTH_TOLERANCE:
        b_value = GE_B_STEP * max(1, round(b_value * length**2 / GE_B_STEP))
    return _from_logical_axes(b_value, vector, tags, axes)


def _canon(tags: Tags, axes: np.ndarray) -> Weighting | None:
    """Classic files give the vector only in a comment, with the phase axis first."""
    comment = CANON_COMMENT.search(tags.text("ImageComments"))
    values = numbers_in(",".join(comment.groups()).split(",")) if comment else ()
    if len(values) != 4 or "PerFrameFunctionalGroupsSequence" in tags.datasets[-1]:
        return None
    b_value, phase, readout, through = values
    return _from_logical_axes(b_value, (readout, phase, through), tags, axes)


def _from_logical_axes(
    b_value: float, vector: tuple[float, ...], tags: Tags, axes: np.ndarray
) -> Weighting:
    """From a `vector` along the readout, phase-encode and slice axes."""
    readout, phase, through = np.multiply(vector, LOGICAL_SIGNS[plane_name(*axes[:2])])
    if tags.text("InPlanePhaseEncodingDirection") == "ROW":
        readout, phase = phase, -readout
    in_image = np.array((readout, phase, through))
    return Weighting(b_value, _unit(in_image @ axes), tags.text("PatientPosition") != "HFS")


def _from_matrix(b_value: float, upper_triangle: tuple[float, ...]) -> Weighting:
    """The direction of a b-matrix `b g g^T`, up to sign. An isotropic one has none.

    Any true b-matrix has the b-value as its trace, and no negative eigenvalue.
    """
    matrix = np.zeros((3, 3))
    matrix[np.triu_indices(3)] = upper_triangle
    values, vectors = np.linalg.eigh(matrix, "U")
    slack = TRACE_TOLERANCE * b_value
    units = tuple(
        unit
        for unit in B_MATRIX_UNITS
        if abs(values.sum() / unit - b_value) <= slack + MAX_UNWEIGHTED
        and values[0] / unit >= -max(slack, MAX_UNWEIGHTED)
    )
    has_axis = b_value > MAX_UNWEIGHTED and values[-1] / 2 > values[-2]
    return Weighting(b_value, _unit(vectors[:, -1] * has_axis), matrix_units=units)


def _unit(vector: np.ndarray) -> tuple[float, ...]:
    """Zeros for what is no direction, such as the (-1, -1, -1) that marks a Siemens trace."""
    length = np.linalg.norm(vector.clip(-2, 2)) if len(vector) == 3 else 0
    if LENGTH_TOLERANCE < length < 1.5:
        return tuple((vector / length).tolist())
    return UNWEIGHTED.direction
