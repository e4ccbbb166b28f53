"""Noticing that an estimate is wild, or that a user's channel is no longer the one it was."""

import math
from collections import deque
from statistics import median

_WILD = 12.0  # times the usual surprise, in one estimate
_STALE, _CHANGED = 4.0, 10.0  # times it in the last few, for a new fit and for a new start
_STARTLE = 0.6  # of the recent surprises, which count where that is above the usual
_SETTLED = 8  # surprises, before any counts as unusual
_RECENT, _USUAL = 4, 64  # memories, in estimates
_BLOCKAGE, _BLOCKED = 10.0, 9.0  # the fall in power that is watched for, and the log odds of alarm
_JUMP = 2.0  # a gain that moves by this factor is believed only when the next estimate agrees
_GAINS = 16  # that are remembered


class Watch:
    """Follows the surprise in each estimate: its miss, over what the model expected.

    Attributes:
        usual: The long average of that.
    """

    def __init__(self) -> None:
        self.usual = self._recent = 1.0
        self._count = 0
        self._fading = 0.0

    def is_wild(self, surprise: float) -> bool:
        return self._count >= _SETTLED and surprise > _WILD * max(self.usual, self._recent)

    def note(self, surprise: float, energy: float) -> None:
        """`energy` is over that expected too. Its evidence is summed by Page's test."""
        self._count += 1
        self._recent += (surprise - self._recent) / min(self._count, _RECENT)
        limited = min(surprise, _STALE * self.usual) if self._count > _SETTLED else surprise
        self.usual += (limited - self.usual) * max(2 / (self._count + 1), 1 / _USUAL)
        self.usual = max(self.usual, 0.1)
        self._fading = max(self._fading + math.log(_BLOCKAGE) - (_BLOCKAGE - 1) * energy, 0.0)

    @property
    def stale(self) -> bool:
        return self._count > _SETTLED and self._recent > _STALE * self.usual

    @property
    def changed(self) -> bool:
        surprised = self._count > _SETTLED and self._recent > _CHANGED * self.usual
        return surprised or self._fading > _BLOCKED

    @property
    def caution(self) -> float:
        """A factor on the error, for surprises that no forecast has yet been scored on."""
        return max(1.0, _STARTLE * self._recent / self.usual)


class Level:
    """The gain to design for. A jump may be the radio's or the channel's, so the lower counts."""

    def __init__(self) -> None:
        self._gains: deque[float] = deque(maxlen=_GAINS)
        self.unconfirmed = False

    def note(self, gain: float) -> None:
        gains = self._gains
        self.unconfirmed = bool(gains) and not 1 / _JUMP < gain / gains[-1] < _JUMP
        gains.append(gain)

    def cautious(self, deviations: float) -> float:
        """One that the channel's falls below about as often as a Gaussian is `deviations` down."""
        gains = self._gains
        if gains.count(gains[-1]) == len(gains):
            return gains[-1]
        steps = (abs(math.log(a / b)) for a, b in zip(gains, list(gains)[1:], strict=False))
        jitter = median(steps) / 0.954  # the median step between independent unit Gaussians
        return min(gains[-1], sorted(gains)[1], median(gains) * math.exp(-deviations * jitter))
