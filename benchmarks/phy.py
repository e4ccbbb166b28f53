"""Which blocks are lost, by Sionna SYS. Run alone, it prints the SINR that each MCS index needs.

A terminal's subbands and layers give one effective SINR, by EESM, and Sionna's LDPC curves for the
downlink give its block's chance of being lost. Those curves have points 1.6 to 1.8 dB apart.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from sionna import sys as sionna_sys

from benchmarks import tables
from safebeam_protocol.mcs import EFFICIENCIES

NUMBERS = {"64qam": 1, "256qam": 2}  # of the tables, in TS 38.214 and in Sionna
ELEMENTS = 48 * 12 * 12  # that carry data in a slot: 17 MHz of resource blocks, for 12 symbols
_DOWNLINK = 1


class Judge:
    """Sionna has no curves for the lowest two or three indices, and the highest's ends too soon.

    It would lose all blocks of the former, and up to 68% of the latter at any SINR. So they are
    given the nearest whole curve, moved by the difference in Shannon's SINR.
    """

    def __init__(self, table: str, seed: int = 0, elements: int = ELEMENTS) -> None:
        self._number, self._elements = NUMBERS[table], elements
        self._rng = np.random.default_rng(seed)
        curves = Path(sionna_sys.__file__).parent / f"bler_tables/PDSCH_table{self._number}.json"
        self._phy = sionna_sys.PHYAbstraction(load_bler_tables_from=str(curves), device="cpu")
        self._eesm = sionna_sys.EESM(device="cpu")
        self._lowest = min(
            self._phy.bler_table["category"][_DOWNLINK]["index"][self._number]["MCS"]
        )
        self.shannon = 2 ** np.array(EFFICIENCIES[table]) - 1

    def lost(self, sinr: np.ndarray, mcs: np.ndarray, terminals: np.ndarray) -> np.ndarray:
        """Whether each block was lost. Arguments and shape are those of `chances`."""
        chances = self.chances(sinr, mcs, terminals)
        return self._rng.random(chances.shape) < chances

    def chances(self, sinr: np.ndarray, mcs: np.ndarray, terminals: np.ndarray) -> np.ndarray:
        """Each block's chance of being lost, (slots, terminals in rising order); 0 without one.

        Args:
            sinr: (slots, subbands, rows), as ratios.
            mcs: (slots, rows), equal among a terminal's layers, and -1 for a row that is not sent.
            terminals: (rows,), the id of each row's.
        """
        layers = (np.unique(terminals)[:, None] == terminals) & (mcs[:, None] >= 0)
        chances, sent = np.zeros(layers.shape[:2]), layers.any(axis=2)
        if not sent.any():
            return chances
        slots, layers = np.nonzero(sent)[0], layers[sent]
        index = np.where(layers, mcs[slots], -1).max(axis=1)
        curve = index.clip(self._lowest, len(self.shannon) - 2)
        moved = sinr[slots] * (self.shannon[curve] / self.shannon[index])[:, None, None]
        # Sionna takes an SINR of zero for a resource that is not used.
        grid = torch.tensor(np.maximum(moved, 1e-9) * layers[:, None])[:, None, :, None]
        curve = torch.tensor(curve[:, None], dtype=torch.int32)
        *_, block_errors, _ = self._phy(
            curve,
            sinr_eff=self._eesm(grid, curve, self._number),
            num_allocated_re=torch.tensor(self._elements * layers.sum(axis=1, keepdims=True)),
            mcs_table_index=self._number,
            mcs_category=_DOWNLINK,
        )
        chances[sent] = block_errors[:, 0].numpy()
        return chances


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    gaps_db = np.arange(0, 8, 0.05)
    for name, efficiencies in EFFICIENCIES.items():
        judge, indices = Judge(name), np.arange(len(efficiencies))
        sinr = 10 ** (gaps_db[:, None, None] / 10) * judge.shannon
        chances = judge.chances(sinr, np.tile(indices, (len(sinr), 1)), indices)
        caption = f"dB above Shannon's SINR for each index of `{name}`, on a flat 17 MHz band"
        tables.table(caption, "Index", "bit/s/Hz", "10% lost", "1% lost")
        for index, efficiency in enumerate(efficiencies):
            enough = (gaps_db[chances[:, index] <= target] for target in (0.1, 0.01))
            cells = (f"{gaps[0]:.1f}" if len(gaps) else "never" for gaps in enough)
            tables.row(index, f"{efficiency:.2f}", *cells)


if __name__ == "__main__":
    main()
