"""The measured, fully sampled scans that the benchmarks undersample."""

import os
import sys
from pathlib import Path

import numpy as np

import mri_rffast as rf

PUBLIC = {
    "T1 head": "brain_t1_sag_1ch_kspace",
    "Knee": "knee_sag_1ch_kspace",
    "T2 brain": "brain_t2_1ch_kspace",
    "T2 brain, SIAT": "brain_t2_siat01_compleximage",
    "MPRAGE brain": "brain_mprage_4ch_kspace",
    "T1 brain": "brain_t1_8ch_coilimages",
    "Phantom": "phantom_8ch_coilimages_v73",
}
# Siemens files cannot be fetched, as our copies have anonymised headers.
LOCAL = {
    "Pulseq phantom": "raw/siemens_pulseq_gre_a/01_GRE.dat",
    "GRE phantom": "raw/siemens_gre_2ch.dat",
}


def load(name: str) -> np.ndarray:
    """k-space, complex64 `(coils, ny, nx)`, of an image whose peak is 1."""
    scan = rf.read_scan(rf.fetch_scan(PUBLIC[name]) if name in PUBLIC else _local(name))
    planes = scan.data.reshape(-1, *scan.data.shape[-2:])
    kspace = planes if scan.domain == "kspace" else rf.to_kspace(planes)
    return (kspace / abs(full_image(kspace)).max()).astype(np.complex64)


def load_all() -> dict[str, np.ndarray]:
    absent = [name for name in LOCAL if not _local(name).is_file()]
    if absent:
        print(f"Left out, as not in MRI_RFFAST_DATA: {', '.join(absent)}", file=sys.stderr)
    return {name: load(name) for name in (*PUBLIC, *LOCAL) if name not in absent}


def full_image(kspace: np.ndarray) -> np.ndarray:
    """The complex image of one coil, or the root sum of squares of several."""
    images = rf.to_image(kspace)
    return images[0] if len(images) == 1 else np.linalg.norm(images, axis=0)


def _local(name: str) -> Path:
    return Path(os.environ.get("MRI_RFFAST_DATA", ""), LOCAL[name])
