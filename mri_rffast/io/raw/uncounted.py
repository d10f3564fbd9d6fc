"""Readouts without line counters, as Pulseq sequences without labels leave them."""

from dataclasses import replace

import numpy as np

from mri_rffast.errors import RffastError
from mri_rffast.io.raw.acquisition import FRAME_COUNTERS, Acquisition, Kind
from mri_rffast.io.raw.evidence import tolerance
from mri_rffast.io.raw.placing import peak_of


def counted_in_time_order(acquisition: Acquisition) -> Acquisition:
    """`acquisition` with one line per readout, if the readouts plainly fill the matrix so."""
    rows = acquisition.rows(Kind.IMAGING)
    labels = acquisition.labels.copy()
    frames = np.unique(labels[[*FRAME_COUNTERS, "average"]][rows], return_inverse=True)[1]
    counts = np.bincount(frames)
    order = np.argsort(frames, kind="stable")
    labels["line"][rows[order]] = np.arange(len(rows)) - np.repeat(counts.cumsum() - counts, counts)

    readout, lines, partitions = acquisition.extents
    n_samples, n_lines = int(labels["n_samples"][rows[0]]), int(counts[0])
    aspect = lines.fov / readout.fov if lines.fov and readout.fov else 1
    expected = (lines.size,) if lines.size > 1 else (n_samples, round(n_samples * aspect))
    peak = peak_of(labels["line"][rows], acquisition.energy(rows))
    is_linear = peak is not None and abs(peak - n_lines // 2) <= tolerance(n_lines)
    if np.ptp(counts) or n_lines not in expected or not is_linear:
        raise RffastError(
            f"{acquisition.path}: its {len(rows)} readouts have no line counters, and do not "
            "plainly fill the matrix in time order; give the sequence with --mask FILE.seq"
        )
    note = "the readouts have no line counters, so they were taken in time order as the lines"
    return replace(
        acquisition,
        labels=labels,
        extents=(readout, replace(lines, centre=None), partitions),
        notes=(*acquisition.notes, note),
    )
