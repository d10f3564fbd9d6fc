"""What peeling cannot do: untangle a few components that block each other in every stage.

Such a knot leaves few bins occupied, and few indices have all their bins among those. A greedy
least-squares fit over these suspects finds the components. Real signals need it most, because
their mirrored indices make knots likelier.
"""

import math

import numpy as np

from mri_rffast.core.delays import Delays
from mri_rffast.core.peeling_loop import BINS_Y, FIRST_BIN, N_SHIFTS, PERIOD_Y
from mri_rffast.core.sparse_fft.least_squares import trace_footprints
from mri_rffast.core.sparse_fft.passes import SIGNIFICANT
from mri_rffast.core.sparse_fft.verdict import DISTINCT

# Beyond these, the spectrum is too dense for the plan, and the search would be slow.
MAX_OCCUPIED = 48
MAX_SUSPECTS = 1024
# The indices that fit the stages so far are listed only if there are at most this many.
MAX_LISTED = 2**15
# Indices that share all their bins differ in few samples, so several can stand in for two others.
MAX_TWINS = 2
# A simple fraction of n is one whose denominator divides this.
DENOMINATOR = 120
# Up to this many suspects, every pair is tried.
MAX_PAIRED = 256
# The logarithm of the odds that an accepted fit must have against chance.
CERTAINTY = 15
# A column with less than this share of its energy outside the span of others lies in that span.
IN_SPAN = 1e-12


def find_suspects(geometry: np.ndarray, occupied: np.ndarray) -> np.ndarray:
    """The indices whose bin is occupied in every stage, or none if there are too many.

    The bins fix an index only modulo their least common multiple. Where that leaves too many, those
    near simple fractions of `n` are kept: 0 and `n / 2`, for one, often share all their bins.
    """
    n = int(geometry[0, BINS_Y] * geometry[0, PERIOD_Y])
    suspects, cycle = np.zeros(1, np.int64), 1
    for first, size in geometry[:, [FIRST_BIN, BINS_Y]].tolist():
        longer = math.lcm(cycle, size)
        if not 0 < len(suspects) * (longer // cycle) <= MAX_LISTED:
            return suspects[:0]
        suspects, cycle = (np.arange(0, longer, cycle)[:, None] + suspects).ravel(), longer
        suspects = suspects[occupied[first + suspects % size]]
    count = n // cycle
    if len(suspects) * count > MAX_SUSPECTS:
        suspects, count = np.append(suspects, suspects - cycle), math.gcd(count, DENOMINATOR)
    if len(suspects) * count > MAX_SUSPECTS:
        return suspects[:0]
    return np.unique((np.arange(0, n, n // count)[:, None] + suspects) % n)


def first_pick(atoms: np.ndarray, target: np.ndarray) -> int:
    """The better one of the two columns that fit best together. Alone, a third may fit better."""
    products = target.conj() @ atoms
    alone = np.square(np.abs(products))
    if atoms.shape[1] > MAX_PAIRED:
        return int(alone.argmax())
    gram = atoms.conj().T @ atoms
    gram /= gram[0, 0]  # Every column has the same norm.
    added = np.square(np.abs(products - products[:, None] * gram))
    together = alone[:, None] + added / np.maximum(1 - np.square(np.abs(gram)), 1e-9)
    return int(max(divmod(together.argmax(), len(gram)), key=alone.__getitem__))


def pursue(atoms: np.ndarray, target: np.ndarray, least: float, most: int) -> list[int]:
    """Orthogonal least squares: pick up to `most` columns, while one explains `least` energy."""
    picks: list[int] = []
    spent = IN_SPAN * np.square(np.abs(atoms)).sum(axis=0)
    for _ in range(most):
        norms = np.square(np.abs(atoms)).sum(axis=0)
        gains = np.square(np.abs(target.conj() @ atoms)) / np.where(norms > spent, norms, np.inf)
        if gains.max() <= least:
            break
        picks.append(int(gains.argmax()) if picks else first_pick(atoms, target))
        unit = atoms[:, picks[-1]] / np.sqrt(norms[picks[-1]])
        target = target - unit * (unit.conj() @ target)
        atoms = atoms - np.outer(unit, unit.conj() @ atoms)
    return picks


def needed(atoms: np.ndarray, target: np.ndarray, picks: list[int], least: float) -> list[int]:
    """The picks without which the fit would lose `least` energy. Later ones make some needless."""
    duals = np.linalg.pinv(atoms[:, picks])
    losses = np.square(np.abs(duals @ target)) / np.square(np.abs(duals)).sum(axis=1)
    return np.compress(losses > max(least, IN_SPAN**2 * losses.max()), picks).tolist()


def cheapest_swap(atoms: np.ndarray, target: np.ndarray, picks: list[int]) -> float:
    """The least energy that the fit loses when another column takes the place of a pick.

    It is 0 if the samples cannot tell the picks from others, as with many harmonics of one period.
    """
    chosen, others = atoms[:, picks], np.delete(atoms, picks, axis=1)
    duals = np.linalg.pinv(chosen)
    outside = others - chosen @ (duals @ others)
    new = np.square(np.abs(outside)).sum(axis=0)
    if (new <= IN_SPAN * np.square(np.abs(others)).sum(axis=0)).any():
        return 0.0
    # Row `j` is the direction that pick `j` alone adds to the fit.
    own = duals / np.linalg.norm(duals, axis=1, keepdims=True)
    lost, shared = (own @ target)[:, None], own @ others
    regained = np.square(np.abs(shared.conj() * lost + target @ outside.conj()))
    losses = np.square(np.abs(lost)) - regained / (np.square(np.abs(shared)) + new)
    return float(losses.min(initial=np.inf))


def most_picks(target: np.ndarray, n_equations: int, n_suspects: int, variance: float) -> int:
    """How many suspects may be picked before a wrong choice of them could fit as well.

    Each equation left over gives evidence by its SNR, and each pick spends some on its choice.
    """
    evidence = math.log1p(np.vdot(target, target).real / (4 * n_equations * variance))
    return int((n_equations * evidence - CERTAINTY) / (evidence + math.log(n_suspects)))


def sure_picks(
    atoms: np.ndarray, target: np.ndarray, n_equations: int, variance: float, k: int
) -> list[int]:
    """The columns that make up `target`; or none, if others could make it up as well."""
    n_suspects, least = atoms.shape[1], SIGNIFICANT * variance
    most = min(k, most_picks(target, n_equations, n_suspects, variance))
    picks = pursue(atoms, target, least, most + 1)
    if not 0 < len(picks) <= most or not (picks := needed(atoms, target, picks, least)):
        return []
    # A signal with a short period repeats its samples, so many of the equations say the same.
    rank = int(np.linalg.matrix_rank(atoms, rtol=IN_SPAN**0.5))
    if rank < n_suspects and len(picks) > most_picks(target, rank, n_suspects, variance):
        return []
    return picks if cheapest_swap(atoms, target, picks) >= DISTINCT * variance else []


def untangle(
    bins: np.ndarray,
    geometry: np.ndarray,
    delays: Delays,
    occupied: np.ndarray,
    variance: float,
    k: int,
) -> tuple[np.ndarray, np.ndarray] | None:
    """Up to `k` indices and values that empty the occupied bins, subtracted in place; or None."""
    rows = np.flatnonzero(occupied)
    if len(rows) > MAX_OCCUPIED or not len(suspects := find_suspects(geometry, occupied)):
        return None
    prints = trace_footprints(geometry, delays, suspects)
    atoms = np.zeros((len(rows), bins.shape[2], len(suspects)), complex)
    for s, n_shifts in enumerate(geometry[:, N_SHIFTS]):
        places = np.searchsorted(rows, prints.rows[:, s])
        atoms[places, :n_shifts, np.arange(len(suspects))] = prints.columns[:, s, :n_shifts]
    stages = geometry[np.searchsorted(geometry[:, FIRST_BIN], rows, side="right") - 1]
    weights = np.sqrt(stages[:, BINS_Y])[:, None]
    matrix = (atoms * weights[..., None]).reshape(-1, len(suspects))
    target = (bins[rows, 0] * weights).ravel()
    if not (picks := sure_picks(matrix, target, stages[:, N_SHIFTS].sum(), variance, k)):
        return None
    if np.unique(prints.rows[picks], axis=0, return_counts=True)[1].max() > MAX_TWINS:
        return None
    values = np.linalg.lstsq(matrix[:, picks], target)[0]
    bins[rows, 0] -= atoms[..., picks] @ values
    return suspects[picks], values
