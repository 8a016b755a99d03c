"""What a real loop adds to the rate: the error term γ and the level R up to which it holds.

With y = T(x − x*)/v, a sensor error ε, an actuator error d, the drift e and the noise w,

    y⁺ = T(A + BβK)T⁻¹y + T(BβKε + Bd + e + w)/v.

The proof bounds the first term by rate·V(x). This module bounds the second by γ, and finds the
largest level at which every quantizer stays in its sector and no sensor saturates. Its functions
take W = T/v, and work on stacks of candidates too, so the design search uses the same formulas.

A term 4·EPS or 8·EPS covers, with room to spare, the few roundings of a difference that may cancel.
``bound`` pads the rest.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qddc_hil.arrays import EPS, Array
from qddc_hil.controllers.laws.layout import Layout
from qddc_hil.controllers.laws.state_feedback import ladders
from qddc_hil.controllers.setup import SizedSetup
from qddc_hil.data.channels.quantizer import sector
from qddc_hil.data.channels.sensors import UniformSensor
from qddc_hil.errors import InputError
from qddc_hil.synthesis.kernel.sets.plant_set import PlantSet

# A board's error in K(x − x*) may be this share of what the sensors' own error puts there.
# It is a choice: small enough to add little to γ, and a board's law is checked against it.
_ARITHMETIC_SHARE = 1 / 8


@dataclass(frozen=True, eq=False)
class Budget:
    """A plant set in a setup. ``closed`` is the set with the pending input added, if any."""

    plants: PlantSet
    closed: PlantSet
    layout: Layout
    setup: SizedSetup
    rho: Array
    delta: Array
    b_center: Array
    b_radius: Array
    sensor_error: Array
    input_error: Array
    board_share: Array
    drift_center: Array
    drift_radius: Array
    reach: Array
    room: Array

    @classmethod
    def of(
        cls,
        plants: PlantSet,
        setup: SizedSetup,
        rho: Array,
        levels: tuple[int | None, ...] | None = None,
    ) -> Budget:
        """Gather the bounds that do not depend on the gain. ``setup`` must be settled."""
        layout = Layout.measured(plants.assumptions.states, plants.assumptions.inputs, setup.delay)
        closed = plants.delayed(setup.delay)
        size, m = closed.n, plants.m
        lower = np.array([row.lower[size : size + m] for row in closed.rows])
        upper = np.array([row.upper[size : size + m] for row in closed.rows])
        delta = sector(rho)
        quantizers = ladders(setup, rho, levels)
        steps = np.array([actuator.step for actuator in setup.actuators])
        # In the dead zone the output is u* itself, which is off by (1 − δ)|z| from the sector's
        # lower edge. Outside it, only the DAC rounds. A settled u* is on a code, so the two
        # never add, and |d| is at most the larger.
        dead = (1 - delta) * np.array([quantizer.dead_zone for quantizer in quantizers])
        radius = np.array([sensor.radius for sensor in setup.sensors])
        coded = all(isinstance(sensor, UniformSensor) for sensor in setup.sensors)
        center, spread = drift(plants, setup)
        return cls(
            plants=plants,
            closed=closed,
            layout=layout,
            setup=setup,
            rho=rho,
            delta=delta,
            b_center=(upper + lower) / 2,
            # |B − b_center| ≤ b_radius, whose last term covers the rounding of W @ b_center.
            b_radius=(upper - lower) / 2 + 4 * size * EPS * np.abs(upper + lower),
            sensor_error=layout.filled(reading=radius + 4 * EPS * np.abs(setup.setpoint)),
            input_error=np.maximum(dead, steps / 2) + 4 * EPS * np.abs(setup.operating_input),
            board_share=np.where(coded & (steps > 0), _ARITHMETIC_SHARE, 0.0),
            drift_center=layout.filled(reading=center),
            drift_radius=layout.filled(reading=spread),
            reach=np.array([quantizer.reach for quantizer in quantizers]),
            room=state_room(setup, plants.assumptions.states),
        )

    @cached_property
    def span(self) -> Array:
        """The operating range, with a pending input at u*."""
        return self.layout.filled(reading=self.setup.operating_range)

    def arithmetic(self, K: Array) -> Array:
        """The error in K(x − x*) that a board is allowed, per input."""
        return self.board_share * (np.abs(K) @ self.sensor_error)

    def blur(self, W: Array) -> Array:
        """How far a reading's interval may reach beyond the state that it holds, in each row."""
        return np.asarray(2 * np.abs(W) @ self.sensor_error)

    def authority(self, W: Array) -> Array:
        """An entrywise bound on |WB| over the set: |WB| ≤ |WB₀| + |W||B − B₀|."""
        return np.abs(W @ self.b_center) + np.abs(W) @ self.b_radius

    def errors(self, W: Array, K: Array) -> dict[str, Array]:
        """Bound what each source adds to each row of y⁺, by channel."""
        n, size = self.plants.n, np.abs(W)
        authority = self.authority(W)
        # WBβK = WB₀K + W(B − B₀)K + WB(β − 1)K, with B₀ the centre and |β − 1| ≤ δ.
        unsure = self.delta * authority + size @ self.b_radius
        feedback = np.abs(W @ self.b_center @ K) + unsure @ np.abs(K)
        # What is added to Kx passes through the quantizer, and β ≤ 1 + δ.
        amplified = authority * (1 + self.delta)
        # |We| ≤ |We₀| + |W||e − e₀|, with e₀ the drift's centre.
        off_center = np.abs(W @ self.drift_center) + size @ self.drift_radius
        return {
            "sensor": (feedback * self.sensor_error)[..., :n],
            "noise": size[..., :n] * self.plants.assumptions.noise,
            "actuator": authority * self.input_error,
            "arithmetic": amplified * self.arithmetic(K)[..., None, :],
            "probe": amplified * self.setup.probe,
            "equilibrium": off_center[..., None],
        }

    def demand(self, K: Array, swing: Array, extent: Array) -> tuple[Array, Array]:
        """Return (fixed, slope): at level R, each input and then each state uses the share
        fixed + slope·R of its room. ``swing`` and ``extent`` bound |K(x − x*)| and |x − x*| at 1.
        """
        # The sector holds while |z| ≤ reach, and |z| ≤ swing·R + |K||ε| + arithmetic + probe.
        fixed = (np.abs(K) @ self.sensor_error + self.arithmetic(K) + self.setup.probe) / self.reach
        # |x − x*| ≤ extent·R must stay within the room.
        states = extent[..., : self.plants.n] / self.room
        return (
            np.concatenate([fixed, np.zeros_like(states)], axis=-1),
            np.concatenate([swing / self.reach, states], axis=-1),
        )


def level_caps(fixed: Array, slope: Array) -> Array:
    """Return the level at which each demand fills its room: fixed + slope·R ≤ 1 up to there."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return np.where(fixed < 1, (1 - fixed) / slope, 0.0)


def drift(plants: PlantSet, setup: SizedSetup) -> tuple[Array, Array]:
    """Return the centre and radius of proven bounds on Ax* + Bu* + c − x* over the set."""
    point = plants.regressor(setup.setpoint, setup.operating_input)
    if not point.any():
        return np.zeros(plants.n), np.zeros(plants.n)
    # Entry i is θᵢ·point − x*ᵢ, and −h(−point) ≤ θᵢ·point ≤ h(point) for the support h.
    high = np.array([row.support(point)[0] for row in plants.rows])
    low = -np.array([row.support(-point)[0] for row in plants.rows])
    rounding = 8 * EPS * (np.abs(high) + np.abs(low) + np.abs(setup.setpoint))
    return (high + low) / 2 - setup.setpoint, (high - low) / 2 + rounding


def state_room(setup: SizedSetup, names: Sequence[str]) -> Array:
    """How far each state may go before a reading saturates or could touch a state limit."""
    radius = np.array([sensor.radius for sensor in setup.sensors])
    spans = np.array([sensor.span for sensor in setup.sensors])
    # A reading's interval holds the state and is at most 2·radius wide.
    low = np.maximum(spans[:, 0], setup.state_limits[:, 0] + 2 * radius)
    high = np.minimum(spans[:, 1], setup.state_limits[:, 1] - 2 * radius)
    room: Array = np.minimum(high - setup.setpoint, setup.setpoint - low)
    for j in np.flatnonzero(room <= 0).tolist():
        raise InputError(
            f"the setpoint {names[j]} = {setup.setpoint[j]:.6g} is not inside "
            f"({low[j]:.6g}, {high[j]:.6g}), where its sensor and its limits leave it"
        )
    return room
