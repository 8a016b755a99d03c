"""The response certificate of a law with integral action and a setpoint that moves."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from qddc_hil.arrays import Array, checked, finite
from qddc_hil.controllers.certificates.certificate import Certificate, Distances
from qddc_hil.controllers.certificates.linear_plants import LinearPlants
from qddc_hil.controllers.laws.layout import Layout
from qddc_hil.controllers.laws.tracking import TrackingLaw
from qddc_hil.controllers.setup import SizedSetup
from qddc_hil.data.plants.assumptions import Assumptions, Structure
from qddc_hil.data.plants.process_model import Process

# The share of an input's span that is allowed for its friction, where the data do not say.
_USUAL_SLACK = 0.02


@dataclass(frozen=True, eq=False, kw_only=True)
class Tracking(Certificate):
    """At each control step, the mean of each output is within accuracy·(1 + E) of its setpoint.

    E decays at ``rate``. It may start again at any step from ``bound_from`` the law's state, and a
    move of the setpoint adds ``bound_of_move``, as feed-forward does ``bound_of_push``. That holds
    under any constant load, for as long as no input is clamped.

    From rest, under the load of the data, and with no push, no sequence of setpoints within the
    operating range clamps an input, or takes an output beyond ``excursion`` from the middle of that
    range. At ``level``, what is left of a disturbance is within that range. ``center`` is the
    central plant.
    """

    LAW = TrackingLaw
    KIND = "tracking"
    VERSION = 2

    center: Array
    accuracy: Array
    excursion: Array
    weights: Array
    blur: float

    def decayed(self, bound: float) -> float:
        return self.rate * bound

    def memory(self, orders: tuple[int, int]) -> int:
        """Return the clean control steps that an envelope needs to start from, for a law with these
        orders: its oldest change is between the means of so many, and its oldest move as old.
        """
        return max(orders[0] + 1, orders[1])

    def bound_from(self, x: Array, lag: Array, past: Array) -> float:
        """Return E for the law's state ``x``, and the ``lag`` of its shaped setpoint.

        ``blur`` covers the earlier noise and errors of the readings, which the law cannot see.
        ``past`` has the latest changes and moves, one row for each step and the newest first.
        """
        return float(self.weights @ np.abs(np.concatenate([x, lag]))) + self.blur

    def misreading(self, setup: SizedSetup) -> Array:
        """Return how far the mean of each output's readings may be from its true mean."""
        return np.array([sensor.radius for sensor in setup.sensors])

    def setpoints(self, setup: SizedSetup) -> tuple[Array, Array]:
        """Return the middle of the setpoints at which a run is certified, and their half-width."""
        return setup.setpoint, setup.operating_range

    def bound_of_move(self, move: Array, shaping: float) -> float:
        """Return what E gains at a move of the setpoint.

        The share ``shaping`` of it goes to the law's error and its pull, and the rest lags.
        """
        error, *_, pull, lag = self.weights.reshape(-1, len(move))
        per_unit = shaping * (error + pull) + (1 - shaping) * lag
        return float(per_unit @ np.abs(move))

    def bound_of_push(self, push: Array) -> float:
        """Return what E gains at a push, which is a part of the carry."""
        return float(self.weights.reshape(-1, len(push))[-3] @ np.abs(push))

    def central_orders(self, law_orders: tuple[int, int]) -> tuple[int, int]:
        """Return how many past outputs and past inputs ``center`` has terms on."""
        return law_orders

    def terms(self, orders: tuple[int, int]) -> tuple[Array, Array, Array]:
        """Return the central plant's matrices on past outputs, those on past inputs, and its
        constant. The matrices are stacks, the newest first.
        """
        A, B = self._central_plant(orders).terms
        return A[0], B[0], self.center[:, -1]

    def resting_input(self, y: Array, orders: tuple[int, int]) -> Array:
        """Return the input at which the central plant rests with the outputs ``y``."""
        return np.asarray(self._central_plant(orders).resting_inputs(y[None])[0])

    def ramp_inputs(self, orders: tuple[int, int]) -> Array:
        """Return what the central plant takes beyond that, for each output's ramp of 1 per step."""
        return self._central_plant(orders).ramp_inputs

    def central_response(self, frequencies: Array, structure: Structure) -> NDArray[Any]:
        """Return how the central plant's readings answer the law's inputs, at these radians per
        sample, as frequencies × outputs × inputs.
        """
        per_step = self._central_plant(structure.orders).responses(frequencies * structure.stride)
        # A step's mean is older than its last reading, and its input acts for all of the step.
        younger = np.exp(1j * frequencies * (structure.stride - 1))[:, None, None]
        return np.asarray(per_step[0] * younger)

    def responses(self, frequencies: Array, structure: Structure) -> NDArray[Any]:
        """Return a stack of ``central_response`` and the same for each other plant that is kept."""
        return self.central_response(frequencies, structure)[None]

    def shortest_block(self, stride: int) -> int:
        """Return the fewest samples within which ``responses`` tell anything."""
        return stride

    def scatter_of(self, setup: SizedSetup, given: Assumptions) -> Array:
        """Return how far noise may take each mean of readings."""
        return np.maximum(self.misreading(setup), given.noise)

    def slack(self, setup: SizedSetup) -> Array:
        """Return how far each input may move with no effect. One linear plant cannot show that."""
        return np.array([_USUAL_SLACK * (each.high - each.low) for each in setup.actuators])

    def fitted_plants(self) -> Sequence[Sequence[Process]]:
        """Return each output's process models, the best fit first. One linear plant has none."""
        return ()

    def seen_slack(self) -> Array | float:
        """Return the part of ``slack`` that the log showed."""
        return 0.0

    def _central_plant(self, law_orders: tuple[int, int]) -> LinearPlants:
        return LinearPlants(self.center[None], self.central_orders(law_orders), len(self.center))

    def distances(self, layout: Layout, setup: SizedSetup) -> Distances:
        return Distances(setup.operating_range, self.excursion, self.accuracy)

    def describe(self) -> list[tuple[str, str]]:
        text = (
            "the setpoint may move in any way within its range, from a start at rest inside it. "
            "Once it is still, each output's mean over a control step ends within its accuracy"
        )
        return [("Bound", f"{text} (mode response)")]

    @classmethod
    def from_json(cls, stored: Mapping[str, Any], layout: Layout, inputs: int) -> Self:
        return cls(**cls._own(stored, layout, inputs))

    @classmethod
    def _own(cls, stored: Mapping[str, Any], layout: Layout, inputs: int) -> dict[str, Any]:
        return cls._common(stored, inputs) | {
            "center": checked("center", stored["center"], (inputs, None)),
            "accuracy": checked("accuracy", stored["accuracy"], (inputs,)),
            "excursion": checked("excursion", stored["excursion"], (inputs,)),
            "weights": checked("weights", stored["weights"], (layout.size + inputs,)),
            "blur": finite("blur", stored["blur"]),
        }
