"""Sparse signals, computed from their definition."""

import numpy as np

BASE = 49 * 50 * 51


def tones(times, indices, n):
    """`exp(2 pi i l p / n)` as `(times, indices)`, reduced in integers that cannot overflow."""
    kind = np.int64 if n**2 < 2**63 else object
    products = np.outer(np.asarray(times).astype(kind), np.asarray(indices).astype(kind))
    return np.exp(2j * np.pi * (products % n / n).astype(float))


def gaussian(rng, *shape):
    """Complex white noise of variance 1."""
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def phases(rng, count):
    return np.exp(2j * np.pi * rng.random(count))


def measure(plan, indices, values, rng=None, snr_db=None):
    samples = tones(plan.positions, indices, plan.n) @ values
    return (
        samples if snr_db is None else samples + gaussian(rng, len(samples)) / 10 ** (snr_db / 20)
    )


def draw(plan, rng, count=None, amplitudes=1.0):
    """Random indices and values, and their samples with the noise that `plan` expects."""
    indices = np.sort(rng.choice(plan.n, plan.k if count is None else count, replace=False))
    values = amplitudes * phases(rng, len(indices))
    return indices, values, measure(plan, indices, values, rng, plan.snr_db)


def recovers(spectrum, indices):
    return spectrum.converged and np.array_equal(spectrum.indices, np.sort(indices))


def count_recovered(plan, trials, **signal):
    """How many random signals are recovered. Fails if any converges on a wrong answer."""
    rng, count = np.random.default_rng(plan.k), 0
    for _ in range(trials):
        indices, _, samples = draw(plan, rng, **signal)
        spectrum = plan.decode(samples)
        assert spectrum.converged == recovers(spectrum, indices)
        count += spectrum.converged
    return count
