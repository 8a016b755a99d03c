"""What an input goes through before it acts: play, a dead band, a curve, a gain for each side, and
dry friction.

Each is a further linear term of a fit, so it is cheap to try, and is kept only if the log shows it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.data.logs.series import Series
from qddc_hil.filters import moving_mean
from qddc_hil.synthesis.process.fit import Fit, Problem, polished

Effect = Literal["dead_band", "play", "friction"]

_STRAIGHT = ("dead_band", "play", "friction", "sides")

_EVIDENT = 12.0  # an effect is kept if it lowers the score by this much
_EVIDENT_SHARE = 0.005  # plus this share of the rows' number
_FAR_BETTER = 0.7  # it must also cut the errors' variance to this share, or else help steadily
_BLOCKS = 40  # for that, the log is cut into this many blocks
_STEADY = 2.0  # and their mean gain must be this many deviations above zero
# As shares of the logged input's span: where the search for an effect's size starts.
_FIRST_SIZES = {"dead_band": (0.03, 0.12, 0.35), "play": (0.03,), "friction": (0.05,)}
_SMALLEST = 0.002  # the least such share that is believed
_LARGEST = 0.7  # the greatest such share that is believed
# A curve whose slope goes below this is taken for some other flaw.
_FALLING = -0.15
# The slope of a curve is a straight line between this many points.
_CURVE_POINTS = (2, 3, 5)
# Past the log, and at a setpoint, a curve is taken to have at least this share of its mean slope.
LEAST_SLOPE = 0.3
# No gain of a family is below this share of the gain at the setpoint. Where a curve is flatter
# still, the difference counts as slack.
LEAST_GAIN = 0.4
# Inputs beyond this percentile of a log are rare.
RARE = 5
_BENT = 1.3  # a curve matters once its slopes differ by this ratio
# A curve is tabulated at this many inputs.
_TABLE = 41
# Inputs that are nearer each other than this share of the logged span are one level.
_SAME_LEVEL = 0.02
# An input jumps if it moves by this share of its logged span in one sample.
_JUMP = 0.1
# A speed is told from rest at this many deviations of its noise.
_MOVING = 2.5
_SMOOTHINGS = (1, 5)
_A_SIDE = 0.08  # an input has two sides if it goes this share of its logged span each way from zero
_UNEVEN, _MOST_UNEVEN = 1.15, 25.0  # their gains are believed to differ by between these factors


@dataclass(frozen=True, eq=False)
class InputShape:
    """The input acts as ``curve`` of what is left of it by ``play`` and ``dead_band``, less the
    ``friction``. All three are half-widths in the input's units.

    ``curve`` is tabulated at ``inputs``, which span the log, and goes on straight past them.
    ``doubt`` is the deviation of its slope there. Friction opposes the output's speed, averaged
    over ``smoothing`` samples, or with none the output itself, which is then a speed.

    A negative input has ``below`` times the effect of a positive one, to within the deviation
    ``below_doubt`` of that share.
    """

    inputs: Array
    curve: Array
    doubt: Array
    play: float = 0.0
    dead_band: float = 0.0
    friction: float = 0.0
    smoothing: int = 0
    below: float = 1.0
    below_doubt: float = 0.0

    @classmethod
    def plain(cls, u: Array) -> InputShape:
        """Return the shape of an input that acts as it is."""
        inputs = np.linspace(np.nanmin(u), np.nanmax(u), _TABLE)
        return cls(inputs, inputs, 0 * inputs)

    @property
    def curved(self) -> bool:
        """Whether the gain changes with the input."""
        return bool(self.doubt.any())

    @property
    def bent(self) -> bool:
        """Whether it does so by enough to matter."""
        return bool(self.slopes.max() > _BENT * self.slopes.min())

    @property
    def neutral(self) -> float:
        """The middle of the dead band: zero, or the logged input that is nearest it."""
        return float(np.clip(0.0, self.inputs[0], self.inputs[-1]))

    @property
    def slopes(self) -> Array:
        """The slope of the curve at each of ``inputs``."""
        return np.asarray(np.gradient(self.curve, self.inputs, edge_order=2))

    def bend(self, u: Array) -> Array:
        """Return the curve at ``u``."""
        inside = np.clip(u, self.inputs[0], self.inputs[-1])
        beyond = (u - inside) * np.maximum(np.interp(u, self.inputs, self.slopes), LEAST_SLOPE)
        return np.asarray(np.interp(u, self.inputs, self.curve) + beyond)

    def steady(self, u: Array) -> Array:
        """Return what acts on the plant when the input has been ``u`` for long."""
        either = self.bend(u) - np.clip(u - self.neutral, -self.dead_band, self.dead_band)
        if self.below == 1:
            return either
        return np.where(u < 0, either + (self.below - 1) * (either - self.bend(0 * u)), either)

    def side(self, u: Array | float) -> Array:
        """Return the factor that the side of ``u`` puts on the curve's slope."""
        return np.where(np.less(u, 0), self.below, 1.0)

    def acting(self, u: Array, motion: Array) -> Array:
        """Return what acts on the plant at each sample. ``motion`` is the sign of the speed."""
        moved = self.steady(_after_play(u, self.play) if self.play else u)
        if not self.friction:
            return moved
        # At rest, friction takes up all of the input, as far as it can.
        held = np.clip(u - self.neutral, -self.friction, self.friction)
        return np.asarray(moved - np.where(motion == 0, held, self.friction * motion))


class Trial(NamedTuple):
    """A ``shape`` with the effect ``name`` added, its fit, and the ``score`` of that."""

    score: float
    name: str
    shape: InputShape
    fit: Fit


class ShapeSearch:
    """Finds the shape of input ``k`` from ``fit``: that of the output with the same number, or
    else of the only one. With ``sides``, a negative input may have a gain of its own.

    The fit may already be to the input through a ``shape``, whose effects are then sized again.
    """

    def __init__(
        self, series: Series, k: int, fit: Fit, sides: bool, shape: InputShape | None = None
    ) -> None:
        self._u = _filled(series.u[:, k])
        self._y = _filled(series.y[:, k % len(series.outputs)])
        self._k, self._shared = k, series.split
        self._sides = sides and min(-self._u.min(), self._u.max()) > _A_SIDE * np.ptp(self._u)
        self.shape, self.fit = shape or InputShape.plain(self._u), fit
        self._span = float(np.ptp(self._u))
        self._levels = len(levels_of(self._u))
        self._first = fit
        # By how much an effect must lower the score.
        self.evident = _EVIDENT + _EVIDENT_SHARE * fit.problem.data.count
        self._motions: dict[int, Array] = {}

    def found(self) -> InputShape:
        """Return the shape, with each effect that the log shows."""
        plain = self.shape, self.fit
        self._add_effects(["curve", *_STRAIGHT])
        if self._sides and self.shape.curved:
            # A curve explains more than either of a dead band and two sides, and less than both.
            curved = self.shape, self.fit
            self.shape, self.fit = plain
            self._add_effects(list(_STRAIGHT))
            if self.fit.score > curved[1].score:
                self.shape, self.fit = curved
        return self.shape

    def _add_effects(self, left: list[str]) -> None:
        """Add the most evident of these for as long as there is one."""
        least, known = self.evident, list[str]()
        if self.shape.dead_band:
            known.append(left.pop(left.index("dead_band")))
            self._adopt(self._sized(self.shape, "dead_band"))
        while trials := [trial for name in left for trial in self._trials(name)]:
            best = min(trials, key=lambda trial: trial.score)
            if best.score > self.fit.score - least:
                break
            # What does not help now will not help later, unless it is two sides that hide it.
            helps = {trial.name for trial in trials if trial.score < self.fit.score - least / 2}
            left = sorted((set(left) if best.name == "sides" else helps) - {best.name})
            if _throughout(self.fit, best.fit):
                known.append(best.name)
                self._adopt(best)
                # The poles have moved, and each effect took up some of what belongs to the others.
                for name in known:
                    self._adopt(min(self._trials(name), key=lambda it: it.score, default=None))

    def acting(self, shape: InputShape) -> Array:
        """Return what acts on the plant at each sample of the series."""
        return shape.acting(self._u, self._motion(shape.smoothing) if shape.friction else self._u)

    def _adopt(self, trial: Trial | None) -> None:
        if trial is not None:
            again = trial.fit.on(self._problem(trial.shape))
            self.shape, self.fit = trial.shape, polished(again, 3)

    def _trials(self, name: str) -> list[Trial]:
        """Return each way to add or to renew an effect."""
        shape, found = self.shape, list[Trial | None]()
        if name == "curve":
            found = [self._curved(points) for points in _CURVE_POINTS if points < self._levels]
        elif name == "sides":
            found = [self._sided()] if self._sides and self._levels > 2 else []
        elif name == "friction":
            smoothings = [shape.smoothing] if shape.friction else self._smoothings()
            found = [self._sized(replace(shape, smoothing=each), "friction") for each in smoothings]
        elif self._levels > 2:
            found = [self._sized(shape, "play" if name == "play" else "dead_band")]
        return [trial for trial in found if trial is not None]

    def _smoothings(self) -> list[int]:
        """Friction is looked for where the output is a speed that turns, or is a position."""
        data = self.fit.problem.data
        if self._shared:  # neither input alone holds the plant against it
            return []
        slowest = float(np.abs(self.fit.poles).min())
        turns = self._y.min() < -0.1 * np.ptp(self._y) and self._y.max() > 0.1 * np.ptp(self._y)
        position = slowest * data.longest < 20 or self.fit.kind.runs_away or self._u.min() < 0
        smoothings = [each * data.averaged for each in _SMOOTHINGS] if position else []
        return [0, *smoothings] if turns else smoothings

    def _sized(self, shape: InputShape, effect: Effect) -> Trial | None:
        """Find an effect's size. What it takes from a large move is in proportion to that."""
        without = _with(shape, effect, 0.0)
        problem, plain = self._problem(without), self.acting(without)
        known, data = getattr(shape, effect), problem.data

        def tried(size: float, like: Fit) -> Fit:
            term = data.as_inputs(self.acting(_with(shape, effect, size)) - plain)
            return like.on(problem.with_signals([term], self._k))

        def share(fit: Fit) -> float:
            return float(fit.solution.gains[-1] / (fit.solution.gains[self._k] or math.inf))

        sizes = [known] if known else [each * self._span for each in _FIRST_SIZES[effect]]
        size, fit = min(
            ((it, tried(it, self.fit)) for it in sizes), key=lambda pair: pair[1].deviance
        )
        for _ in range(3):
            # Play and friction look much like a lag, so the poles must be free to give way.
            fit = polished(fit, 2)
            if fit.deviance > self.fit.deviance - _EVIDENT and not known:
                return None
            size *= min(share(fit), 3.0)
            if not _SMALLEST < size / self._span < _LARGEST:
                return None
            if abs(share(fit) - 1) < 0.1:
                break
            fit = tried(size, fit)
        sized = _with(shape, effect, size)
        fit = fit.on(self._problem(sized))
        return Trial(fit.score + 2 * math.log(data.count), effect, sized, fit)

    def _sided(self) -> Trial | None:
        """Fit the share of its effect that a negative input has."""
        even = replace(self.shape, below=1.0)
        problem = self._problem(even)
        negative = self.acting(replace(even, below=2.0)) - self.acting(even)
        more = problem.with_signals([problem.data.as_inputs(negative)], self._k)
        fit, own = polished(self.fit.on(more), 2), [self._k, len(problem.paths)]
        above, beyond = fit.solution.gains[own].tolist()
        below = 1 + beyond / (above or math.inf)
        if not _UNEVEN < max(below, 1 / (below or math.inf)) < _MOST_UNEVEN or below < 0:
            return None
        slopes = np.array([1 - below, 1.0]) / above / below
        doubt = math.sqrt(abs(slopes @ fit.gain_covariance()[np.ix_(own, own)] @ slopes))
        return Trial(fit.score, "sides", replace(even, below=below, below_doubt=doubt), fit)

    def _curved(self, points: int) -> Trial | None:
        """Fit a curve whose slope is a straight line between so many points, and 1 on average."""
        shape = replace(self.shape, curve=self.shape.inputs)
        inputs = shape.inputs
        knots = np.linspace(shape.inputs[0], shape.inputs[-1], points)
        slopes = np.array([np.interp(inputs, knots, row) for row in np.eye(points)[1:]])
        steps = (slopes[:, 1:] + slopes[:, :-1]) / 2 * np.diff(inputs)
        bends = np.pad(np.cumsum(steps, axis=1), ((0, 0), (1, 0)))
        problem, plain = self._problem(shape), self.acting(shape)
        terms = [self.acting(replace(shape, curve=inputs + bend)) - plain for bend in bends]
        fit = self.fit.on(problem.with_signals(problem.data.as_inputs(np.array(terms)), self._k))
        own = np.r_[self._k, len(problem.paths) : len(fit.problem.paths)]
        curve = fit.solution.gains[own] @ np.vstack([inputs - inputs[0], bends])
        mean = curve[-1] / self._span
        if mean * self.fit.solution.gains[self._k] <= 0:
            return None
        slopes = np.vstack([np.ones(len(inputs)), slopes]) / mean
        variances = np.einsum(
            "ai,ab,bi->i", slopes, fit.gain_covariance()[np.ix_(own, own)], slopes
        )
        doubt = np.sqrt(np.maximum(variances, 1e-12))
        bent = replace(shape, curve=inputs[0] + curve / mean, doubt=doubt)
        return Trial(fit.score, "curve", bent, fit) if bent.slopes.min() > _FALLING else None

    def _problem(self, shape: InputShape) -> Problem:
        data = self.fit.problem.data
        u = data.u.copy()
        u[self._k] = data.as_inputs(self.acting(shape))
        return replace(self.fit.problem, signals=data.from_start(u))

    def _motion(self, smoothing: int) -> Array:
        """Return the sign of the speed, as early as the dead time, which friction does not have."""
        if smoothing not in self._motions:
            speed, noise = self._y, _scatter(self._y)
            if smoothing:
                means = moving_mean(self._y, smoothing)
                speed = _sooner(means, smoothing) - means
                noise *= math.sqrt(2 / smoothing)
            motion = np.sign(speed) * (np.abs(speed) > _MOVING * noise)
            delay = self._first.delays[self._k] * self._first.problem.data.averaged
            self._motions[smoothing] = _sooner(motion, round(delay))
        return self._motions[smoothing]


def _throughout(before: Fit, after: Fit) -> bool:
    """Say whether ``after`` is far better, or else better all through the log.

    On a real rig, almost any further term explains one or two mishaps.
    """
    gains = np.square(before.solution.errors) - np.square(after.solution.errors)
    blocks = np.array([each.sum() for each in np.array_split(gains, _BLOCKS)])
    steady = blocks.mean() > _STEADY * blocks.std() / math.sqrt(_BLOCKS)
    return bool(steady or after.variance < _FAR_BETTER * before.variance)


def jumps(u: Array) -> bool:
    """Say whether an input ever moves abruptly, as it must to excite a quick resonance."""
    return bool(np.nanmax(np.abs(np.diff(u))) >= _JUMP * (np.nanmax(u) - np.nanmin(u)))


def levels_of(u: Array) -> Array:
    """Return the levels that an input was at for more than a passing moment, in order."""
    known = u[np.isfinite(u)]
    places = np.round((known - known.min()) / (_SAME_LEVEL * np.ptp(known) + 1e-300)).astype(int)
    counts, sums = np.bincount(places), np.bincount(places, known)
    # An uneven clock leaves one sample between two levels at each move.
    lasting = np.bincount(places[1:], np.abs(np.diff(places)) <= 1, len(counts))
    kept = (lasting >= 3) if lasting.sum() > len(known) / 4 else (counts > 0)
    kept[[0, -1]] = True
    return np.asarray(sums[kept] / counts[kept])


def _with(shape: InputShape, effect: Effect, size: float) -> InputShape:
    changes: dict[str, Any] = {effect: size}
    return replace(shape, **changes)


def _after_play(u: Array, play: float) -> Array:
    """Return where a part stands that the input drags along, with ``play`` to either side.

    At first it is taken to have come from the side of the input's mean.
    """
    moves = np.flatnonzero(np.diff(u, prepend=np.inf))
    at, places = float(u.mean()), []
    for command in u[moves].tolist():
        at = min(max(at, command - play), command + play)
        places.append(at)
    return np.repeat(places, np.diff(moves, append=len(u)))


def _filled(values: Array) -> Array:
    """Return ``values`` with each gap holding the value that follows it, or else the last."""
    known = np.flatnonzero(np.isfinite(values))
    following = np.minimum(np.searchsorted(known, np.arange(len(values))), len(known) - 1)
    return np.asarray(values[known[following]])


def _sooner(values: Array, count: int) -> Array:
    return np.asarray(values[np.minimum(np.arange(len(values)) + count, len(values) - 1)])


def _scatter(y: Array) -> float:
    """Estimate a reading's deviation from third differences, which smooth motion hardly reaches."""
    return float(np.percentile(np.abs(np.diff(y, 3)), 68) / math.sqrt(20))
