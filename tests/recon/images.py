"""Images and coils to reconstruct, and how far a result is from them."""

import numpy as np
import pytest

import mri_rffast as rf
from mri_rffast.fourier import centred

# For tests that take a hard case on purpose. Any other warning fails a test.
LARGE_ERROR = pytest.mark.filterwarnings("ignore:the predicted error is large")
FOLDED = pytest.mark.filterwarnings("ignore:a regular mask folds")
OPEN_CENTRE = pytest.mark.filterwarnings("ignore:the centre of k-space has gaps")


def error(image, truth):
    return np.linalg.norm(image - truth) / np.linalg.norm(truth)


def noise(shape, seed=0):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def place(shape):
    return np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij")


def discs(shape, seed=0):
    """Five overlapping discs of complex value."""
    rng, (y, x) = np.random.default_rng(seed), place(shape)
    return sum(
        value * (np.hypot(y - rng.uniform(-0.5, 0.5), x - rng.uniform(-0.5, 0.5)) < radius)
        for value, radius in zip(noise((5,), seed), rng.uniform(0.1, 0.3, 5), strict=True)
    )


def head(shape=(128, 128), sigma=0.01):
    """The packaged head at a lower resolution, with a smooth phase and noise. Its peak is 1."""
    kspace = rf.to_kspace(rf.head_scan().data[0].astype(float))
    image = rf.to_image(kspace[centred(256, shape[0]), centred(256, shape[1])])
    y, x = place(shape)
    phase = np.exp(1j * (1 + 1.5 * y - x + x * y))
    return image / abs(image).max() * phase + sigma * noise(shape)


def coil_maps(n_coils, shape):
    """A ring of coils, with a root sum of squares of 1."""
    y, x = place(shape)
    centres = 1.6 * np.exp(2j * np.pi * np.arange(n_coils) / n_coils)
    maps = 1 / (x + 1j * y - centres[:, None, None]) ** 2
    return maps / np.linalg.norm(maps, axis=0)


def coil_images(n_coils, shape=(96, 96), sigma=0.004):
    return coil_maps(n_coils, shape) * head(shape, 0) + sigma * noise((n_coils, *shape))


def combined(images):
    return np.linalg.norm(images, axis=0)


def load(path):
    scan = rf.read_scan(path)
    return (rf.to_image(scan.data) if scan.domain == "kspace" else scan.data).squeeze()


def run(image, mask, method="auto", **options):
    """Reconstruct from the samples alone: all others are NaN."""
    return rf.reconstruct(np.where(mask, rf.to_kspace(image), np.nan), mask, method, **options)
