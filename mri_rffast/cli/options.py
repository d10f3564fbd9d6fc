"""The options that several commands share.

Paths are strings, since `Path` would drop the trailing slash that asks for a DICOM folder.
"""

from typing import Annotated

from typer import Argument, BadParameter, Option


def named(path: str | None) -> str | None:
    """Refuse what an unset shell variable leaves of a path: nothing, or the option after it."""
    if path == "":
        raise BadParameter("the name is empty")
    if path and path.startswith("-"):
        raise BadParameter(f"{path} is no name; for a file so named, write ./{path}")
    return path


Input = Annotated[
    str,
    Argument(metavar="INPUT", callback=named, help="A scan: a file, or a folder of DICOM files."),
]

Acceleration = Annotated[
    float | None,
    Option(
        "--accel",
        metavar="R",
        help="Simulate a scan R times faster (default 4). 1 returns the source.",
    ),
]
MaskFile = Annotated[
    str | None,
    Option(
        "--mask",
        callback=named,
        metavar="FILE",
        help="The samples to simulate, or those that were measured: a mask, a table or a .seq.",
    ),
]
Lines = Annotated[
    bool, Option("--lines", help="Simulate with whole lines of k-space, as a 2D scan must.")
]
Method = Annotated[
    str, Option("--method", metavar="M", help="auto, peel (the paper's) or zero-filled.")
]
Seed = Annotated[
    int, Option("--seed", metavar="N", help="Of the mask, the reconstruction and what is added.")
]
AddPhase = Annotated[
    bool, Option("--add-phase", help="Give the source a smooth phase, for a fairer simulation.")
]
AddNoise = Annotated[
    float,
    Option(
        "--add-noise",
        metavar="SHARE",
        show_default=False,
        help="Add noise of this share of the peak, such as 0.02, for a fairer simulation.",
    ),
]
Denoise = Annotated[
    bool, Option("--denoise", help="Remove noise too, in place of keeping the measured samples.")
]
Joint = Annotated[
    bool | None,
    Option(
        "--joint/--no-joint",
        show_default=False,
        help="Reconstruct time points and echoes together. The default if their samples differ.",
    ),
]
Magnitude = Annotated[
    bool | None,
    Option(
        "--magnitude/--complex",
        show_default=False,
        help="Drop or keep the phase. By default coils, and k-space as NIfTI or DICOM, lose it.",
    ),
]

Series = Annotated[
    str | None,
    Option("--series", metavar="N", help="The DICOM series to read, as `info` lists them."),
]
Plane = Annotated[
    str | None,
    Option(
        "--plane",
        metavar="P",
        help="axial, coronal, sagittal, or the axis 0, 1 or 2 (default: the acquired plane).",
    ),
]
PhaseFile = Annotated[
    str | None,
    Option(
        "--phase",
        callback=named,
        metavar="FILE",
        help="A phase image to join with the magnitude in INPUT.",
    ),
]
Variable = Annotated[
    str | None,
    Option("--variable", metavar="NAME", help="The array to read from a .mat, .npz or .h5 file."),
]
Axes = Annotated[
    str | None,
    Option("--axes", metavar="NAMES", help="The axes of a bare array, such as y,x,coil."),
]
Domain = Annotated[
    str | None,
    Option("--domain", metavar="D", help="What a bare array holds: image or kspace."),
]

Report = Annotated[
    str | None,
    Option(
        "--report",
        callback=named,
        metavar="FILE.html",
        help="Also write a page with pictures and scores.",
    ),
]
Workers = Annotated[
    int | None,
    Option("--workers", metavar="N", min=1, help="How many cores to use (default: all)."),
]
Json = Annotated[bool, Option("--json", help="Print the result as JSON, for programs.")]
