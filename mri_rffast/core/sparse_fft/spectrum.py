"""What decoding returns."""

from dataclasses import dataclass, field

import numpy as np

PEEL = np.dtype([("round", np.int64), ("stage", np.int64), ("index", np.int64), ("value", complex)])


@dataclass(frozen=True, eq=False)
class SparseSpectrum:
    """The components of `x[p] = sum X[l] exp(2 pi i l p / n)` that a plan found.

    Attributes:
        indices: Each `l`, ascending.
        values: Each `X[l]`, as `numpy.fft.fft(x, norm="forward")` gives it.
        converged: Whether these components and noise explain every sample. If not, they are only
            what peeling had found when it stopped.
        noise: The estimated standard deviation of the noise on one sample.
    """

    indices: np.ndarray
    values: np.ndarray
    converged: bool
    noise: float
    _passes: list[tuple[np.ndarray, np.ndarray]] = field(repr=False)
    _scale: float = field(repr=False)

    @property
    def peels(self) -> np.ndarray:
        """Every peel in order, as records of `round`, `stage`, `index` and `value`.

        The value is the one subtracted, before the final fit. Rounds and stages count from 0. An
        index may come again, to correct or undo an earlier peel.
        """
        peels = np.empty(sum(len(records) for records, _ in self._passes), PEEL)
        first = rounds = 0
        for records, values in self._passes:
            part = peels[first : first + len(records)]
            part["index"], _, part["round"], part["stage"] = records.T
            part["round"] += rounds
            part["value"] = values[:, 0] * self._scale
            first, rounds = first + len(records), part["round"].max(initial=rounds - 1) + 1
        return peels
