"""Which rows get a beam: greedy selection for zero-forcing, by weighted rate."""

import numpy as np

from safebeam.numerics.arrays import Complexes, Reals
from safebeam_sim.rivals.prediction import Rows

ALIKE = 0.8  # no two rows are paired that correlate more; from 0.6 to 1 hardly matters
TERMINAL_LAYERS = 2
_SUBBANDS = 4  # at least, evenly spaced, on which the choice is made
_SHORTLIST = 3  # rows that are considered, for each layer


def choose(
    H: Complexes,
    worth: Reals,
    weights: Reals,
    terminals: Rows,
    layers: int,
    limits: tuple[float, float],
) -> Rows:
    """Add the row that most raises the weighted rate, for as long as one does.

    With m rows, row k's SINR is taken as worth[k] / (m [(H Hᴴ + I)⁻¹]ₖₖ). The inverse's diagonal
    follows from Gram-Schmidt steps, for all candidates at once.

    Args:
        H: (subbands, rows, antennas), scaled so that the power and the noise are 1.
        worth: What errors and the back-off leave of each row's SINR.
        limits: The least rate that can be sent, and the most.
    """

    def rates(sinr: Reals) -> Reals:
        rate = np.log2(1 + sinr).mean(axis=0)
        return np.asarray(np.minimum(rate, limits[1]) * (rate >= limits[0]))

    H = H[:: max(len(H) // _SUBBANDS, 1)]
    alone = weights * rates(np.vecdot(H, H).real * worth)
    rows = np.argsort(-alone, kind="stable")[: min(_SHORTLIST * layers, np.count_nonzero(alone))]
    H, worth, weights, terminals = H[:, rows], worth[rows], weights[rows], terminals[rows]
    gram = H @ H.conj().mT
    sizes = np.sqrt(np.einsum("skk->sk", gram).real) + 1e-150
    apart = (abs(gram) / sizes[:, None] / sizes[..., None]).mean(axis=0) < ALIKE
    left = sizes**2  # of each row's gain, outside the span of the chosen
    shares = np.zeros((len(H), layers, len(rows)), np.complex128)  # each row's, of those chosen
    costs = np.zeros((len(H), layers, 1))  # the inverse's diagonal
    chosen: list[int] = []
    free, best = np.ones(len(rows), np.bool_), 0.0
    while (m := len(chosen)) < layers and free.any():
        raised = costs[:, :m] + abs(shares[:, :m]) ** 2 / (left[:, None] + 1)
        others = weights[chosen] @ rates(worth[chosen, None] / (m + 1) * (1 / raised - 1).clip(0))
        totals = free * (others + weights * rates(worth / (m + 1) * left))
        if totals[k := int(totals.argmax())] <= best:
            break
        overlap = gram[:, k] - (gram[:, k, chosen][:, None] @ shares[:, :m])[:, 0]
        costs[:, :m, 0], costs[:, m, 0] = raised[..., k], 1 / (left[:, k] + 1)
        shares[:, m] = overlap * costs[:, m]
        shares[:, :m] -= shares[:, :m, k, None] * shares[:, m, None]
        left = (left - abs(overlap) ** 2 * costs[:, m]).clip(0)
        chosen.append(k)
        free &= apart[k]
        free[k], best = False, totals[k]
        if np.count_nonzero(terminals[chosen] == terminals[k]) == TERMINAL_LAYERS:
            free &= terminals != terminals[k]
    return np.sort(rows[chosen])
