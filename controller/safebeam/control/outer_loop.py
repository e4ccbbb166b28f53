"""The outer loop: one back-off in dB, which the reports of a user's blocks move.

    back-off += step × (errors - aim × blocks) - descent × blocks

It is outer-loop link adaptation, known in statistics as adaptive conformal inference (Gibbs and
Candès, arXiv 2106.00170). The step is gentle while errors are as rare as they should be, and grows
while they plainly are not. The descent is zero until errors have plainly been too rare. Both shrink
as more blocks are in flight, so that late reports cannot make the loop swing.

A *debt* counts the errors beyond the aim, and lowers the aim. At its limit the back-off can no
longer fall, which bounds the errors in the long run; docs/controller.md gives the bound.
"""

import math
from dataclasses import dataclass, field
from statistics import NormalDist

LIMIT_DB = 30.0  # a user that needs this much is refused, but for a block now and then

AIM = 0.95  # of the target; the rest pays for the probes of a user who is refused

_MOST_RATE_CREDIT_DB = 10.0  # that reports can add to the SINR from which a rate is chosen
# Under the least power, so much credit loosens the design by a standard deviation of the SINR. With
# less, one burst of errors would undo all credit and cost power too. More is slower to take back.
_CREDIT_PER_DEVIATION_DB = 2.0
_MOST_TARGET_CREDIT_DB = 3 * _CREDIT_PER_DEVIATION_DB
_LOOSEST = 0.9  # outage that credit may ask of the model
_NORMAL = NormalDist()

# They were tuned on recorded runs, for the most goodput at the target. Each is shared among the
# blocks in flight, since more would overshoot and lose blocks in bursts.
_GENTLE_DB = 0.2  # for each error, at most; larger follows a drift sooner, and costs rate in jitter
_GENTLE_FLIGHT_DB = 0.22  # for all the errors that the target allows in flight
_QUICK_DB = 2.0  # more for each error while all blocks fail: 10 dB is made up in 13 blocks
_DESCENT_DB = 0.3  # for each good block, at most
_DESCENT_ERROR_DB = 3.0  # for each error that the target allows; more would overshoot a small one

_RECENT_BLOCKS = 8.0  # over which the share of errors is recent, unless more are in flight
# The descent begins once this many errors were expected and none came, and is full at the second.
_CLEAN_ERRORS = 5.0
_PLAINLY_CLEAN_ERRORS = 8.0
_DOUBT = 0.05  # what an error leaves of that count

_MOST_DEBT = 140.0  # errors, at which the aim is zero
_DEBT_PER_FLIGHT = 8.0  # more for each block in flight, since a late loop loses more to a change
_MOST_SAVED = 0.3  # of that limit, which errors that did not happen can add to the aim

_REFUSAL_BLOCKS = 0.2  # good ones that a refusal counts as: a hopeless user is tried in 2% of turns
# A back-off stops counting against a user's choice once it has been passed over for this many
# turns, or has had none of this many expected errors. Otherwise no block would ever correct it.
_STALE_TURNS = 8.0
_STALE_ERRORS = 4.0
_AIM_MEMORY = 16  # decisions, over which the aim follows what they ask for

_PATIENCE = 64  # decisions with a promise for which a report vouches, at least
_LONGEST_WAIT = 256  # such decisions; after a longer wait, reports were off and not late
_WAIT_FADING = 0.9998  # of the longest wait at each report, in case it was a passing fault
_RATIO_FADING = 0.98  # at each report, of the counts that give the blocks in a decision


@dataclass(slots=True)
class Reports:
    """When a user's reports come. Waits are counted in decisions that promised it something."""

    unreported: int = 0  # since the last report
    patience: int = 0  # for which that one vouches
    unanswered: int = 0  # since the last report that counted any block
    first_wait: int | None = None  # until the first such report, which is their delay
    longest_wait: float = 0.0  # between two, of late
    blocks: float = 0.0  # that recent reports counted
    decisions: float = 0.0  # in which those were sent

    @property
    def coming(self) -> bool:
        return self.unreported < self.patience

    def note(self, blocks: float) -> float:
        """Count a report, and return how many blocks are sent before they can be answered."""
        self.patience = max(_PATIENCE, 2 * self.unreported if self.patience else 0)
        self.unreported = 0
        if not blocks:
            return 1.0
        wait = self.unanswered if self.unanswered <= _LONGEST_WAIT else 1
        if self.first_wait is None:
            self.first_wait = wait
        else:
            self.longest_wait = max(wait, _WAIT_FADING * self.longest_wait)
            self.blocks = _RATIO_FADING * self.blocks + blocks
            self.decisions = _RATIO_FADING * self.decisions + wait
        self.unanswered = 0
        per_decision = max(self.blocks / max(self.decisions, 1.0), 1.0)
        return max(per_decision * max(self.first_wait, self.longest_wait), blocks, 1.0)


@dataclass(slots=True, eq=False)
class OuterLoop:
    """For one terminal under the rate objective, and otherwise for one user.

    Attributes:
        most_credit_db: More than this could not be used, and would only delay the way back.
        clean: The errors that were expected since the last one came.
        backoff_db: Taken off a rate's SINR, or added to a target. Credit is negative.
    """

    most_credit_db: float
    clean: float = 0.0
    backoff_db: float = 0.0
    reports: Reports = field(default_factory=Reports)
    _promised: bool = False  # whether the user has ever had a promise
    _target: float = 1.0  # the outage of the last one
    _aim_share: float = 1.0  # of that, which the recent ones were worth using
    _capped: bool = False  # whether the last could not have been any higher
    _refused: bool = False  # whether the last turn gave it none
    _last_good: bool = False  # whether the last report had no error
    _recent: float = 0.0  # the recent share of errors
    _debt: float = 0.0
    _in_flight: float = 1.0  # blocks
    _passed: float = 0.0  # turns that went to others since its last

    @property
    def confirmed_db(self) -> float:
        """As much of a positive back-off as recent blocks bear out."""
        if self.backoff_db <= 0:
            return 0.0
        stale = (self._passed / _STALE_TURNS) ** 2 + (self.clean / _STALE_ERRORS) ** 2
        return self.backoff_db * max(1 - stale, 0.0)

    def note_passed(self, turns: float) -> None:
        """A decision in which the user had a claim to this share of a turn has chosen others."""
        self._passed += turns

    def note_promise(self, target: float, aim_share: float, capped: bool) -> None:
        """A decision has promised this outage, of which `aim_share` is worth using."""
        self._promised = True
        self._refused = False
        self._passed = 0.0
        self._target = target
        self._capped = capped
        self._aim_share += (aim_share - self._aim_share) / _AIM_MEMORY
        reports = self.reports
        reports.unreported += 1
        reports.unanswered += 1
        if not reports.coming and self.backoff_db < 0:
            self.backoff_db = 0.0

    def note_refusal(self) -> None:
        """The user's turn gave it no promise. No report will come, so the back-off must ease."""
        turns = min(max(self._passed, 1.0), _STALE_TURNS)
        self._refused = True
        self._passed = 0.0
        if self.backoff_db > 0:
            allowed = AIM * self._target * _REFUSAL_BLOCKS * turns
            step_db = self._gentle_db() + self._quick_db(self._target)
            self.backoff_db = max(self.backoff_db - step_db * allowed * self._thrift(), 0.0)
            self._debt = max(self._debt - allowed, min(self._debt, 0.0))

    def note_unsent(self) -> None:
        """A refusal of a rate, which the back-off itself may have put under the lowest.

        If the last block was good, the turn counts as another, or the descent could never begin.
        """
        self.note_refusal()
        if self.backoff_db > 0 and self._last_good and self.reports.coming:
            self.clean += min(self._target, 1 / self._in_flight)
            descent_db = min(self._thrift(), 1.0) * self._descent_db()
            self.backoff_db = max(self.backoff_db - descent_db, 0.0)

    def note_report(self, blocks: float, errors: float) -> None:
        """Counts that come before any promise are those of an earlier user with the same id."""
        if not self._promised:
            blocks = 0.0
        in_flight = self.reports.note(blocks)
        if not blocks:
            return
        self._in_flight = in_flight
        self._last_good = not errors
        aim = AIM * self._target * self._aim_share
        # Successes at the highest index say nothing of how much more could be sent.
        least_db = min(self.backoff_db, 0.0) if self._capped else -self.most_credit_db
        self._steer(blocks, errors, aim, self._target, self._gentle_db(), least_db)
        at_least = self.backoff_db <= least_db
        least_debt = min(self._debt, 0.0) if at_least else -_MOST_SAVED * self._most_debt()
        self._debt = max(self._debt + errors - aim * blocks, least_debt)

    def note_audit(self, missed: float, fair: float, weight: float) -> None:
        """A later sounding shows a share `missed` of a promise broken, where `fair` would be.

        That is one block with a larger step. It sees only some leads, so it never gives credit.
        """
        if not self.reports.coming:
            self._in_flight = 1.0
            self._debt = 0.0
            self._steer(1.0, missed, AIM * fair, fair, weight * _GENTLE_DB, least_db=0.0)

    def _steer(
        self,
        blocks: float,
        errors: float,
        aim: float,
        target: float,
        gentle_db: float,
        least_db: float,
    ) -> None:
        weight = -math.expm1(-blocks / max(_RECENT_BLOCKS, self._in_flight))
        self._recent += weight * (errors / blocks - self._recent)
        # Once a back-off is beyond the model's, a run without errors is judged by the target.
        expected = target if self.backoff_db > 0 else aim
        self.clean += blocks * min(expected, 1 / self._in_flight)
        self.clean *= _DOUBT**errors
        step_db = gentle_db
        if not self._refused:  # or else these blocks were sent before the last steps took effect
            step_db += self._quick_db(target)
        thrift = self._thrift()
        change_db = step_db * (errors - thrift * aim * blocks)
        change_db -= min(thrift, 1.0) * self._descent_db() * blocks
        self.backoff_db = min(max(self.backoff_db + change_db, least_db), LIMIT_DB + step_db)

    def _gentle_db(self) -> float:
        return min(_GENTLE_DB, _GENTLE_FLIGHT_DB / (self._target * self._in_flight))

    def _quick_db(self, target: float) -> float:
        """It grows as the square of how far recent errors are past the target."""
        if self._recent <= target or target >= 1:
            return 0.0
        alarm = (self._recent - target) / (1 - target)
        return alarm**2 * _QUICK_DB / self._in_flight

    def _descent_db(self) -> float:
        calm = (self.clean - _CLEAN_ERRORS) / (_PLAINLY_CLEAN_ERRORS - _CLEAN_ERRORS)
        if calm <= 0:
            return 0.0
        most_db = min(_DESCENT_DB, _DESCENT_ERROR_DB * self._target)
        return min(calm, 1.0) ** 2 * most_db / self._in_flight

    def _most_debt(self) -> float:
        return _MOST_DEBT + _DEBT_PER_FLIGHT * self._in_flight

    def _thrift(self) -> float:
        """The factor by which the debt lowers the aim."""
        return max(1 - self._debt / self._most_debt(), 0.0)


def new_loop(for_rate: bool) -> OuterLoop:
    """A rate starts out cautious, so its loop descends from the start, until the first error."""
    if for_rate:
        return OuterLoop(_MOST_RATE_CREDIT_DB, clean=_PLAINLY_CLEAN_ERRORS)
    return OuterLoop(_MOST_TARGET_CREDIT_DB)


def loosened(outage: float, backoff_db: float) -> float:
    """The outage to design for under the least power. Credit loosens it, and not the SINR."""
    if backoff_db >= 0 or outage >= _LOOSEST:
        return outage
    deviations = -backoff_db / _CREDIT_PER_DEVIATION_DB
    looser = _NORMAL.cdf(_NORMAL.inv_cdf(outage) + deviations)
    return min(max(looser, outage), _LOOSEST)
