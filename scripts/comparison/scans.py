"""The measured, fully sampled scans that the benchmarks undersample."""

import numpy as np

import mri_rffast as rf
from comparison.problem import combined
from mri_rffast.fourier import centred

# Each table gives the names in datasets/manifest.toml. These are compared with the peers.
COMPARED = {
    "T1 head": "brain_t1_sag_1ch_kspace",
    "Knee": "knee_sag_1ch_kspace",
    "T2 brain": "brain_t2_1ch_kspace",
    "T2 brain, SIAT": "brain_t2_siat01_compleximage",
    "MPRAGE brain": "brain_mprage_4ch_kspace",
    "T1 brain": "brain_t1_8ch_coilimages",
    "Phantom": "phantom_8ch_coilimages_v73",
    "Pulseq phantom": "siemens_pulseq_gre_a",
    "GRE phantom": "siemens_gre_2ch",
}
FURTHER = {
    "T2 brain, SIAT 2": "brain_t2_siat02_compleximage",
    "T2 brain, SIAT 3": "brain_t2_siat03_compleximage",
    "Brain, 16 coils": "brain_16ch_kspace",
}
SERIES = {
    "Abdomen, DCE": "abdomen_dce_20frames",
    "Phantom, 16 echoes": "phantom_16echo",
}
# Their slices take the place of frames.
LOW_FIELD = {
    "Patient 1, FSE": "low_field_patient1_fse",
    "Patient 1, FLAIR": "low_field_patient1_flair",
    "Patient 2, FSE": "low_field_patient2_fse",
    "Patient 2, GRE": "low_field_patient2_gre",
}
ALL = COMPARED | FURTHER | SERIES | LOW_FIELD
# Of the peak, in each part of a made-up coil's sample.
ADDED_NOISE = 0.002


def load(name: str) -> np.ndarray:
    """k-space, complex64 `(frames, coils, ny, nx)`, of an image whose peak is 1."""
    scan = rf.read_scan(rf.fetch_scan(ALL[name]))
    frames_and_coils = (-1, 1) if name in SERIES | LOW_FIELD else (1, -1)
    planes = scan.data.reshape(*frames_and_coils, *scan.data.shape[-2:])
    kspace = planes if scan.domain == "kspace" else rf.to_kspace(planes)
    return (kspace / abs(combined(rf.to_image(kspace))).max()).astype(np.complex64)


def load_all(names: tuple[str, ...] = tuple(COMPARED)) -> dict[str, np.ndarray]:
    return {name: load(name) for name in names}


def cropped(kspace: np.ndarray, side: int) -> np.ndarray:
    """The same scan at a lower resolution, with its peak at 1 again."""
    centre = kspace[..., *(centred(n, min(side, n)) for n in kspace.shape[-2:])]
    return centre / abs(combined(rf.to_image(centre))).max()


def with_more_coils(
    kspace: np.ndarray, n_coils: int, seed: int = 0, noise: float = ADDED_NOISE
) -> np.ndarray:
    """A larger array: each coil is split in two by smooth weights, and each half has its noise."""
    images = rf.to_image(kspace)
    y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in kspace.shape[-2:]), indexing="ij")
    halves = [images * np.exp(-((side * y - 1) ** 2) / 2 + 1j * side * x) for side in (1, -1)]
    split = rf.to_kspace(np.concatenate(halves, axis=1)[:, :n_coils].astype(np.complex64))
    return with_noise(split, seed, noise)


def with_noise(kspace: np.ndarray, seed: int, noise: float = ADDED_NOISE) -> np.ndarray:
    draws = np.random.default_rng(seed).standard_normal((*kspace.shape, 2), np.float32)
    return kspace + noise * draws.view(np.complex64)[..., 0]


def wrapped(kspace: np.ndarray) -> np.ndarray:
    """The object half as tall again in the same field of view, so that its ends fold over."""
    ny = kspace.shape[-2]
    tall = rf.to_image(np.pad(kspace, ((0, 0), (0, 0), (ny // 4, ny // 4), (0, 0))))
    rows = np.arange(tall.shape[-2]) - ny // 4
    folded = np.zeros_like(kspace)
    np.add.at(folded, (..., rows % ny, slice(None)), tall)
    return rf.to_kspace(folded)
