"""What a law with integral action does on every plant in a hull, with its real quantizers.

As for a stated set, the loop around a rest gives the accuracy and the room that the actuators need,
and the loop in differences gives the envelope.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from qddc_hil.arrays import Array, checked
from qddc_hil.controllers.laws.gain_blocks import Blocks
from qddc_hil.synthesis.kernel.hull.equations import (
    around_rest,
    in_differences,
    plant_polynomials,
)
from qddc_hil.synthesis.kernel.hull.inverse import Inverse, Watched, centre_of
from qddc_hil.synthesis.kernel.response.history_set import HistorySet
from qddc_hil.synthesis.kernel.response.small_gain import NoProof, through_quantizer
from qddc_hil.synthesis.kernel.response.tracking import Hardware
from qddc_hil.synthesis.kernel.sets.frame import rounding


@dataclass(frozen=True, eq=False)
class Unseen:
    """Bounds on a reading's ``scatter``, an input's ``slack``, and the ``arithmetic`` of Kx."""

    scatter: Array
    slack: Array
    arithmetic: Array


@dataclass(frozen=True, eq=False)
class Envelope:
    """Bounds on rate⁻ᵗ·|y − setpoint|, one row for each output, from what was there at step 0.

    They are per unit of each entry of the law's ``state`` with the lag, and of each of the ``past``
    changes and moves. ``blur`` is for the earlier noise, scatter and slack.
    """

    state: Array
    past: Array
    blur: Array


class HullProof:
    """What can be proven of K and ``shaping`` on one hull, whose gain around it is ``mu``.

    Making it, and asking it for any bound, raises ``NoProof`` if there is none.
    """

    def __init__(
        self,
        plants: HistorySet,
        hardware: Hardware,
        K: Array,
        orders: tuple[int, int],
        shaping: float,
        unseen: Unseen,
    ) -> None:
        self.unseen = unseen
        self.plants, self.hardware, self._shaping = plants, hardware, shaping
        self._law, count = Blocks.of(K, orders), len(K)
        self.y = slice(count, 2 * count)
        rows = around_rest(plants, self._law, shaping)
        self._weights = centre_of(rows, count)
        # The outputs are z = m − d, the true y, which is the reading less n, and u.
        self._rest = self._inverse(rows, (1, 0, 3), less=(4, 5), sharp=(0, 2, 4, 5, 6))
        self.mu = self._rest.gain_around()

    @cached_property
    def _gains(self) -> list[Array]:
        """Those to z, y and u, from w, Kx, the shaping, the sum, d, n and l."""
        count, linear = len(self.hardware.delta), self._rest.sums(1.0)
        from_d = linear[:, 4 * count : 5 * count]
        return np.split(through_quantizer(linear, from_d, self._to_d(len(linear))), 7, axis=1)

    @property
    def shares(self) -> dict[str, Array]:
        """What each source of error adds to ``final``."""
        w, z, _, _, d, n, load = self._gains
        return {
            "sensor": n @ self.unseen.scatter,
            "noise": w @ self.plants.noise,
            "slack": load @ self.unseen.slack,
            "actuator": d @ self.hardware.input_error,
            "arithmetic": z @ self.unseen.arithmetic,
        }

    @cached_property
    def final(self) -> Array:
        """Bounds on z, y and u under a setpoint at rest."""
        return np.asarray(np.sum(list(self.shares.values()), axis=0))

    @property
    def moved(self) -> Array:
        """What setpoints anywhere within a unit distance of the middle one add to those."""
        return self._gains[2] * self._shaping

    @cached_property
    def spare(self) -> Array:
        """Return what is left for moves of the setpoint, of the room of z, y and u.

        If the input that holds the setpoint is in doubt, nothing is left.
        """
        try:
            resting, doubt = self.plants.resting_input(self.hardware.setup.setpoint)
        except NoProof:
            return -self.final
        return self.hardware.rooms(resting, doubt + self.unseen.slack) - self.final

    @cached_property
    def free(self) -> Inverse:
        """The loop in differences."""
        return self._inverse(
            in_differences(self.plants, self._law, self._shaping), (1, 0), less=(3,), sharp=(3,)
        )

    def decay(self, rate: float) -> Array:
        """Return the gains from d to z and y at ``rate``. Raises ``NoProof`` if it is too fast."""
        count = len(self.hardware.delta)
        from_d = self.free.sums(rate)[:, 3 * count : 4 * count]
        through_quantizer(from_d, from_d, self._to_d(2 * count))
        return from_d

    def envelope(self, rate: float) -> Envelope:
        """Return the envelope at ``rate``. Raises ``NoProof`` if the loop may decay more slowly.

        The loop is linear once each step's place in the sector is fixed. So its error is its
        response to the noise, which stays within ``final``, plus its response to what was there at
        step 0. That acts as a forcing on the equations, whose weighted sum is bounded here.
        """
        free, law, count = self.free, self._law, len(self.hardware.delta)
        plant_row, law_row, _, _, error, lag = (slice(k * count, (k + 1) * count) for k in range(6))
        peaks = through_quantizer(free.peaks(rate), self.decay(rate), self._to_d(2 * count))[self.y]
        older = [*_tails(law.change, rate), *_tails(law.move, rate), law.carry, law.pull]
        state = [peaks[:, error], *(peaks[:, law_row] @ np.abs(it) for it in older), peaks[:, lag]]
        # The plant's equation first counts at step 1. There a change of age l meets A's terms from
        # lag l + 1 on, and a move of age l meets B's from lag l + 2 on.
        sides = zip(*(plant_polynomials(self.plants, j) for j in range(count)), strict=True)
        tails = [[_tails(each.swapaxes(0, 1), rate).max(axis=1) for each in side] for side in sides]
        on_y, on_u = np.einsum("ij,sjlk->silk", peaks[:, plant_row], np.array(tails))
        past = np.concatenate([on_y[:, 1:-1], on_u[:, 2:]], axis=2) / rate
        # The true changes and moves differ from those seen by twice the scatter and the slack. So
        # do y at step 0 and the input before it, by once as much, and they meet all of A and B.
        off = np.r_[self.unseen.scatter, self.unseen.slack]
        blur = (2 * past.sum(axis=1) + np.hstack([on_y[:, 0], on_u[:, 0]])) @ off
        blur += peaks[:, plant_row] @ self.plants.noise / rate
        more = 1 + rounding(8 * past[0].size + 100)
        return Envelope(np.hstack(state) * more, past * more, blur * more)

    def _inverse(
        self,
        rows: Sequence[Array],
        watched: Sequence[int],
        less: Sequence[int],
        sharp: Sequence[int],
    ) -> Inverse:
        """Watch these blocks of the unknowns, the first few of them ``less`` those of signals."""
        count = len(self.hardware.delta)
        unknowns, columns = (
            [at * count + k for at in it for k in range(count)] for it in (watched, sharp)
        )
        direct = np.zeros((len(watched), rows[0].shape[2] // count))
        direct[np.arange(len(less)), less] = 1.0
        return Inverse(
            rows,
            self._weights,
            Watched(unknowns, np.asarray(np.kron(direct, np.eye(count))), columns),
        )

    def _to_d(self, outputs: int) -> Array:
        return np.diag(self.hardware.delta) @ np.eye(len(self.hardware.delta), outputs)


def _tails(terms: Array, rate: float) -> Array:
    """Return Σₜ rate⁻ᵗ·|terms[l + t]| for each l, along the first axis."""
    tails = np.abs(terms)
    for lag in range(len(terms) - 2, -1, -1):
        tails[lag] += tails[lag + 1] / rate
    return tails


def covered(proofs: Sequence[HullProof], span: Array) -> float:
    """Return the multiple of ``span`` within which no sequence of setpoints fills any room."""
    with np.errstate(divide="ignore", invalid="ignore"):
        spares = [(proof.spare, proof.moved @ span) for proof in proofs]
        return float(min(np.where(spare > 0, spare / used, 0.0).min() for spare, used in spares))


def hull_claims(
    proofs: Sequence[HullProof], span: Array, rate: float, padding: float
) -> dict[str, Any]:
    """Return the fields of a certificate that are proven here, or raise ``NoProof``.

    With a ``span`` of zero nothing is claimed of the range, and the excursion means nothing.
    """
    y, more = proofs[0].y, 1 + padding
    if span.any() and not covered(proofs, span) > more:
        raise NoProof
    accuracy = np.max([proof.final[y] for proof in proofs], axis=0) * more
    excursion = np.max([(proof.final + proof.moved @ span)[y] for proof in proofs], axis=0)
    envelopes = [proof.envelope(rate) for proof in proofs]
    state = np.max([each.state for each in envelopes], axis=0) / accuracy[:, None]
    past = np.max([each.past for each in envelopes], axis=0) / accuracy[:, None, None]
    output = int(np.argmax(accuracy))
    worst = max(proofs, key=lambda proof: proof.final[y][output])
    return {
        "rate": rate,
        "accuracy": checked("accuracy", accuracy),
        "excursion": checked("excursion", excursion * more),
        "weights": checked("weights", state.max(axis=0) * more),
        "recall": checked("recall", past.max(axis=0) * more),
        "blur": float(np.max([each.blur / accuracy for each in envelopes])) * more,
        "sources": {name: float(part[y][output]) for name, part in worst.shares.items()},
    }
