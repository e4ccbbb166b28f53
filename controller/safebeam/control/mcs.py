"""From each layer's rate to its terminal's MCS index."""

import numpy as np
from numpy.typing import NDArray

from safebeam.numerics.arrays import Indices, Reals
from safebeam.numerics.compiled import lean_kernel
from safebeam_protocol.mcs import EFFICIENCIES

TABLES = {name: np.array(each) for name, each in EFFICIENCIES.items()}
GAP = 10 ** (3.0 / 10)  # on Shannon's SINR, about the most that NR's codes need; reports correct it


@lean_kernel
def choose(
    table: Reals, terminals: Indices, sinr: Reals, rate: Reals, aims: Reals, out: NDArray[np.int8]
) -> bool:
    """Give each terminal the index that carries most on those of its layers that can all bear it.

    Each `rate` becomes that index's. A layer that is left out loses its `sinr`; returns if any was.
    """
    for k in range(len(rate)):
        out[k] = len(table) - 1
        while out[k] >= 0 and table[out[k]] > rate[k]:
            out[k] -= 1
    for k in range(len(rate)):  # `rate` now holds what its terminal carries at a layer's own index
        layers = 0
        for j in range(len(rate)):
            layers += terminals[j] == terminals[k] and out[j] >= out[k]
        rate[k] = layers * table[out[k]] if out[k] >= 0 else 0.0
    for k in range(len(rate)):  # and `aims` the best of those indices
        best = k
        for j in range(len(rate)):
            if terminals[j] == terminals[k] and (rate[j], out[j]) > (rate[best], out[best]):
                best = j
        aims[k] = out[best] if out[k] >= out[best] else -1
    idle = False
    for k in range(len(rate)):
        out[k] = aims[k]
        rate[k] = table[out[k]] if out[k] >= 0 else 0.0
        aims[k] = out[k] < len(table) - 1  # at the top, a success shows nothing more to take
        for s in range(len(sinr) if out[k] < 0 else 0):
            idle, sinr[s, k] = idle or sinr[s, k] > 0, 0.0
    return idle
