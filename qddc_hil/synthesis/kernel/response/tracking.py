"""The response certificate of a law with integral action, which sees only its outputs.

Two descriptions of one loop are used. Around a plant's own rest, signals that stay bounded give the
accuracy and the room that the actuators need. In differences, where the resting input and any
constant load drop out, the law's own state gives the envelope.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qddc_hil.arrays import Array, checked
from qddc_hil.controllers.certificates.tracking import Tracking
from qddc_hil.controllers.laws.tracking import move_ladders
from qddc_hil.controllers.setup import SizedSetup
from qddc_hil.data.channels.quantizer import sector
from qddc_hil.data.channels.sensors import UniformSensor
from qddc_hil.synthesis.kernel.one_step.bound import PADDING
from qddc_hil.synthesis.kernel.one_step.error_budget import state_room
from qddc_hil.synthesis.kernel.response.history_set import HistorySet
from qddc_hil.synthesis.kernel.response.linear_loop import OpenLoop, Wires, pushed, stacked
from qddc_hil.synthesis.kernel.response.responses import Responses
from qddc_hil.synthesis.kernel.response.small_gain import NoProof, through_plant, through_quantizer

# Where every channel has codes, a board's error in Kx may be this share of a DAC step.
_BOARD_SHARE = 1 / 16
# Its integers have 32 bits. Where a DAC is too fine for them, the error may be this share of the
# terms summed, each over its channel's whole range, for each of the terms.
_WORD_SHARE = 2.0**-25
_BOARD_BITS = 16  # a board's law takes no channel with more bits
# In 64-bit floats it is below this share of the terms summed, each at its largest.
_FLOAT_SHARE = 1e-12


def loop_at_rest(plants: HistorySet, shaping: float, exact: bool) -> OpenLoop:
    """Return the loop around a plant's rest at the middle setpoint.

    Its state holds y/C and u/C. They obey the plant's equation with w in place of C(q)w, so w and
    the model's error enter at the same place.
    """
    (na, nb), p = plants.structure.orders, len(plants.rows)
    lags = len(plants.structure.filter) - 1
    state = {"y": (na + 1 + lags, p), "u": (nb + lags, p), "misread": (na, p), "shaped": (1, p)}
    signals = dict.fromkeys(("d", "e", "sensor", "setpoint", "z"), p)
    wires = Wires(state | {"carry": (1, p)}, signals, exact)
    C = wires.number(plants.structure.filter)

    def unfiltered(history: NDArray[Any], depth: int) -> NDArray[Any]:
        return np.sum([c * history[k : k + depth] for k, c in enumerate(C)], axis=0)  # type: ignore[no-any-return]

    y, u = unfiltered(wires["y"], na + 1), unfiltered(wires["u"], nb)
    applied = u[0] + wires["z"] + wires["d"]
    filtered = applied - sum(c * wires["u"][k] for k, c in enumerate(C[1:]))
    misread = np.concatenate([wires["sensor"][None], wires["misread"]])
    read, before = y + misread, wires["shaped"][0]
    shaped = before + wires.number([shaping])[0] * (wires["setpoint"] - before)
    regressors = stacked([wires["y"][:na], filtered, wires["u"][: nb - 1]])
    following = wires.number(plants.center[:, :-1]) @ regressors + wires["e"]
    step = [pushed(wires["y"], following), pushed(wires["u"], filtered), misread[:-1], shaped]
    return wires.loop(
        [*step, -wires["d"]],
        [read[0] - shaped, read[:-1] - read[1:], u[:-1] - u[1:], wires["carry"], shaped - before],
        [regressors],
        {"y": y[0], "u": applied},
    )


def loop_in_differences(plants: HistorySet, shaping: float, exact: bool) -> OpenLoop:
    """Return the loop from a given state, with no further noise, and watch y − setpoint.

    Its state is the law's, then how far the shaped setpoint lags, then the earlier w and the
    earlier errors of the readings.
    """
    (na, nb), p = plants.structure.orders, len(plants.rows)
    state = {"error": (1, p), "dy": (na, p), "du": (nb - 1, p), "carry": (1, p), "pull": (1, p)}
    state |= {"lag": (1, p), "w": (len(plants.structure.filter), p), "misread": (na + 1, p)}
    wires = Wires(state, {"d": p, "e": p, "z": p}, exact)
    move = wires["z"] + wires["d"]
    C, share = wires.number([*plants.structure.filter, 0]), wires.number([shaping])[0]
    misread, lag, nothing = wires["misread"], wires["lag"][0], 0 * wires["d"]
    regressors = stacked([wires["dy"] - (misread[:-1] - misread[1:]), move, wires["du"]])
    change = wires.number(plants.center[:, :-1]) @ regressors + wires["e"]
    change += sum((C[k + 1] - C[k]) * w for k, w in enumerate(wires["w"]))
    read_change = change - misread[0]
    step = [
        wires["error"][0] + read_change + share * lag,
        pushed(wires["dy"], read_change),
        pushed(wires["du"], move),
        -wires["d"],
        -share * lag,
        (1 - share) * lag,
        pushed(wires["w"], nothing),
        pushed(misread, nothing),
    ]
    seen = [wires["error"], wires["dy"], wires["du"], wires["carry"], wires["pull"]]
    return wires.loop(step, seen, [regressors], {"y": wires["error"][0] - misread[0] + lag})


@dataclass(frozen=True, eq=False)
class Hardware:
    """What the sensors and actuators add to a tracking loop, and the room that they leave it.

    ``reach`` is the largest |z| in each quantizer's sector, and ``room`` how far each output may
    go from the middle setpoint.
    """

    setup: SizedSetup
    delta: Array
    sensor_error: Array
    input_error: Array
    board_error: Array
    reach: Array
    room: Array

    @classmethod
    def of(cls, setup: SizedSetup, rho: Array, names: Sequence[str]) -> Hardware:
        """Gather the bounds that do not depend on the gain."""
        quantizers, delta = move_ladders(setup, rho), sector(rho)
        steps = np.array([actuator.step for actuator in setup.actuators])
        # In the dead zone the input stays, which is off by (1 − δ)|z| from the sector's lower
        # edge. Outside it, only the DAC rounds.
        dead = (1 - delta) * np.array([quantizer.dead_zone for quantizer in quantizers])
        radius = np.array([sensor.radius for sensor in setup.sensors])
        coded = all(isinstance(sensor, UniformSensor) for sensor in setup.sensors)
        return cls(
            setup=setup,
            delta=delta,
            sensor_error=radius,
            input_error=np.maximum(dead, steps / 2),
            board_error=steps * _BOARD_SHARE if coded else 0 * steps,
            reach=np.array([quantizer.reach for quantizer in quantizers]),
            room=state_room(setup, names),
        )

    def headroom(self, resting: Array, doubt: Array) -> Array:
        """Return how far each input may move from a rest within ``doubt`` of ``resting``."""
        pairs = zip(self.setup.actuators, resting.tolist(), strict=True)
        return np.asarray([actuator.headroom(u) for actuator, u in pairs] - doubt)

    def rooms(self, resting: Array, doubt: Array) -> Array:
        """Return how far z, y and u may go from such a rest."""
        return np.concatenate([self.reach, self.room, self.headroom(resting, doubt)])


class TrackingProof:
    """What can be proven of K and ``shaping`` on one set. Raises ``NoProof`` if nothing.

    ``final`` bounds z, y and u under a setpoint at rest, and ``moved`` is what setpoints anywhere
    within a unit distance of the middle one add to them. For a set that is a ``check``, those are
    its central plant's, and the whole set is only proven to be stable: the width of a larger
    structure's set is mostly in common factors that colour the noise, and its bound covers that
    already.
    """

    def __init__(
        self,
        plants: HistorySet,
        hardware: Hardware,
        K: Array,
        shaping: float,
        arithmetic: Array,
        check: bool,
    ) -> None:
        self.plants, self.hardware, self.K, self.shaping = plants, hardware, K, shaping
        self.arithmetic = arithmetic
        self.loop = loop = loop_at_rest(plants, shaping, exact=True)
        self.responses = Responses(loop, K, plants.rows, starts=False)
        self.resting, doubt = plants.resting_input(hardware.setup.setpoint)
        self.doubt = np.zeros(len(K)) if check else doubt
        self._to_d = np.diag(hardware.delta) @ np.eye(len(K), 3 * len(K))
        self.decay(1.0)
        central = self.responses.gains(1.0)
        linear = central.outputs if check else through_plant(loop, central)
        gains = through_quantizer(linear, linear[:, loop.columns["d"]], self._to_d)
        sources = {
            "sensor": ("sensor", plants.misread(hardware.sensor_error)),
            "noise": ("e", plants.noise),
            "actuator": ("d", hardware.input_error),
            "arithmetic": ("z", arithmetic),
        }
        self.shares = {
            name: gains[:, loop.columns[s]] @ size for name, (s, size) in sources.items()
        }
        unseen = hardware.sensor_error - plants.misread(hardware.sensor_error)
        self.shares["sensor"][loop.outputs["y"]] += unseen  # between a reading and the true output
        self.final = np.sum(list(self.shares.values()), axis=0)
        self.moved = gains[:, loop.columns["setpoint"]]

    @property
    def spare(self) -> Array:
        """What is left for moves of the setpoint, of the room of z, y and u."""
        return np.asarray(self.hardware.rooms(self.resting, self.doubt) - self.final)

    def caps(self, span: Array) -> Array:
        """Return the multiple of the range ``span`` at which each of z, y and u fills its room."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(self.spare > 0, self.spare / (self.moved @ span), 0.0)

    @cached_property
    def free(self) -> Responses:
        """The responses from each entry of the state in differences."""
        loop = loop_in_differences(self.plants, self.shaping, exact=True)
        return Responses(loop, self.K, self.plants.rows, starts=True)

    def decay(self, rate: float) -> Array:
        """Return the gains from d to z and y at ``rate``. Raises ``NoProof`` if it is too fast."""
        count = 2 * len(self.K)
        from_d = through_plant(self.loop, self.responses.gains(rate))[
            :count, self.loop.columns["d"]
        ]
        through_quantizer(from_d, from_d, self._to_d[:, :count])
        return from_d

    def overshoot(self, rate: float) -> Array:
        """Bound rate⁻ᵗ times what a unit in each entry of that state adds to each output at step t.

        The loop is linear once each step's place in the sector is fixed. So its error is its
        response to the noise, which stays within ``final``, plus its response to the state.
        """
        loop, from_d = self.free.loop, self.decay(rate)
        linear = through_plant(loop, self.free.gains(rate, np.eye(loop.size)))[:, -loop.size :]
        return through_quantizer(linear, from_d, self._to_d[:, : len(linear)])[loop.outputs["y"]]


def tracking_arithmetic(
    hardware: Hardware, K: Array, orders: tuple[int, int], largest: Array
) -> Array:
    """Return the error in Kx that is allowed, for outputs up to ``largest`` in size."""
    inputs = np.array([max(-each.low, each.high) for each in hardware.setup.actuators])
    sizes = np.r_[np.tile(largest, 1 + orders[0]), np.tile(inputs, orders[1]), largest]
    board = np.maximum(hardware.board_error, _word_error(hardware, K, orders))
    return np.asarray(board + _FLOAT_SHARE * (np.abs(K) @ sizes + inputs))


def _word_error(hardware: Hardware, K: Array, orders: tuple[int, int]) -> Array:
    """Return what 32-bit words need; nothing for channels that a board's law cannot take."""
    setup, reach = hardware.setup, hardware.reach
    sensors = [each for each in setup.sensors if isinstance(each, UniformSensor)]
    bits = [each.bits for each in sensors] + [each.bits or 0 for each in setup.actuators]
    if len(sensors) < len(setup.sensors) or not 0 < min(bits) <= max(bits) <= _BOARD_BITS:
        return np.zeros(len(K))
    ranges = np.array([abs(each.high - each.low) for each in sensors])
    sizes = np.r_[np.tile(ranges, 1 + orders[0]), np.tile(reach, orders[1]), ranges]
    return np.asarray(_WORD_SHARE * len(sizes) * (np.abs(K) @ sizes + reach))


def tracking_bound(
    proofs: Sequence[TrackingProof], span: Array, rate: float, padding: float = PADDING
) -> Tracking:
    """Return the certificate for setpoints within ``span``, or raise ``NoProof``.

    The accuracy, the range and the rate are the worst of all ``proofs``. The envelope's constants
    are those of the first, whose history the law keeps.
    """
    own, y = proofs[0], proofs[0].loop.outputs["y"]
    for proof in proofs:
        proof.decay(rate)
        if not (proof.moved @ span * (1 + padding) < proof.spare).all():
            raise NoProof
    accuracy = np.max([proof.final[y] for proof in proofs], axis=0) * (1 + padding)
    excursion = np.max([(proof.final + proof.moved @ span)[y] for proof in proofs], axis=0)
    structure, largest = own.plants.structure, np.abs(own.hardware.setup.setpoint) + excursion
    if (tracking_arithmetic(own.hardware, own.K, structure.orders, largest) > own.arithmetic).any():
        raise NoProof
    weights = (own.overshoot(rate) / accuracy[:, None]).max(axis=0) * (1 + padding)
    unseen = np.concatenate(
        [
            np.tile(own.plants.noise, len(structure.filter)),
            np.tile(own.plants.misread(own.hardware.sensor_error), structure.orders[0] + 1),
        ]
    )
    worst = max(proofs, key=lambda proof: (proof.final[y] / accuracy).max())
    output = int(np.argmax(worst.final[y] / accuracy))
    return Tracking(
        rate=rate,
        rate_lower=min(own.responses.pole, rate),
        level=float((np.maximum(span, accuracy) / accuracy).min()),
        center=checked("center", own.plants.center),
        accuracy=checked("accuracy", accuracy),
        excursion=checked("excursion", excursion * (1 + padding)),
        weights=checked("weights", weights[: -len(unseen)]),
        blur=float(weights[-len(unseen) :] @ unseen),
        arithmetic=checked("arithmetic", own.arithmetic),
        sources={name: float(part[y][output]) for name, part in worst.shares.items()},
        mode="response",
        method="exact",
    )


def padded_gain(K: Array, orders: tuple[int, int], larger: tuple[int, int]) -> Array:
    """Return a gain, or a stack of them, as one on a longer history that it does not use."""
    count = K.shape[-2]
    padded = np.zeros((*K.shape[:-1], count * (2 + sum(larger))))
    outputs = count * (1 + orders[0])
    padded[..., :outputs] = K[..., :outputs]
    moves = count * (1 + larger[0])
    padded[..., moves : moves + count * (orders[1] - 1)] = K[..., outputs : -2 * count]
    padded[..., -2 * count :] = K[..., -2 * count :]
    return padded


def tracking_proofs(
    sets: Sequence[HistorySet], hardware: Hardware, K: Array, shaping: float, arithmetic: Array
) -> list[TrackingProof]:
    """Return the proof on each set of a gain for the first of them. Raises ``NoProof``."""
    orders = sets[0].structure.orders
    return [
        TrackingProof(
            plants,
            hardware,
            padded_gain(K, orders, plants.structure.orders),
            shaping,
            arithmetic,
            index > 0,
        )
        for index, plants in enumerate(sets)
    ]
