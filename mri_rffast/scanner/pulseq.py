"""Making and opening pypulseq's `Sequence`."""

import re
import tempfile
import warnings
from copy import copy
from functools import cache
from pathlib import Path
from typing import Any

from mri_rffast.atomic import StrPath
from mri_rffast.errors import RffastError
from mri_rffast.extras import require
from mri_rffast.sampling.mask_files.cells import decode
from mri_rffast.scanner import events
from mri_rffast.scanner.protocol import Protocol

# Enough for the comments that open a sequence file.
HEAD_BYTES = 4096


def pypulseq() -> Any:
    return require("pypulseq", "scanner", "a Pulseq sequence")


def is_sequence(path: StrPath) -> bool:
    """By its name, or else by its first lines."""
    if Path(path).suffix.lower() == ".seq":
        return True
    try:
        with Path(path).open("rb") as stream:
            return bool(re.search(rb"^\[VERSION\]\s+major", stream.read(HEAD_BYTES), re.MULTILINE))
    except OSError:
        return False


def new_sequence(protocol: Protocol) -> Any:
    """An empty `Sequence` for a scanner with the protocol's limits and either vendor's rasters."""
    system = pypulseq().Opts(
        max_grad=protocol.max_gradient,
        grad_unit="mT/m",
        max_slew=protocol.max_slew,
        slew_unit="T/m/s",
        gamma=events.GAMMA,
        rf_dead_time=events.RF_DEAD * events.TICK,
        rf_ringdown_time=events.RF_RINGDOWN * events.TICK,
        adc_dead_time=events.ADC_DEAD * events.TICK,
        grad_raster_time=events.TICK,
        block_duration_raster=events.TICK,
        rf_raster_time=events.FINE,
        adc_raster_time=events.FINE,
    )
    return pypulseq().Sequence(system, use_block_cache=False)


def read_text(path: StrPath) -> str:
    """A sequence file's text. The messages of errors here and below do not name the file."""
    try:
        text = "\n".join(decode(Path(path).read_bytes()).splitlines())
    except OSError as error:
        raise RffastError(error.strerror) from error
    if "[BLOCKS]" not in text or "[VERSION]" not in text:
        raise RffastError("truncated, or not a Pulseq sequence")
    if "\nextension ROTATIONS" in text:
        raise RffastError("the sequence rotates its gradients; only Cartesian scans can be placed")
    return text


def open_sequence(text: str, protocol: Protocol | None = None) -> Any:
    """The `Sequence` that `text` holds."""
    sequence = new_sequence(protocol) if protocol else pypulseq().Sequence(use_block_cache=False)
    # pypulseq unpacks a pulse's samples again for every block that plays it.
    unpack = cache(sequence.rf_from_lib_data)
    sequence.rf_from_lib_data = lambda data, use="": copy(unpack(tuple(data), use))
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They are about old files, and a file left open on error.
        # pypulseq never finishes a file that ends in a shape with no blank line after it.
        padded = Path(folder, "padded.seq")
        padded.write_text(text + "\n\n", "ascii", "ignore")
        try:
            sequence.read(str(padded), remove_duplicates=False)
        except Exception as error:
            cause = " ".join(str(error).split())[:100]
        else:
            return sequence
    raise RffastError(f"truncated, or not a sequence that pypulseq can read ({cause})")
