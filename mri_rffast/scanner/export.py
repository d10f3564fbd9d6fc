"""Saving a mask in the format that a name asks for, and the figures that describe it."""

import math
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from mri_rffast.atomic import StrPath
from mri_rffast.errors import RffastError
from mri_rffast.sampling import mask_files
from mri_rffast.sampling.mask import Mask, as_masks, parts_of
from mri_rffast.sampling.orders import ORDERS, jumps
from mri_rffast.sampling.point_spread import highest_side_lobe
from mri_rffast.sampling.trains import schedule
from mri_rffast.scanner.sequence_writer import write_sequence
from mri_rffast.scanner.shot_timing import DEFAULT_TR, DEFAULT_TRAIN_TR, Protocol

# Catches a TR in seconds where there is no sequence to tell the shortest one.
LEAST_TR = 0.1
ORDERED_SUFFIXES = (*mask_files.TABLE_SUFFIXES, ".seq")


def export_mask(
    mask: Mask | Sequence[Mask],
    path: StrPath,
    order: str | None,
    lines: bool,
    protocol: dict[str, Any],
    train_length: int | None = None,
) -> dict[str, Any]:
    """Write one mask or those of a series, and return JSON values.

    Counts and stages are those of the first frame, and times those of the whole scan. `protocol`
    holds keywords of `write_sequence`.
    """
    masks, suffix = as_masks(mask), Path(path).suffix.lower()
    check_export(path, order, protocol)
    order = ORDERS[0] if order is None else order
    frames = [schedule(own.array, order, lines, train_length) for own in masks]
    mask, first, sequence = masks[0], frames[0], None
    n_trains = sum(frame.n_trains for frame in frames)
    if suffix == ".seq":
        sequence = write_sequence(
            masks, path, order=order, lines=lines, train_length=train_length, **protocol
        )
        tr, seconds = sequence.tr, sequence.duration
    else:
        mask_files.write(path, parts_of(masks), order, lines, train_length)
        tr = protocol.get("tr", DEFAULT_TRAIN_TR if train_length else DEFAULT_TR)
        seconds = n_trains * tr / 1000
    if train_length:
        steps = np.concatenate([frame.jumps_within_trains() for frame in frames])
    else:
        steps = jumps(np.concatenate([frame.shots for frame in frames]))
    n_full = len(masks) * math.ceil(
        mask.shape[0] * (1 if lines else mask.shape[1]) / first.train_length
    )
    trains = {
        "length": first.train_length,
        "n_trains": first.n_trains,
        "centre_echo": first.centre_echo,
    }
    tour = {
        "name": order,
        "mean_jump": float(steps.sum() / max(len(steps), 1)),
        "largest_jump": float(steps.max(initial=0)),
    }
    return {
        "output": str(path),
        "shape": mask.shape,
        "lines": lines,
        "n_samples": mask.n_samples,
        "n_shots": len(first.shots),
        "n_frames": len(masks),
        "covered_share": float(np.any(masks, axis=0).mean()),
        "sampled_share": 1 / mask.acceleration,
        "acceleration": mask.acceleration,
        "centre": mask.centre,
        "stages": [
            {"grid": stage.shape, "period": stage.period, "shear": stage.shear}
            | {"n_shifts": len(stage.shifts), "description": stage.describe()}
            for stage in mask.stages
        ],
        "side_lobe": max(map(highest_side_lobe, masks)),
        "order": tour if suffix in ORDERED_SUFFIXES else None,
        "trains": trains if train_length else None,
        "tr": tr,
        "frame_seconds": first.n_trains * tr / 1000,
        "scan_seconds": seconds,
        "full_scan_seconds": seconds + (n_full - n_trains) * tr / 1000,
        "sequence": sequence and asdict(sequence),
    }


def check_export(path: StrPath, order: str | None, protocol: dict[str, Any]) -> None:
    """An option that would have no effect is refused, so that nobody believes that it had one."""
    suffix = Path(path).suffix.lower()
    if suffix not in (*mask_files.SUFFIXES, ".seq"):
        raise RffastError(
            f"{path}: the output must end in {', '.join(mask_files.SUFFIXES)} or .seq"
        )
    if order is not None and suffix not in ORDERED_SUFFIXES:
        raise RffastError(f"a {suffix} file has no order; --order is for .csv, .txt and .seq")
    if suffix != ".seq" and (idle := sorted(protocol.keys() - {"tr"})):
        raise RffastError(f"--{idle[0].replace('_', '-')} is for a sequence; write a .seq file")
    Protocol(**protocol)
    if suffix != ".seq" and protocol.get("tr", DEFAULT_TR) < LEAST_TR:
        raise RffastError(f"TR must be {LEAST_TR} ms or more; got {protocol['tr']}")
