"""The outer loop: one margin for each user, which tracks the quantile of its outage.

It is adaptive conformal inference (Gibbs and Candès, arXiv 2106.00170), known in radio as
outer-loop link adaptation. A *debt* counts the outages beyond those allowed, and each adds a stride
to the margin. That is in standard deviations of the user's SINR, so it suits a still channel as
well as a fast one. A user's own reports move its debt while they come, and else the audit does.
"""

import math

from safebeam.forecast.state import User, Users, steered
from safebeam.numerics import normal
from safebeam.numerics.arrays import Indices, Reals
from safebeam.numerics.compiled import lean_kernel

_AIM = 0.95  # of the allowed outage; the rest pays for decisions without a promise
_STRIDE = 0.1  # deviations for each outage, at a target of 0.1; larger is quicker and rougher
_STEADY = 0.5  # deviations that a report's allowed outages may be worth, lest the loop overshoot
_MOST_CREDIT, _RATE_CREDIT = 3.0, 12.0  # deviations that reports can take off a target, and a rate
_HASTE = 8.0  # more strides for each outage, before the first
_WORTH, _LEAST_AIM, _AIM_MEMORY = 0.4, 0.1, 16  # of a swing, as outage; of the target; decisions
_MOST_ROOM, _REFUSALS = 0.4, 30.0  # of the target, given up for refusals; their memory, in outages
_PATIENCE = 64  # decisions with a promise for which a report vouches, at least
_AUDIT_WEIGHT = 2.0  # on an audited outage, since the audit sees only some slots
_AUDIT_HASTE = 3.0  # as `_HASTE`, for a rate
_CREDIT_AIM = 0.5  # of the outage, where the audit may give credit: unseen slots may be worse
_AUDIT_FADE = 0.3  # of its debt, for each 1 / target decisions without a promise to score
_BAND = 0.6  # of a subband's deviation, which counts as that of a band's mean
_STEADIEST, _UNSEEN = 0.15, 0.5  # least deviations of ln SINR: any, and where the model is blind
_SKEW = 0.7  # of a fading SINR's fall from its mean to its quantile, that from the mean of its log
_LOOSEST = 0.9  # outage that credit may ask of the model
_LINEAR = 2.0  # deviations, beyond which a margin grows exponentially, as a false model needs
_HIGHEST_DB = 60.0


@lean_kernel
def report(users: Users, slots: Indices, promised: Reals, outages: Reals, for_rate: bool) -> None:
    """Count each user's report. Slot 0 is nobody's."""
    for k, slot in enumerate(slots):
        user = users[users[slot].loop]
        if not (slot and user.target):
            continue
        user.patience = max(_PATIENCE, 2 * user.unreported if user.patience else 0)
        user.unreported = 0
        if promised[k]:
            # A long report shortens the stride at once, and short ones restore it by degrees.
            room = (
                min(user.refused, _MOST_ROOM * user.target) if user.refused < user.target else 0.0
            )
            allowed, stride = (_AIM * user.target - room) * promised[k], _stride(user)
            user.stride = min(
                stride, _STEADY / allowed, 1.1 * user.stride if user.stride else stride
            )
            # Until some outages have shown where a rate's edge is, it is sought in longer strides.
            unknown = for_rate / (1 + user.outages) ** 2
            haste = min(1 + _HASTE * unknown, _STEADY / (allowed * user.stride))
            aim = max(user.aim, unknown * (user.aim > _LEAST_AIM / 2))  # none at the top of a table
            debt = user.debt + haste * (outages[k] - allowed * aim)
            user.debt = max(debt, -(_RATE_CREDIT if for_rate else _MOST_CREDIT) / user.stride)
            user.outages = user.outages * math.exp(-allowed / _REFUSALS) + outages[k]


@lean_kernel
def worthwhile_aim(swing: float, target: float) -> float:
    """The share of the `target` at which a rate carries most, if a subband's deviation is this
    share of it. A steady rate gives up little to be safe, and a lost block costs all of it.
    """
    return min(max(_WORTH * swing / target, _LEAST_AIM), 1.0) if swing >= 0 else 1.0


@lean_kernel
def audit(user: User, missed: float, fair: float, weight: float, most_credit: float) -> None:
    """A share `missed` of some promises failed on later CSI, where a share `fair` would."""
    if not steered(user):
        user.stride = _stride(user)
        weight *= 1 + (most_credit > 0) * _AUDIT_HASTE / (1 + user.outages) ** 2
        user.outages += missed
        aim = _AIM if user.debt > 0 and not most_credit else _CREDIT_AIM
        user.debt += _AUDIT_WEIGHT * weight * (missed - aim * fair)
        user.debt = max(user.debt, -most_credit / user.stride)


@lean_kernel
def count_target(user: User, promised: float) -> None:
    """A decision `promised` this share of the band.

    A refusal is a sure outage, so while they are rare, reports aim lower to make room for them.
    """
    user.refused += (1 - promised - user.refused) * user.target / _REFUSALS * (user.stride > 0)
    _count(user, promised > 0)


@lean_kernel
def count_rate(user: User, promised: bool, aim: float) -> None:
    """For the most rate, leaving a user out is a choice."""
    user.aim += promised * (aim - user.aim) / _AIM_MEMORY
    _count(user, promised)


@lean_kernel
def _count(user: User, promised: bool) -> None:
    """Without any promise there is no news, so debt must fade."""
    user.idle = 0 if promised else user.idle + 1
    if promised:
        user.unreported += 1
        if user.unreported == user.patience:  # reports have stopped, and their credit with them
            user.debt = max(user.debt, 0.0)
    elif user.debt > 0 and (steered(user) or user.idle * user.target > 1):
        paid = user.target * (1 - _AIM if steered(user) else _AUDIT_FADE * user.debt)
        user.debt = max(user.debt - paid, 0.0)


@lean_kernel
def on_target(user: User, deviation_db: float) -> tuple[float, float]:
    """The outage to design for, and a back-off on the SINR target.

    Credit loosens the outage. Debt raises the SINR instead, which is safer whatever the model.
    """
    margin = user.debt * user.stride
    if margin < 0:
        looser = normal.tail(normal.deviations(user.target) + margin)
        return max(min(looser, _LOOSEST), user.target), 1.0
    decibels = min(deviation_db * _LINEAR * math.sinh(margin / _LINEAR), _HIGHEST_DB)
    return user.target, math.exp(decibels * math.log(10) / 10)


@lean_kernel
def on_rate(user: User, unseen: bool, looks: float) -> tuple[float, float, float, float, float]:
    """In deviations of ln SINR: the credit for a band's averaging over so many `looks`; the margin
    on its rate, and the least that a deviation counts as there; and the last two for a subband.

    Where a window is `unseen` by later estimates, the audit's credit does not count. Reports do see
    it, but only the band's mean, from which a subband may deviate as far again.
    """
    margin = _BAND * user.debt * user.stride
    averaged = _SKEW * normal.deviations(user.target) * (1 - 1 / math.sqrt(looks))
    if unseen and steered(user):
        caution = max(margin + normal.deviations(user.target), 0.0)
        return averaged, margin, _UNSEEN if margin > 0 else _STEADIEST, caution, _UNSEEN
    caution = max(margin, 0.0)
    return averaged, caution if unseen else margin, _STEADIEST, caution, _STEADIEST


@lean_kernel
def _stride(user: User) -> float:
    return float(_STRIDE * (0.1 / user.target) ** 0.25)
