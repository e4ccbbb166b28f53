"""One cell's users at one size of band: soundings go in, and requests for the engines come out."""

import numpy as np

from safebeam.control.arguments import Window
from safebeam.control.demands import Demands
from safebeam.control.outer_loop.audit import Audit
from safebeam.control.request import Request
from safebeam.control.roster import Roster
from safebeam.forecast.ageing import Ageing
from safebeam.forecast.learn.refits import Refits
from safebeam.forecast.observe.intake import observe
from safebeam.forecast.predict.outlook import Outlook, foresee
from safebeam.forecast.state import State
from safebeam.forecast.static.present import denoise
from safebeam.numerics.arena import arena
from safebeam.numerics.arrays import Complexes, Indices, Reals


class Cell:
    def __init__(self, layout: tuple[int, int], ageing: Ageing, for_rate: bool) -> None:
        self.state = State(*layout)
        self.roster, self.refits = Roster(self.state), Refits(self.state, ageing)
        self.audit = Audit(layout[0], for_rate)

    def observe(self, slots: Indices, H: Complexes, stamps: Reals, noises: Reals) -> None:
        state, fresh = self.state, np.empty(len(slots))
        state.make_room()
        arena.run(observe, state.layout, slots, state.users, state.tracks, H, stamps, noises, fresh)
        self.audit.judge(state.users, slots, H, fresh, noises)
        self.refits.note(slots)

    def foresee(self, slots: Indices, demands: Demands, window: Window) -> tuple[Request, Outlook]:
        state, statement, outlook = self.state, demands.statement, demands.outlook
        state.make_room()
        static = arena.run(
            foresee, state.layout, slots, state.users, state.tracks, statement, *window, outlook
        )
        if static and statement.raw:
            denoise(state, slots, statement.variances, outlook)
        return demands.forecast(state.users, slots)
