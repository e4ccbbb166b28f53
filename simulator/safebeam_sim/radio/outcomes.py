"""What counts as an outage, and as a broken promise, under each objective."""

from typing import NamedTuple

import numpy as np

from safebeam.numerics.arrays import Flags, Reals
from safebeam_sim.radio.sinr import below
from safebeam_sim.scenario import Scenario


class Outcomes(NamedTuple):
    """The flags have users last, and an entry for each slot.

    Under the power objective a band has one for each slot and subband. Under the rate
    objective the users are terminals, whose layers carry one block.
    """

    wanted: Flags  # the user was in the cell, and had data
    promised: Flags
    in_outage: Flags  # wanted, and below the spec's SINR, or without a block that got through
    broken: Flags  # promised, and below that promise
    goodput: Reals  # (slots, users) in bit/s/Hz


def judge(
    scenario: Scenario,
    wanting: Flags,
    served: Flags,
    sinr_db: Reals,
    promised_db: Reals,
    rate: Reals,
    lost: Flags | None = None,
) -> Outcomes:
    """Arguments are as in a `Run`. Without `lost`, a block gets through if capacity allows."""
    band = tuple(range(1, sinr_db.ndim - 1))
    if scenario.for_rate:
        layers = len(rate), scenario.terminals, scenario.terminal_antennas
        wanted, block = wanting[:, :: layers[2]], rate.reshape(layers).sum(axis=2)
        if lost is None:
            lost = (_bits(sinr_db).mean(axis=band) * (rate > 0)).reshape(layers).sum(axis=2) < block
        sent = block > 0
        return Outcomes(wanted, sent, wanted & (lost | ~sent), sent & lost, block * ~lost)
    wanted = np.broadcast_to(np.expand_dims(wanting, band), served.shape)
    short = below(sinr_db, promised_db)
    carried = np.where(wanted & ~short & ~np.isnan(promised_db), _bits(promised_db), 0.0)
    in_outage = wanted & below(sinr_db, np.array(scenario.spec.sinr_db))
    return Outcomes(wanted, served, in_outage, served & short, carried.mean(axis=band))


def per_user(flags: Flags) -> list[int]:
    counts: list[int] = flags.reshape(-1, flags.shape[-1]).sum(axis=0).tolist()
    return counts


def _bits(sinr_db: Reals) -> Reals:
    bits: Reals = np.log2(1 + 10 ** (sinr_db / 10))
    return bits
