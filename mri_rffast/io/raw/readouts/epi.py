"""EPI's Nyquist ghost: reversed readouts are a little late and out of phase with forward ones."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import numpy as np

from mri_rffast.fourier import to_image, to_kspace
from mri_rffast.io.raw.readouts.labels import Acquisition, Kind
from mri_rffast.kspace import clip_spikes

# Once aligned, the two directions differ by less than this share of their peak, but for spikes.
MISMATCH = 0.15
MAX_SPIKES = 12
# Replacing the spikes and fitting again settles within this many rounds.
N_ROUNDS = 8


def without_ghosts(acquisition: Acquisition) -> Acquisition:
    """`acquisition` with its reversed readouts aligned, by the navigators that last preceded them.

    Navigators cross DC in both directions, so their projections differ only by the error, which
    is taken to be linear in phase.
    """
    labels, navigators = acquisition.labels, acquisition.rows(Kind.PHASE_CORRECTION)
    is_target = labels["is_reversed"] & np.isin(labels["kind"], (Kind.IMAGING, Kind.REFERENCE))
    shot_of: dict[int, tuple[int, ...]] = {}
    for slice_, n_samples in set(labels[["slice", "n_samples"]][navigators].tolist()):
        is_alike = (labels["slice"] == slice_) & (labels["n_samples"] == n_samples)
        own, targets = navigators[is_alike[navigators]], np.flatnonzero(is_alike & is_target)
        shots = np.split(own, 1 + np.flatnonzero(np.diff(np.searchsorted(targets, own))))
        shots = [shot for shot in shots if len(set(labels["is_reversed"][shot])) == 2]
        served = np.split(targets, np.searchsorted(targets, [shot[0] for shot in shots[1:]]))
        for shot, rows in zip(shots, served, strict=False):
            shot_of |= dict.fromkeys(rows.tolist(), tuple(shot.tolist()))
    if not shot_of:
        return acquisition

    @cache
    def correction(shot: tuple[int, ...]) -> np.ndarray:
        return _correction(acquisition, np.array(shot))

    def samples(rows: np.ndarray) -> Iterator[np.ndarray]:
        for row, stored in zip(rows, acquisition.samples(rows), strict=True):
            if row in shot_of:
                projection = to_image(stored[:, ::-1].astype(np.complex64), (-1,))
                stored = to_kspace(projection * correction(shot_of[row]), (-1,))[:, ::-1]
            yield stored

    note = "reversed readouts were aligned with forward ones by the phase-correction readouts"
    return replace(acquisition, samples=samples, notes=(*acquisition.notes, note))


def _correction(acquisition: Acquisition, shot: np.ndarray) -> np.ndarray:
    """The phase, along the image's readout axis, that turns a reversed line into a forward one.

    A sample that the other direction does not bear out is a spike, and gives way to its estimate.
    """
    navigators = np.nan_to_num(acquisition.stack(shot), posinf=0, neginf=0).astype(complex)
    is_reversed = acquisition.labels["is_reversed"][shot]
    pair = np.stack([navigators[~is_reversed].mean(0), navigators[is_reversed].mean(0)])
    is_spike = np.zeros((2, 1, pair.shape[-1]), bool)
    phase = _linear_phase(pair)
    if _worst_spike(pair, phase) is None:
        return phase.astype(np.complex64)
    for _ in range(MAX_SPIKES):
        phase = _linear_phase(clip_spikes(pair, (-1,)))
        if (worst := _worst_spike(pair, phase)) is None:
            break
        is_spike.flat[worst] = True
        pair = np.where(is_spike, _from_the_other(pair, phase), pair)
    for _ in range(N_ROUNDS):
        pair = np.where(is_spike, _from_the_other(pair, phase), pair)
        phase = _linear_phase(pair)
    return phase.astype(np.complex64)


def _linear_phase(pair: np.ndarray) -> np.ndarray:
    """`exp(i (a + b x))` fitted to `e(x)`, the sum over coils of `forward * conj(reversed)`.

    `pair` is the k-space of the two directions, `(2, coils, n)`. The slope `b` is the angle of
    `e`'s autocorrelation at a lag of one pixel (Ahn and Cho, 1987).
    """
    forward, backward = to_image(pair, (-1,))
    error = np.sum(forward * backward.conj(), axis=0)
    ramp = np.exp(1j * np.angle(np.vdot(error[:-1], error[1:])) * np.arange(len(error)))
    return ramp * np.exp(1j * np.angle(np.vdot(ramp, error)))


def _from_the_other(pair: np.ndarray, phase: np.ndarray) -> np.ndarray:
    """Each direction as the other one predicts it."""
    turns = np.stack([phase, phase.conj()])[:, None]
    return to_kspace(to_image(pair[::-1], (-1,)) * turns, (-1,))


def _worst_spike(pair: np.ndarray, phase: np.ndarray) -> int | None:
    """The flat index into `(2, n)` of the sample that most exceeds its prediction, if by much."""
    predicted = _from_the_other(pair, phase)
    own, other, mismatch = np.linalg.norm([pair, predicted, pair - predicted], axis=2)
    mismatch[own < other] = 0
    return int(mismatch.argmax()) if mismatch.max() > MISMATCH * own.max(axis=1).min() else None
