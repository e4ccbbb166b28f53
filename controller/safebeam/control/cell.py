"""One cell's users at one size of band: soundings go in, and requests for the engines come out."""

from functools import lru_cache

import numpy as np

from safebeam.band import EVEN, Band
from safebeam.control import pool
from safebeam.control.demands import Demands
from safebeam.control.outer_loop.audit import Audit
from safebeam.control.request import Request, new_request, pose
from safebeam.control.roster import Roster
from safebeam.forecast.ageing import Ageing
from safebeam.forecast.learn.refits import Refits
from safebeam.forecast.observe.intake import observe
from safebeam.forecast.observe.partition import Partition
from safebeam.forecast.predict.outlook import Outlook, foresee, new_outlook
from safebeam.forecast.predict.window import Window
from safebeam.forecast.state import State
from safebeam.forecast.static.present import denoise
from safebeam.numerics import kernel_cache
from safebeam.numerics.arena import arena
from safebeam.numerics.arrays import Complexes, Flags, Indices, Reals

_KEPT_SIZES = 32  # numbers of users, for which the memory of a decision is kept


class Cell:
    """A request and its outlook hold until the next of their size.

    Attributes:
        decisions: How many have been counted.
    """

    def __init__(self, layout: tuple[int, int], ageing: Ageing, for_rate: bool) -> None:
        self.state, self.decisions = State(*layout), 0
        self._partition, self.refits = Partition(self.state), Refits(self.state, ageing)
        self.roster, self.audit = Roster(self.state, for_rate), Audit(layout[0], for_rate)
        self._outlook = lru_cache(_KEPT_SIZES)(
            lambda count, as_given: new_outlook(layout[0], count, layout[1])
        )
        self._request = lru_cache(_KEPT_SIZES)(lambda *shape: new_request(layout[0], *shape))

    def observe(
        self, slots: Indices, H: Complexes, sounded: Flags | None, stamps: Reals, noises: Reals
    ) -> None:
        """`H` is NaN wherever it was not `sounded`."""
        state, fresh = self.state, np.empty(len(slots))
        self._partition.follow(slots, None if sounded is None else np.asarray(sounded.any(2)).T)
        refits = observe(state.arena, slots, state.users, state.parts, H, stamps, noises, fresh)
        self.audit.judge(state.users, slots, H, fresh, noises)
        self.refits.note(refits)

    def choose(
        self, slots: Indices, demands: Demands, window: Window, offer: pool.Offer
    ) -> pool.Choice:
        state, choice = self.state, pool.Choice(np.empty(len(slots)), np.empty(len(slots), np.intp))
        known = state.users, state.parts, state.layout, demands.statement
        size = len(slots), offer.layers, state.layout
        kernel_cache.fill("pool")
        arena.run(pool.choose, size, slots, *known, window, offer, choice)
        return choice

    def foresee(self, slots: Indices, demands: Demands, window: Window) -> tuple[Request, Outlook]:
        state, statement, outlook = self.state, demands.statement, self._outlook(len(slots), False)
        static = foresee(state.arena, slots, state.users, state.parts, statement, window, outlook)
        if static and statement.raw:
            denoise(state, slots, statement.variances, outlook)
        return self._posed(slots, outlook.mean, outlook, demands.stated, demands), outlook

    def given(self, slots: Indices, demands: Demands, H: Complexes) -> tuple[Request, Outlook]:
        """For mean channels `H` whose `whole` error the spec states."""
        assert demands.whole is not None
        outlook = self._outlook(len(slots), True)
        return self._posed(slots, H, outlook, demands.whole, demands), outlook

    def _posed(
        self, slots: Indices, H: Complexes, outlook: Outlook, stated: Band, demands: Demands
    ) -> Request:
        out, users = self._request(*stated.modes.shape), self.state.users
        rank, even = arena.run(pose, H.shape, slots, users, H, outlook, stated, demands.policy, out)
        _, sinr, outage, _, spread, modes, _, unit_variance, *_ = out.band
        errors = spread, modes[:, :rank].copy(), stated.bounded, unit_variance
        caps = stated.max_power, stated.max_antenna_power
        band = Band(H, sinr, outage, stated.noise, *errors, *caps, EVEN if even else outlook.scales)
        return Request(band, *out[1:])
