"""A scanner made of pypulseq's k-space and an analytic phantom, and other people's sequences."""

import warnings

import numpy as np
import pypulseq as pp

# Gaussian blobs with no symmetry: value, centre as a share of the field of view, width in voxels.
BLOBS = (
    (1.0, (0.16, -0.09, 0.05), 2.4),
    (0.6j, (-0.2, 0.13, -0.16), 1.5),
    (0.8, (0.05, 0.25, 0.2), 1.7),
)


def read(path, system=None):
    sequence = pp.Sequence(system)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        sequence.read(str(path))
    return sequence


def positions(sequence, n_samples):
    """`(readouts, samples, 3)` in 1/m."""
    return sequence.calculate_kspace()[0].T.reshape(-1, n_samples, 3)


def signal(k, fov, matrix):
    """The phantom's Fourier transform at `k`, scaled as an orthonormal DFT of `phantom` is."""
    k, fov = k[..., : len(fov)], np.array(fov)
    total = 0
    for value, centre, width in BLOBS:
        fall = np.exp(-2 * np.pi**2 * ((width * k * fov / matrix) ** 2).sum(axis=-1))
        turn = np.exp(-2j * np.pi * k @ (centre[: len(fov)] * fov))
        total = total + value * (2 * np.pi * width**2) ** (len(fov) / 2) * fall * turn
    return total / np.sqrt(np.prod(matrix))


def phantom(matrix):
    """Indexed `[x, y]` or `[x, y, z]`, with the origin at `n // 2`."""
    grids = np.ix_(*(np.arange(n) - n // 2 for n in matrix))
    total = 0
    for value, centre, width in BLOBS:
        squares = sum((at - c * n) ** 2 for at, c, n in zip(grids, centre, matrix, strict=False))
        total = total + value * np.exp(-squares / (2 * width**2))
    return total


def error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def foreign(
    path,
    encodes,
    *,
    n=32,
    fov=0.2,
    axes="xyz",
    oversampling=1,
    first=None,
    echoes=1,
    refocus=False,
    offsets=(0,),
    labels=None,
    definitions=None,
    older=False,
):
    """A sequence in the manner of the Pulseq tutorials: no labels, and kx half a step off centre.

    `encodes` are `ky` or `(ky, kz)` in steps of 1 / fov. Further `echoes` are bipolar. `first` is
    the kx at which the readout starts.
    """
    sequence, n_samples = pp.Sequence(), n * oversampling
    if first is not None:
        n_samples = (n // 2 - first) * oversampling
    read_lobe = pp.make_trapezoid(
        axes[0], flat_area=n_samples / oversampling / fov, flat_time=2.4e-3
    )
    adc = pp.make_adc(n_samples, duration=2.4e-3, delay=read_lobe.rise_time)
    prephasing = (-n / 2 if first is None else first) / fov
    prephasing -= (read_lobe.area - read_lobe.flat_area) / 2
    pulse, select, rephase = pp.make_sinc_pulse(
        0.2, duration=1e-3, slice_thickness=0.005, return_gz=True, use="excitation"
    )
    sign = -1 if refocus else 1
    for index, encode in enumerate(encodes):
        for offset in offsets:
            pulse.freq_offset = select.amplitude * offset
            marks = (labels[index] if labels else {}).items()
            sequence.add_block(pulse, select, *(pp.make_label(k, "SET", v) for k, v in marks))
            sequence.add_block(rephase)
            areas = zip(axes, (prephasing, *np.atleast_1d(encode) / fov), strict=False)
            sequence.add_block(
                *(pp.make_trapezoid(a, area=sign * v, duration=1e-3) for a, v in areas)
            )
            if refocus:
                sequence.add_block(pp.make_block_pulse(np.pi, duration=1e-3, use="refocusing"))
            for echo in range(echoes):
                sequence.add_block(pp.scale_grad(read_lobe, (-1) ** echo), adc)
    sequence.definitions |= {"FOV": [fov, fov, 0.005]} if definitions is None else definitions
    sequence.write(str(path), check_timing=False, v141_compat=older)
    return positions(sequence, n_samples)
