"""Counters that number the shots of one image and the echoes of their trains, not images."""

from dataclasses import replace

import numpy as np

from mri_rffast.fourier import to_image
from mri_rffast.io.raw.readouts.labels import FRAME_COUNTERS, Acquisition, Kind
from mri_rffast.io.raw.readouts.matrix import ENCODES, distance_from_dc, encode_peaks

COUNTER_NAMES = {"echo": "echo", "time": "repetition", "phase": "cardiac phase", "set": "set"}
# A frame that takes every eighth line comes this near to DC. One that stays further is no image.
NEAR_DC = 4
# Along kz the energy falls at least this much from DC to its neighbours. Slices differ far less.
KZ_FALL = 2


def with_shots_joined(acquisition: Acquisition) -> Acquisition:
    """`acquisition` without the counters that only divide one k-space into parts.

    No line is read under two values of such a counter, and some part misses the centre of k-space.
    """
    rows, labels = acquisition.rows(Kind.IMAGING), acquisition.labels.copy()
    imaging, joined = labels[rows], []
    for name in COUNTER_NAMES:
        if np.ptp(imaging[name]):
            n_places = _count_places(imaging)
            values, imaging[name] = imaging[name].copy(), 0
            if _count_places(imaging) == n_places:
                joined.append(name)
            else:
                imaging[name] = values
    if joined:
        named = " and ".join(COUNTER_NAMES[name] for name in joined)
        if _frames_reach_dc(acquisition, rows):
            note = f"no line is read in more than one {named}; they may be the shots of one image"
            return replace(acquisition, notes=(*acquisition.notes, note))
        for name in joined:
            labels[name] = 0
        note = f"the counters of {named} only number the parts of one k-space, which were joined"
        acquisition = replace(acquisition, labels=labels, notes=(*acquisition.notes, note))
    is_unconventional = joined or not (acquisition.extents[1].size or acquisition.is_pulseq)
    return _with_slices_as_kz(acquisition, rows) if is_unconventional else acquisition


def _count_places(labels: np.ndarray) -> int:
    return len(set(labels[[*ENCODES, "average", *FRAME_COUNTERS]].tolist()))


def _frames_reach_dc(acquisition: Acquisition, rows: np.ndarray) -> bool:
    labels = acquisition.labels[rows]
    distance = distance_from_dc(labels, encode_peaks(acquisition, rows))
    frames = np.unique(labels[list(FRAME_COUNTERS)], return_inverse=True)[1]
    return len(np.unique(frames[distance <= NEAR_DC])) == frames.max() + 1


def _with_slices_as_kz(acquisition: Acquisition, rows: np.ndarray) -> Acquisition:
    """`acquisition` as a 3D scan, if its slices share one position and peak as k-space does."""
    imaging = acquisition.labels[rows]
    slices, index = np.unique(imaging["slice"], return_inverse=True)
    is_placed = np.ptp(imaging["partition"]) or np.ptp(imaging["position"], axis=0).any()
    if len(slices) < 3 or is_placed or np.ptp(imaging["n_samples"]):
        return acquisition
    energy = np.bincount(index, np.nan_to_num(acquisition.energy(rows)))
    peak = int(energy.argmax())
    is_inside = 0 < peak < len(slices) - 1
    is_peaked = is_inside and energy[peak] > KZ_FALL * energy[[peak - 1, peak + 1]].max()
    if not (is_peaked and _spreads_along_slices(acquisition, rows)):
        return acquisition
    labels = acquisition.labels.copy()
    labels["partition"], labels["slice"] = labels["slice"], 0
    note = "the slices share one position and peak as k-space does, so they were taken as kz"
    return replace(acquisition, labels=labels, notes=(*acquisition.notes, note))


def _spreads_along_slices(acquisition: Acquisition, rows: np.ndarray) -> bool:
    """Whether a transform across the slices spreads the strongest line's energy, as along kz.

    It gathers that of true slices, even if the object fills only a few of them.
    """
    lines = acquisition.labels["line"][rows]
    rows = rows[lines == lines[np.nan_to_num(acquisition.energy(rows)).argmax()]]
    rows = rows[np.unique(acquisition.labels["slice"][rows], return_index=True)[1]]
    readouts = acquisition.stack(rows).astype(complex)
    before, after = (
        np.linalg.norm(a, axis=(1, 2)).max() for a in (readouts, to_image(readouts, (0,)))
    )
    return bool(after < before)
