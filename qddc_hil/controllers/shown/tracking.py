"""What is shown of a law with integral action."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from qddc_hil.arrays import Array
from qddc_hil.controllers.laws.tracking import TrackingLaw
from qddc_hil.controllers.shown import shortcomings
from qddc_hil.controllers.shown.shown import Latest, Lines, Shown, within
from qddc_hil.digits import at_most
from qddc_hil.options import option, worded_for

# In seconds: a period that hardly any rig has unless it is whole minutes, and two years.
_LONG_PERIOD = 100.0
_LONG_LOG = 6.3e7


class ShownTracking(Shown):
    """The promise is for each output's mean over a control step, and the levels are moves."""

    law: TrackingLaw

    COMMAND = "tune"
    FORMULA = "Δu = g(Kx)"
    EXCESS = "disturbance", "took an output outside its envelope"
    V_LABEL = "error / promise"
    DISTANCES = (
        "The first two distances are from the setpoint shown, and the last is from the setpoint of "
        "the moment."
    )
    READINGS = (
        "The promise and the envelope are for each output's mean over a control step, so a "
        "single reading may lie outside them."
    )
    DECAY = (
        "The largest error of an output's mean, in units of its promise. The bound rises when "
        "the setpoint moves. There is none while an input is at a limit, or just after a load."
    )
    LEVELS = "The moves of each input. Steps at which it stood still are left out."

    def state_table(self) -> list[list[str]]:
        _, *rows = super().state_table()
        for row, accuracy in zip(rows, self.promise.accuracy, strict=True):
            # The accuracy is from the setpoint of the moment, not from the printed one.
            row[-1] = within(at_most(accuracy))
            if not self.promise.region.any():
                row[2:4] = "no range", "not proven"
        return [["output", "setpoint", "may move by", "stays within", "ends within"], *rows]

    @property
    def basis(self) -> str:
        if not self.statistical:
            return "a proof, for every plant of the orders and the noise bound that you stated"
        return self._estimates()

    @property
    def statistical(self) -> bool:
        return self.given.statistical

    def _estimates(self) -> str:
        estimated = "The orders and the plant set"
        if self.given.noise_estimated:
            estimated = "The plant set and the noise bound"
        return (
            f"a STATISTICAL claim, not a proof. {estimated} are estimated from the data, for a rig "
            "that is linear and no noisier than in its log. The gain is checked on the next larger "
            "model too"
        )

    def _plant(self) -> str:
        structure = self.law.structure
        na, nb = structure.orders
        mean = f"the mean of {structure.stride} readings" if structure.stride > 1 else "a reading"
        noise = "filtered noise" if len(structure.filter) > 1 else "noise"
        return (
            f"{mean} is linear in the last {na} of them, the last {nb} inputs, a load and {noise} w"
        )

    def _of_noise(self) -> str:
        """The basis says what follows from an estimate."""
        return ", as estimated" if self.given.noise_estimated else ""

    def _around(self, operating: float) -> str:
        return f"as moves; it rests near {round(operating, 9) + 0.0:.3g}"

    def _when(self) -> str:
        return "one sample late" if self.setup.delay else "from its own sample on"

    def warnings(self) -> Iterator[str]:
        yield from self._odd_period()
        yield from super().warnings()

    def _of_promise(self) -> Iterator[str]:
        yield from shortcomings.wider_than_range(self.law, self.promise, "the range")
        yield from shortcomings.setpoints_beyond_data(self.law, self.promise.region)

    def _odd_period(self) -> Iterator[str]:
        """A file's time column with no unit is read as seconds, but may be in a smaller unit."""
        given, period = self.given, self.given.sample_period
        if not period or "states" not in given.reading or "dt" in given.reading:
            return
        minutes = abs(period / 60 - round(period / 60)) < 1e-3 * period / 60
        if (period >= _LONG_PERIOD and not minutes) or period * given.samples > _LONG_LOG:
            with worded_for(tuning=True):
                milli, micro = option("dt", period / 1e3), option("dt", period / 1e6)
            yield (
                f"Check the unit of the log's time: read as seconds, its samples are {period:g} s "
                f"apart, and it lasts {period * given.samples / 86400:.3g} days. If it counts "
                f"milliseconds, give {milli}, and if microseconds, {micro}."
            )

    def deployed(self) -> str:
        promises = (f"±{at_most(each, 3)}" for each in self.promise.accuracy.tolist())
        return f"to end within {', '.join(promises)}"

    def live_rows(self, now: Latest) -> Lines:
        rows = []
        for error, promise in zip(now.errors, self.promise.accuracy, strict=False):
            parts = [error]
            if math.isfinite(now.envelope):
                parts.append(f"envelope ±{at_most(now.envelope * promise, 3)}")
            parts.append(f"promise ±{at_most(promise, 3)} once settled")
            rows.append(("error", ", ".join(parts)))
        basis = "a statistical claim" if self.statistical else "a proof"
        return [*rows, ("basis", f"{basis} (controller {now.number})")]

    def bound_title(self, rates: str) -> str:
        return "The error at each control step, in units of the promise"

    def fixed_levels(self) -> dict[str, float]:
        return {"promise": 1.0}

    def envelope_around(self, accuracy: Array, envelope: Array) -> Array:
        return accuracy * envelope

    def chosen_levels(self, u: Array, ruled: NDArray[np.bool_], k: int) -> Array:
        moves = np.diff(u)[ruled[1:] & ruled[:-1]]
        return np.asarray(moves[moves != 0])

    def applied_levels(self, levels: Array, k: int) -> Array:
        return levels

    def levels_label(self, name: str, k: int) -> str:
        return f"move of {name}"
