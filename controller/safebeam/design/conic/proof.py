"""Lower bounds and infeasibility, from multipliers alone."""

import math
from typing import NamedTuple

import numpy as np

from safebeam.design.conic.scaled import Scaled
from safebeam.numerics.arrays import Complexes, Flags, Reals

_ROUNDING = 1e-14
_BYSTANDER = 1e-4


class Proof(NamedTuple):
    """Every feasible point has ``Σ_k tr(M_k W_k) ≥ demand``.

    Here ``M_k = Σ_i coupling[i, k] B_i Γ_i B_iᴴ - diag(prices)``, and B_i is user i's ``[S h]``.
    """

    scaled: Scaled
    tangents: Complexes  # (users, antennas + 1, antennas + 1): each Γ_i
    prices: Reals  # (antennas,) of the caps
    demand: float
    blame: Reals

    def _gains(self, columns: Complexes) -> tuple[Complexes, Reals]:
        """Each ``Tᴴ M_k T`` for ``T = columns``, and a bound on its rounding error."""
        seen = columns.conj().T @ self.scaled.channel
        terms = seen @ self.tangents @ seen.conj().mT
        caps = (columns.conj().T * self.prices) @ columns
        coupling = self.scaled.coupling
        sizes = np.abs(coupling).T @ np.linalg.norm(terms, axis=(1, 2)) + np.linalg.norm(caps)
        return np.tensordot(coupling.T, terms, 1) - caps, _ROUNDING * sizes

    def bound_for_any_beams(self) -> float:
        # A solver leaves small multipliers, and not zeros, on users who play no part.
        if any(self._rules_out(self.blame > least) for least in (0, _BYSTANDER)):
            return math.inf
        return self._bound(self._largest_gain(np.eye(len(self.prices), dtype=complex)))

    def _rules_out(self, users: Flags) -> bool:
        """Whether these users cannot all be served, at any power.

        Power that reaches none of them gains exactly 0, so gains are judged on the span of their
        channels, in a basis that gives its weak directions as much weight as the strong.
        """
        if not users.any():
            return False
        vectors, values, _ = np.linalg.svd(np.hstack(list(self.scaled.channel[users])))
        rank = int(np.sum(values > 1e-15 * values[0]))
        theirs = self._replace(
            tangents=self.tangents * users[:, None, None], prices=0 * self.prices
        )
        return theirs._largest_gain(vectors[:, :rank] / values[:rank]) <= 0

    def bound_on(self, directions: Complexes) -> float:
        gains, rounding = self._gains(directions)
        return self._bound(np.max(np.einsum("kkk->k", gains).real + rounding))

    def _largest_gain(self, columns: Complexes) -> float:
        gains, rounding = self._gains(columns)
        return float(np.max(np.linalg.eigvalsh(gains)[:, -1] + rounding))

    def _bound(self, largest_gain: float) -> float:
        """The least power that can meet the demand."""
        if self.demand <= 0:
            return 0.0
        return self.demand / largest_gain if largest_gain > 0 else math.inf
