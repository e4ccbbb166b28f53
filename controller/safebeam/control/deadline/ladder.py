"""The order in which methods run.

The floor makes the whole band safe first: `soc`, or `loading` under `exact` and itself. Then, one
subband at a time and while there is time, the chosen method tries to do better, or Method III if
the chosen one does not fit. Bounded errors and `nominal` have no lanes, so their floor too goes
subband by subband. A lone subband with no deadline needs no floor under the paper's methods.
"""

import math

import numpy as np

from safebeam.band import Band
from safebeam.control.deadline import subspace
from safebeam.control.deadline.floor import Floor
from safebeam.control.deadline.latency import Clock, Deadlines
from safebeam.control.deadline.rungs import ConicRung, LocalRung
from safebeam.control.deadline.search import Answer, Search, Task
from safebeam.control.deadline.worker import Worker
from safebeam.control.overload import Trial
from safebeam.control.plan import Plan, empty_plan
from safebeam.design.newton.engine import MAX_UNKNOWNS
from safebeam.design.solver import Solver, Start
from safebeam.methods.decomposition import SOC
from safebeam.methods.loading import LOADING
from safebeam.numerics.arrays import Flags, Indices, Reals
from safebeam.problem import Problem


class Ladder:
    """The rungs for one method.

    Attributes:
        names: Of the rungs, the highest first.
        kernels: The parts of the kernel cache that they need.
    """

    def __init__(
        self, method: str, engine: str, overload: str, clock: Clock, bounded: bool
    ) -> None:
        self._clock, self._worker, self._relax = clock, Worker(), overload == "relax"
        chosen = Solver(method, engine, bounded)
        name = chosen.method.name
        self._loads = name in ("loading", "exact")
        floor = "nominal" if name == "nominal" else "loading" if self._loads else "soc"
        self._floor: Floor | None = None
        self._slow_floor: Search | None = None

        def search(solver: Solver, second_opinion: ConicRung | None = None) -> Search:
            if solver.engine == "conic":
                return Search(ConicRung(solver, self._worker), overload, clock)
            return Search(LocalRung(solver, clock), overload, clock, second_opinion)

        conic = None
        if chosen.engine == "auto" and chosen.method.safe:
            conic = ConicRung(Solver(name, "conic", bounded), self._worker)
        self._uppers = [search(chosen, conic)]
        if not (bounded or self._loads or name in ("decomposition", floor)):
            self._uppers.append(search(Solver("decomposition", engine, bounded)))
        if not (bounded or name == "nominal"):
            self._floor = Floor(LOADING if self._loads else SOC, self._relax, clock)
        elif name != floor or chosen.engine == "conic":
            self._slow_floor = search(Solver(floor, "newton", bounded))
        self._searches = [each for each in (*self._uppers, self._slow_floor) if each is not None]
        self._floor_is_chosen = self._floor is not None and name == floor and engine != "conic"
        self.names = [*(search.rung.solver.method.name for search in self._uppers), floor]
        self.kernels: tuple[str, ...] = chosen.kernels

    def prepare(self, samples: list[Band]) -> None:
        if self._floor is not None:
            self._floor.prepare(samples)
        problems = [band.problem() for band in samples]
        for search in self._searches:
            search.rung.prepare(problems)

    def close(self) -> None:
        self._worker.close()

    def move(self, rows: Indices) -> None:
        for search in self._searches:
            search.move(rows)

    def design(self, band: Band, eligible: Flags, weights: Reals, deadlines: Deadlines) -> Plan:
        """Without a deadline it never reads the clock."""
        hurried, wide, plan = deadlines.safe < math.inf, len(band.H) > 1, None
        # A learned error's colour can take a problem past the Newton engine's size.
        oversized = not band.white and 2 * band.H[0].size > MAX_UNKNOWNS
        if self._floor is not None and (hurried or wide or oversized or self._loads):
            plan = self._floor.design(band, eligible, weights, deadlines.safe)
            if plan is None:
                return empty_plan(band, hurried=True)
            # A wider search among the users is worth a solve each only for a lone subband.
            if oversized or (self._floor_is_chosen and (wide or plan.full)):
                return plan
        plan = plan or empty_plan(band)
        if hurried and self._slow_floor is not None:
            self._improve(plan, [self._slow_floor], eligible, weights, deadlines.safe)
        first = self._floor is None and self._slow_floor is None
        self._improve(plan, self._uppers, eligible, weights, deadlines[not first])
        return plan

    def _improve(
        self, plan: Plan, searches: list[Search], eligible: Flags, weights: Reals, deadline: float
    ) -> None:
        if deadline < math.inf and not plan.empty and self._clock() >= deadline:
            return
        band = plan.band
        narrow = self._loads and not self._floor_is_chosen and subspace.is_worthwhile(band)
        shared = None if narrow else band.problem()
        for subband, listed in enumerate(eligible):
            users = listed.nonzero()[0]
            if not len(users):
                continue
            caps = plan.allowance(subband, len(eligible) - subband)
            if shared is None:
                problem, basis = subspace.narrowed(band, subband, plan.W[subband], caps[0])
            else:
                problem = Problem(band.H[subband], band.sinr[subband], *shared[2:8], *caps)
            task = self._task(plan, subband, problem, users, weights, deadline)
            if narrow and task.guess:
                task = task._replace(guess=Start(task.guess.H, basis.conj().T @ task.guess.W))
            for search in searches if deadline < math.inf else searches[:1]:
                answer, ran = search.run(task)
                if answer is not None and _beats(answer, task, plan.powers[subband]):
                    trial, solution = answer
                    solution = subspace.widened(solution, basis) if narrow else solution
                    plan.put(subband, trial.users, solution, trial.lowered_db)
                if ran and np.count_nonzero(plan.powers[subband]):
                    break
            if not ran and deadline < math.inf:
                plan.hurried |= not plan.powers[subband:].any(axis=1).all()
                return

    def _task(
        self,
        plan: Plan,
        subband: int,
        problem: Problem,
        users: Indices,
        weights: Reals,
        deadline: float,
    ) -> Task:
        def trial(of: Indices, lowered_db: float) -> Trial:
            part = problem if len(of) == len(weights) else problem.subset(of)
            if lowered_db:
                part = part._replace(sinr=part.sinr * 10 ** (-lowered_db / 10))
            left_out = 0.05 * (len(of) < len(users))
            worth = -lowered_db - left_out if self._relax else sum(weights[of].tolist())
            return Trial(part, of, worth, 0.0, lowered_db)

        whole, served = trial(users, 0.0), plan.powers[subband].nonzero()[0]
        if not len(served):
            return Task(whole, weights[users], None, None, deadline)
        lowered_db = 0.0 if plan.lowered_db is None else plan.lowered_db.item(subband)
        held = whole if len(served) == len(users) and not lowered_db else trial(served, lowered_db)
        guess = Start(held.problem.H, plan.W[subband][:, served]) if self._loads else None
        return Task(whole, weights[users], held, guess, deadline)


def _beats(answer: Answer, task: Task, held_powers: Reals) -> bool:
    """Between equals the higher rung wins, unless it was cut short at a greater power."""
    if task.held is None:
        return True
    if not math.isclose(answer.trial.worth, task.held.worth, rel_tol=1e-5, abs_tol=1e-8):
        return answer.trial.worth > task.held.worth
    return answer.solution.converged or answer.solution.power <= sum(held_powers.tolist())
