"""The kinds of process model, and what each of their parameters means.

A model's parameters are those of its poles, then each input's dead time, and then, if the kind has
a zero, each input's lead. The gains are not among them, since they enter linearly.
"""

from __future__ import annotations

import cmath
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qddc_hil.arrays import Array
from qddc_hil.data.plants.process_model import INTEGRATOR
from qddc_hil.synthesis.process.excerpt import Excerpt

# A pole this slow, in units of one over the longest piece, cannot be told from an integrator.
_SLOWEST = 0.02
_FASTEST = 5.0  # per sample, a faster pole is only a dead time
_FASTEST_PAIR = 3.2  # per sample, faster ringing would be an alias
_LEAST_DAMPING = 0.005  # the search's bound on a pair that hardly decays
_MOST_DAMPING = 2000.0  # its bound on a pair that is two lags far apart
_USUAL_DAMPING = 0.7  # unless the log shows otherwise, damping is above this
_DAMPING_DOUBT = 0.5  # to within this deviation of its logarithm
# And a lead is zero, to within this share of the time in which the plant answers.
_LEAD_DOUBT = 0.25
# Nothing is rarer than this many deviations.
_MOST_SURPRISE = 6.0
# A dead time is at most this share of the longest piece.
_LONGEST_DELAY = 0.4


@dataclass(frozen=True)
class Kind:
    """The poles are ``unstable`` ones, then ``pairs`` that may ring, then plain ``lags``. Any
    ``integrators`` come on top of those, and have no parameter. If it ``swings``, the first pair
    grows instead of decaying.

    A single pole has the logarithm of its rate as its parameter. A pair has those of its natural
    frequency and its damping; damping above 1 makes it two lags.
    """

    name: str
    lags: int = 0
    pairs: int = 0
    unstable: int = 0
    integrators: int = 0
    zero: bool = False
    swings: bool = False

    @property
    def runs_away(self) -> bool:
        """Whether any pole is unstable."""
        return bool(self.unstable or self.swings)

    @property
    def order(self) -> int:
        """The number of poles that have a parameter."""
        return self.unstable + 2 * self.pairs + self.lags

    @property
    def dampings(self) -> slice:
        """Where the parameters have the pairs' dampings."""
        return slice(self.unstable + 1, self.unstable + 2 * self.pairs, 2)

    def poles(self, parameters: Array) -> NDArray[Any]:
        """Return the poles, per sample."""
        sizes = [math.exp(each) for each in parameters[: self.order].tolist()]
        poles: list[complex] = [*sizes[: self.unstable]]
        for first in range(self.unstable, self.unstable + 2 * self.pairs, 2):
            frequency, damping = sizes[first : first + 2]
            ratio = damping + cmath.sqrt(damping**2 - 1)
            sign = 1 if self.swings and not poles else -1
            poles += [sign * frequency / ratio, sign * frequency * ratio]
        poles += [-size for size in sizes[self.order - self.lags :]]
        poles += [-INTEGRATOR] * self.integrators
        return np.array([pole if abs(pole) < _FASTEST else -_FASTEST for pole in poles], complex)

    def timing(self, parameters: Array) -> tuple[Array, Array]:
        """Return each input's lead and its dead time."""
        rest = parameters[self.order :]
        if self.zero:
            return rest[len(rest) // 2 :], rest[: len(rest) // 2]
        return np.zeros(len(rest)), rest

    def bounds(self, data: Excerpt) -> tuple[Array, Array]:
        """Return the least and the greatest value of each parameter."""
        slowest, inputs = _SLOWEST / data.longest, len(data.u)
        rates = [(data.slowest_growth / 2, 1.0)] * self.unstable
        rates += [(slowest, _FASTEST_PAIR), (_LEAST_DAMPING, _MOST_DAMPING)] * self.pairs
        rates += [(slowest, _FASTEST)] * self.lags
        times = [(0.0, _LONGEST_DELAY * data.longest)] * inputs
        if self.zero:
            times += [(-data.longest, data.longest)] * inputs
        low, high = np.vstack([np.log(rates).reshape(-1, 2), times]).T
        return low, high

    def units(self, parameters: Array, quick: float) -> Array:
        """Return a sizable change of each parameter, for a plant that answers in ``quick``."""
        units = np.where(np.arange(len(parameters)) < self.order, 1.0, quick)
        if self.zero:
            leads = self._leads(parameters)
            units[leads] = np.maximum(quick, np.abs(parameters[leads]) / 2)
        return units

    def _leads(self, parameters: Array) -> slice:
        return slice((len(parameters) + self.order) // 2, None)

    def surprise(self, parameters: Array, quick: float) -> tuple[Array, Array]:
        """Return how unusual each parameter is, in deviations, and the slope of that.

        Ringing or a zero that the log shows is worth hundreds of these. Without them a log could
        never rule out a faint resonance beyond its inputs' reach, and no loop would be allowed.
        """
        slopes, usual = np.zeros((2, len(parameters)))
        usual[self.dampings] = math.log(_USUAL_DAMPING)
        slopes[self.dampings] = (parameters < usual)[self.dampings] / _DAMPING_DOUBT
        surprise = slopes * (parameters - usual)
        if self.zero:
            leads = self._leads(parameters)
            surprise[leads] = np.arcsinh(parameters[leads] / quick) / _LEAD_DOUBT
            slopes[leads] = 1 / np.hypot(parameters[leads], quick) / _LEAD_DOUBT
        level = np.tanh(surprise / _MOST_SURPRISE)
        return _MOST_SURPRISE * level, slopes * (1 - level**2)


LAG = Kind("one lag", lags=1)
TWO = Kind("two poles", pairs=1)
TWO_ZERO = Kind("two poles and a zero", pairs=1, zero=True)
THREE = Kind("three poles", pairs=1, lags=1)
THREE_ZERO = Kind("three poles and a zero", pairs=1, lags=1, zero=True)
FOUR = Kind("four poles", pairs=2)
GROWTH = Kind("an unstable pole", unstable=1)
UNSTABLE = Kind("an unstable pole and a lag", unstable=1, lags=1)
UNSTABLE_THREE = Kind("an unstable pole and two more", unstable=1, pairs=1)
UNSTABLE_ZERO = Kind("an unstable pole, a lag and a zero", unstable=1, lags=1, zero=True)
SWINGING = Kind("a growing oscillation", pairs=1, swings=True)
SWINGING_THREE = Kind("a growing oscillation and a lag", pairs=1, lags=1, swings=True)
# By the number of their other poles.
INTEGRATING = (
    Kind("an integrator", integrators=1),
    Kind("an integrator and a lag", integrators=1, lags=1),
    Kind("an integrator and two poles", integrators=1, pairs=1),
)
