"""Whether a terminal decodes its block: the simulator's own link model, and none of safebeam's.

A modulation of ``m`` bits draws ``I(s) = (C⁻⁸ + m⁻⁸)^(-1/8)`` from an SINR ``s``, where
``C = log2(1 + s)``: capacity, levelling off at ``m``. A block's effective SINR is ``I⁻¹`` of the
mean of ``I`` over its subbands and layers. Its chance of being lost falls along a logistic curve in
that SINR, and is a half at a gap above the SINR at which capacity equals the index's efficiency.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from safebeam.numerics.arrays import Flags, Reals
from safebeam_protocol.mcs import EFFICIENCIES
from safebeam_sim.scenario import Scenario

Mcs = NDArray[np.int64]
# From linear SINRs, (slots, subbands, users), and indices, (slots, users), which are -1 where
# nothing is sent, to whose blocks are lost, (slots, terminals).
Decode = Callable[[Reals, Mcs], Flags]

_NEXT_MODULATION = {"64qam": (10, 17), "256qam": (5, 11, 20)}  # the first index with 2 more bits
_KNEE = 8
# They put 10% of errors 1.9 to 3.1 dB from capacity, as for 5G's LDPC blocks of 2,000 bits in
# white noise, and 1% a further 0.6 dB away.
_GAP_DB, _GAP_DB_PER_BIT, _WIDTH_DB = 1.3, 0.17, 0.25


class Decoder:
    """A `Decode`. Its luck depends on the seed and the slot, and so is the same for each design."""

    def __init__(self, scenario: Scenario) -> None:
        self._table, self._rows = str(scenario.controller.mcs_table), scenario.terminal_antennas
        self._rng = np.random.default_rng([scenario.seed, 1])

    def __call__(self, sinr: Reals, mcs: Mcs) -> Flags:
        chances = self.chances(sinr, mcs)
        return self._rng.random(chances.shape) < chances

    def chances(self, sinr: Reals, mcs: Mcs) -> Reals:
        """Of each terminal's block being lost; 0 without one."""
        layers = mcs.reshape(len(mcs), -1, self._rows)
        index, sent = layers.max(axis=2), layers >= 0
        bits = 2 + 2 * np.searchsorted(_NEXT_MODULATION[self._table], index, side="right")
        capacity = np.log2(1 + sinr).reshape(len(sinr), -1, *sent.shape[1:])
        shares = capacity / bits[:, None, :, None]
        drawn = (shares / (1 + shares**_KNEE) ** (1 / _KNEE)).mean(axis=1)
        mean = ((drawn * sent).sum(axis=2) / sent.sum(axis=2).clip(1)).clip(1e-9, 1 - 1e-9)
        effective = 2 ** (bits * mean / (1 - mean**_KNEE) ** (1 / _KNEE)) - 1
        efficiency = np.array(EFFICIENCIES[self._table])[index]
        above_db = 10 * np.log10(effective / (2**efficiency - 1))
        lost: Reals = expit((_GAP_DB + _GAP_DB_PER_BIT * efficiency - above_db) / _WIDTH_DB)
        return np.where(index >= 0, lost, 0.0)
