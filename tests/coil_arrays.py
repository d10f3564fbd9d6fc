"""A body inside two rings of receive loops, and measures of phase."""

import numpy as np


def grid(n_slices, shape):
    z = (np.arange(n_slices) - (n_slices - 1) / 2) / max(n_slices, 8)
    return np.meshgrid(z, *(np.linspace(-1, 1, n) for n in shape), indexing="ij")


def loops(n_coils, n_slices, shape):
    """`Bx - i By` of dipoles that face the axis, `(slices, coils, ny, nx)`."""
    z, y, x = grid(n_slices, shape)
    fields = []
    for coil in range(n_coils):
        facing = np.exp(2j * np.pi * coil / n_coils)
        offset = x + 1j * y - 1.6 * facing
        distance = np.sqrt(abs(offset) ** 2 + (z - 0.4 * (-1) ** coil) ** 2)
        field = 3 * offset * (offset * facing.conj()).real / distance**2 - facing
        fields.append(field.conj() / distance**3 * np.exp(1j * coil**2))
    return np.stack(fields, axis=1)


def body(n_slices, shape):
    z, y, x = grid(n_slices, shape)
    is_inside = (x / 0.7) ** 2 + (y / 0.85) ** 2 + (z / 0.8) ** 2 < 1
    return is_inside * (1 + 0.3 * np.sin(7 * x + 5 * z) * np.cos(6 * y))


def degrees(one, other):
    return abs(np.angle(one * other.conj(), deg=True))


def n_vortices(image, inside):
    """The squares of four pixels `inside` around which the phase winds."""
    corners = np.s_[:-1, :-1], np.s_[1:, :-1], np.s_[1:, 1:], np.s_[:-1, 1:]
    winding = sum(np.angle(image[corners[i]] * image[corners[i - 1]].conj()) for i in range(4))
    return np.count_nonzero((abs(winding) > np.pi) & np.all([inside[at] for at in corners], axis=0))
