"""The search for the gain with integral action whose worst case on a stated set is best."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.synthesis.design.response_surrogate import (
    SHORT,
    descend,
    doublings_for,
    gain_steps,
    lag_sizes,
    lag_weights,
    regulators,
    sums_of,
    taps_of,
)
from qddc_hil.synthesis.kernel.response.history_set import HistorySet
from qddc_hil.synthesis.kernel.response.linear_loop import OpenLoop
from qddc_hil.synthesis.kernel.response.spread import PolytopeSpread
from qddc_hil.synthesis.kernel.response.tracking import (
    Hardware,
    loop_at_rest,
    loop_in_differences,
)

# Against the accuracy's 1, these are the weights of the logarithms of the time to follow a step and
# of the error that a load leaves.
_HOLDING = (1.0, 1.0)
_MOVING = (1.3, 0.25)  # the same with a range: whoever asks for one means to move the setpoint
# The same for the loop's sensitivity to a change of the plant's gain.
_SENSITIVITY = 0.35
# And for the share by which a range that was not asked for falls short of the usual one.
_RANGE = 1.0
# A design aims to use at most this share of any room, since the proof may need a little more.
_FILLED = 0.94
_WALL = 200.0
# The merit of a loop whose bounds have a gain of nearly 1, which a hidden lag could tip over.
_MARGIN = 1.0
_LOOSE = 0.085  # as a promise nears this share of its output's span, it soon counts far more
_LOOSE_WEIGHT = 3.6  # the weight of that penalty, against the accuracy's 1
_PRICES = (1e-2, 1e-1, 1.0, 1e1, 1e2, 1e3, 1e4)


@dataclass(frozen=True, eq=False)
class TrackingDesign:
    """A gain and the shaping of its setpoint."""

    K: Array
    shaping: float


@dataclass(frozen=True, eq=False)
class Aim:
    """Setpoints within ``span`` must be covered, or, unless ``firm``, as many of them as is cheap.

    ``scale`` is each output's typical size. ``speed`` multiplies the weight of time.
    """

    span: Array
    firm: bool
    scale: Array
    speed: float = 1.0


class TrackingSearch:
    """Rates and improves designs for ``plants``. Raises ``NoProof`` if their rest is in doubt."""

    def __init__(self, plants: HistorySet, hardware: Hardware, aim: Aim) -> None:
        self.plants, self.aim = plants, aim
        self._rows = [row for row in plants.rows if isinstance(row, PolytopeSpread)]
        self.doublings = SHORT + 2  # a given stride may be a very short one
        self._still, self._direct = (loop_at_rest(plants, a, exact=False) for a in (0.0, 1.0))
        self._input_scale = np.array([a.high - a.low for a in hardware.setup.actuators])
        still = 0 * self._input_scale
        loads = np.array([plants.resting(still, row) for row in np.diag(self._input_scale)])
        self._load = plants.center[:, :-1] @ loads.T
        self.make_room(hardware)

    def make_room(self, hardware: Hardware) -> None:
        """Design for this ``hardware`` and its limits from now on."""
        inputs = hardware.headroom(*self.plants.resting_input(hardware.setup.setpoint))
        # A rest that may be past the limits leaves no room, but the search needs a slope.
        inputs = np.maximum(inputs, 1e-6 * self._input_scale)
        self.hardware = hardware
        self._room = np.concatenate([hardware.reach, hardware.room, inputs])

    def merit(self, K: Array, shaping: Array) -> Array:
        """Rate a stack of designs, with a penalty for what cannot be proven. Lower is better."""
        aim, hardware, plants, loop = self.aim, self.hardware, self.plants, self._direct
        unshaped = self._still.closed(K)
        closed = unshaped + shaping[:, None, None] * (loop.closed(K) - unshaped)
        taps = taps_of(closed, loop.size, self.doublings)
        sizes = lag_sizes(loop, taps, self._rows)
        sums = sums_of(loop, lag_weights(sizes.shape[2]) @ sizes, hardware.delta)
        errors = hardware.input_error, plants.noise, hardware.sensor_error
        final = sums.bounds @ np.concatenate([*errors, 0 * aim.span, hardware.board_error])
        moved = sums.bounds[:, :, loop.columns["setpoint"]] @ aim.span
        used = (final + moved) / self._room if aim.firm else final / self._room / _FILLED
        # By this logarithm, the fullest room is past its aim.
        excess = np.maximum(np.log(used.max(axis=1) / _FILLED), 0)
        merit = 40 * sums.penalty + _WALL * excess**2 / (1 + 10 * excess)
        merit += _MARGIN * np.minimum(sums.mu, 1) ** 4 + self._slowness(loop, taps)
        if not aim.firm:
            spare = np.maximum(_FILLED * self._room - final, 0.01 * self._room)
            merit += _RANGE * np.log(np.maximum((moved / spare).max(axis=1), 1))
        share = (final[:, loop.outputs["y"]] / aim.scale).mean(axis=1)
        merit += np.log(share) + _LOOSE_WEIGHT * np.log1p((share / _LOOSE) ** 3)
        return np.asarray(np.nan_to_num(merit, nan=1e6))

    def _slowness(self, loop: OpenLoop, taps: Array) -> Array:
        scale, stride = self.aim.scale, self.plants.structure.stride
        y = taps[:, len(loop.regressors) :][:, loop.outputs["y"]]
        weights = lag_weights(taps.shape[2])
        relative = scale / scale[:, None]
        errors = np.cumsum(y[..., loop.columns["setpoint"]], axis=2) - np.eye(len(scale))[:, None]
        # A late error counts more, since ringing is what delays settling.
        late = weights * np.arange(1, len(weights) + 1)
        following = np.sqrt((late @ np.abs(errors) * relative).sum(axis=(1, 2)))
        # A load on an input is nearly a step in e, of the size of that input's lasting effect.
        loaded = np.cumsum(y[..., loop.columns["e"]], axis=2) @ self._load
        load = (weights @ np.abs(loaded) / scale[:, None]).sum(axis=(1, 2))
        # A change of the plant's gain goes around the loop as an error of the readings does.
        sensitivity = (weights @ np.abs(y[..., loop.columns["sensor"]]) * relative).sum(axis=2)
        slowness = np.dot(
            _MOVING if self.aim.firm else _HOLDING, np.log([stride * following, stride * load])
        )
        return np.asarray(
            self.aim.speed * slowness + _SENSITIVITY * np.log(sensitivity.max(axis=1))
        )

    def seed(self) -> TrackingDesign | None:
        """Return the best of some regulators for the central plant."""
        loop = loop_in_differences(self.plants, 1.0, exact=False)
        count = len(self._input_scale)
        size = len(loop.seen) - 2 * count  # all but the carry and the pull
        A, B = loop.step[:size, :size], loop.step[:size, loop.size : loop.size + count]
        units = np.tile(self.aim.scale, 1 + self.plants.structure.orders[0])
        units = np.r_[units, np.tile(self._input_scale, (size - len(units)) // count)]
        A, B = A * units / units[:, None], B * self._input_scale / units[:, None]
        # Prices are relative to what a move does to the outputs within a few steps.
        effect = max(
            np.linalg.norm((np.linalg.matrix_power(A, j) @ B)[:count]) for j in range(4 + size)
        )
        prices = [price * float(effect) ** 2 / 10 for price in _PRICES]
        regulated = regulators(A, B, np.diag(np.arange(size) < count).astype(np.float64), prices)
        # All that a quantizer leaves undone is carried over, unless its levels are very coarse.
        carry = np.diag(np.minimum(1, 0.2 / (self.hardware.delta + 1e-9)))
        unscaled = regulated * self._input_scale[:, None] / units
        gains = np.array([np.hstack([gain, carry, 0 * carry]) for gain in unscaled])
        if not len(gains):
            return None
        shapings = np.repeat([0.999, 0.15] if self.aim.firm else [0.999], len(gains))
        gains = np.tile(gains, (len(shapings) // len(gains), 1, 1))
        with np.errstate(all="ignore"):
            merits = self.merit(gains, shapings)
        best = int(np.argmin(merits))
        return TrackingDesign(gains[best], float(shapings[best]))

    def look_further(self, design: TrackingDesign) -> None:
        """Follow the responses for as long as those of ``design`` last."""
        self.doublings = max(self.doublings, doublings_for(self._direct, design.K))

    def polished(self, design: TrackingDesign, iterations: int, deadline: float) -> TrackingDesign:
        """Return a design near ``design`` that is no worse."""
        steps = 0.2 * gain_steps(self._direct, design.K, self._input_scale)

        def designs(points: Array) -> tuple[Array, Array]:
            # The shaping folds back at 1, so that a search can leave that end again.
            shaping = np.exp(-np.abs(math.log(design.shaping) + points[:, -1]))
            return design.K + np.tensordot(points[:, :-1], steps, 1), shaping

        point = descend(lambda at: self.merit(*designs(at)), len(steps) + 1, iterations, deadline)
        K, shaping = designs(point[None])
        return TrackingDesign(K[0], float(shaping[0]))
