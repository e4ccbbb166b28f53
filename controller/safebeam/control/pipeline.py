"""One decision, from a call to its beams: choose, forecast, pose, design and verify, promise."""

from safebeam.control import books, plain
from safebeam.control.call import Call, Cell, Settings
from safebeam.control.choice import Layers, choose, statement_of
from safebeam.control.decision import Decision, StageTimes, among_all, decision_of, nobody_served
from safebeam.control.latency import Clock, Deadlines, Slack
from safebeam.control.planner import Planner
from safebeam.control.promises import promise
from safebeam.control.request import pose
from safebeam.forecast.forecaster import Forecast


class Pipeline:
    def __init__(self, settings: Settings, planner: Planner, clock: Clock) -> None:
        self.planner = planner
        self._settings = settings
        self._clock = clock
        self._slack = Slack()

    def decide(self, call: Call, cell: Cell) -> Decision:
        settings = self._settings
        deadlines = self._slack.deadlines(call.began, call.budget_s)
        forecast = None
        if plain.is_plain(call, settings):
            forecast = self._as_given(call, cell)
            decision = self._decide_plain(call, forecast, deadlines)
            if decision is not None:
                return decision

        layers = choose(call, cell, settings)
        if not layers.group.rows:
            self._refit(call, cell, deadlines.extra)
            return nobody_served(call, cell, layers, 1e3 * (self._clock() - call.began))
        if forecast is None:
            forecast = self._forecast(call, cell, layers)
        request = pose(call, layers, forecast, settings)
        predicted = self._clock()

        plan = self.planner.plan(request, deadlines)
        solved = self._clock()

        promises = promise(plan, request, layers, forecast)
        books.note_decision(layers, plan, promises, settings)
        books.keep_for_audit(call, cell, layers, forecast, plan, promises)
        verified = self._clock()

        self._refit(call, cell, deadlines.extra)
        ended = self._clock()
        self._slack.note(ended - call.began, call.budget_s)
        stages = StageTimes(
            predict=1e3 * (predicted - call.began + ended - verified),
            solve=1e3 * (solved - predicted),
            verify=1e3 * (verified - solved),
        )
        return among_all(decision_of(plan, promises, stages, call.wide), call, cell, layers)

    def _decide_plain(
        self, call: Call, forecast: Forecast, deadlines: Deadlines
    ) -> Decision | None:
        """None unless the method serves all users of a `plain` call."""
        problem = plain.problem_of(call, forecast)
        if problem is None:
            return None
        posed = self._clock()
        solution = self.planner.serve_all(problem, call.known.serials, deadlines)
        if solution is None or solution.outage is None:
            return None
        solved = self._clock()
        served = solution.outage <= problem.outage
        ended = self._clock()
        self._slack.note(ended - call.began, call.budget_s)
        stages = StageTimes(
            predict=1e3 * (posed - call.began),
            solve=1e3 * (solved - posed),
            verify=1e3 * (ended - solved),
        )
        return plain.decision_of(solution, served, call, stages)

    def _forecast(self, call: Call, cell: Cell, layers: Layers) -> Forecast:
        if call.given is not None:
            return self._as_given(call, cell)
        statement = statement_of(layers, self._settings)
        stated = layers.demands.stated
        width = self._settings.subband_width
        return cell.forecaster.forecast(layers.group.slots, statement, call.window, stated, width)

    def _as_given(self, call: Call, cell: Cell) -> Forecast:
        """For a call that gives its channels, in which every user is designed for."""
        whole = call.demands.whole
        assert call.given is not None
        assert whole is not None
        width = self._settings.subband_width
        return cell.forecaster.as_given(call.known.slots, call.given, whole, width)

    def _refit(self, call: Call, cell: Cell, deadline: float) -> None:
        """It ends, since each stage pays off one of the stages that the soundings owe."""
        while call.tidies and cell.forecaster.refits.advance_by(deadline, self._clock):
            pass
