"""Sorting a mask's readouts into echo trains, along which the signal changes.

The place in the train follows the rank in ky, or in the distance from DC. The change of the signal
is then a smooth filter of k-space, which blurs a little but leaves no ghosts. The readouts of one
place go to the trains in the order of kz, or of their angle, so that each train makes short jumps.
See Busse et al., MRM 60:640, 2008.
"""

from dataclasses import dataclass
from numbers import Integral

import numpy as np

from mri_rffast.errors import RffastError
from mri_rffast.sampling.grading import GOLDEN
from mri_rffast.sampling.orders import checked_order, jumps, ordered_shots

# The places of a longer train are pooled into this many bands, each dealt to the trains as a whole.
# One place alone would be a band too thin to have a sample near every train.
N_BANDS = 32


@dataclass(frozen=True, eq=False)
class Schedule:
    """A mask's readouts in time order. Without trains, each readout is a train of its own.

    Attributes:
        shots: `(n, 2)`: line and partition.
        echoes: `(n,)`: the place of each in its train, from 0.
        centre_echo: The place of the readout nearest to DC.
    """

    shots: np.ndarray
    echoes: np.ndarray
    centre_echo: int = 0

    @property
    def trains(self) -> np.ndarray:
        """`(n,)`: the train of each readout, from 0."""
        return np.cumsum(self.echoes == 0) - 1

    @property
    def n_trains(self) -> int:
        return int(np.count_nonzero(self.echoes == 0))

    @property
    def train_length(self) -> int:
        return int(self.echoes.max()) + 1

    def jumps_within_trains(self) -> np.ndarray:
        return jumps(self.shots)[self.echoes[1:] > 0]


def schedule(array: np.ndarray, order: str, lines: bool, train_length: int | None) -> Schedule:
    """The readouts of `array`. Every train but the last has `train_length` of them."""
    shots = ordered_shots(array, order, lines)
    if train_length is None:
        return Schedule(shots, np.zeros(len(shots), int))
    if not (isinstance(train_length, Integral) and train_length >= 1):
        raise RffastError(f"the train length is a whole number, 1 or more; got {train_length}")
    if checked_order(order) == "smooth":
        raise RffastError("echo trains run in linear or centre-out order, not in smooth order")
    sides = np.array([array.shape[0], 1 if lines else array.shape[1]])
    ky, kz = ((shots - sides // 2) / sides).T
    radius = np.hypot(ky, kz).round(12)
    length = min(int(train_length), len(shots))
    bands = np.arange(length) if lines else np.arange(length) * N_BANDS // length
    along, across = ky, kz
    if checked_order(order) == "centre-out":
        along, across = radius, np.arctan2(ky, kz)
        # The corners are one band, or a train between two of them would jump to and fro.
        bands = np.minimum(bands, bands[int((radius <= 0.5).mean() * (length - 1))] + 1)
    # A dense row fills several places. Each takes an even spread of it, and not one end.
    ties = ky if lines else np.arange(len(shots)) * GOLDEN % 1
    rank = np.argsort(np.lexsort((ties, along)))
    trains, echoes = _deal(rank, ky if lines else across, bands)
    in_time = np.lexsort((echoes, trains))
    return Schedule(shots[in_time], echoes[in_time], int(echoes[radius.argmin()]))


def _deal(rank: np.ndarray, across: np.ndarray, bands: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The train and the place of each readout: places follow `rank`, and trains `across`.

    `bands` numbers the band of each place in a train.
    """
    n = len(rank)
    slot_train, slot_echo = np.divmod(np.arange(n), len(bands))
    band = np.sort(bands[slot_echo])[rank]
    trains, echoes = np.empty(n, int), np.empty(n, int)
    by_band = np.lexsort((slot_train, bands[slot_echo]))
    trains[np.lexsort((rank, across, band))] = slot_train[by_band]
    echoes[np.lexsort((rank, trains))] = slot_echo
    return trains, echoes
