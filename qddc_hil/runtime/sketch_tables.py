"""A scenario's setpoints, timing and columns as ``qddc_rig.h``, for a complete sketch."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.controllers.controller import Controller
from qddc_hil.controllers.setup import limits_of
from qddc_hil.firmware.sketch import UNO, Board
from qddc_hil.firmware.wiring.wiring import Wiring
from qddc_hil.runtime.profile_clock import GAIN, first_sample, patience
from qddc_hil.runtime.scenario.scenario import Scenario
from qddc_hil.runtime.scenario.tracking_sections import OutputSection
from qddc_hil.runtime.sketch_texts import TIME, VALUE, column_labels, texts_source

NEVER = 2**32 - 1  # a sample that the clock does not come to
# After a pause, a profile goes on if each output is within this share of the profile's span.
_NEAR = 0.1
# Its place is stored at least this many times on its way.
_PLACES = 64
# A stop's cause is told again after this many lines, and no sooner than that many seconds.
_REMINDER_LINES = 20
_REMINDER_SECONDS = 5.0
# The lines may take this share of the port's time, which leaves room for remarks.
_OF_THE_PORT = 0.7
# A line costs the processor these shares of a board's frame time, for each letter and each number.
_PER_LETTER = 0.02
_PER_NUMBER = 0.25
_MOST_THINNING = 60_000  # so that a sum of codes fits 32 bits
_DIGITS = 7  # all that a 32-bit float has
_SINGLE = 2.0**-22  # and its rounding of a typed number, with some to spare


class Column(NamedTuple):
    """A printed number, of at most ``largest``, whose code stands for ``zero + step * code``."""

    name: str
    unit: str
    zero: float
    step: float
    largest: float

    @property
    def decimals(self) -> int:
        """Enough for a tenth of a step. If it is negative, an exponent follows the digits."""
        fine = max(math.ceil(-math.log10(abs(self.step) / 10)), 0)
        return min(fine, _DIGITS - self._whole_digits)

    @property
    def printed(self) -> tuple[int, str]:
        """The digits after the point, and the exponent."""
        shown = min(max(self.decimals, 0), _DIGITS)
        return shown, "" if shown == self.decimals else f"e{shown - self.decimals}"

    @property
    def width(self) -> int:
        """The most letters that it takes."""
        return max(self._whole_digits, 1) + self.printed[0] + 2

    @property
    def _whole_digits(self) -> int:
        return math.floor(math.log10(self.largest)) + 1


@dataclass(frozen=True, eq=False)
class RigTables:
    """What the sketch on ``board`` needs to know of a scenario, and of its controller."""

    scenario: Scenario
    controller: Controller
    wiring: Wiring
    board: Board
    baud: int

    @cached_property
    def reach(self) -> Array:
        """Each output's (low, high) of the setpoints that are certified and inside the limits."""
        middle, half = self.controller.setpoints(self.controller.setup)
        slack = _SINGLE * (np.abs(middle) + half)
        low, high = limits_of(self.controller.setup).T
        return np.column_stack(
            [
                np.maximum(middle - half - slack, low + 2 * slack),
                np.minimum(middle + half + slack, high - 2 * slack),
            ]
        )

    @property
    def reach_in_words(self) -> list[str]:
        """Each reach, rounded inwards to four digits."""
        words = []
        for low, high in self.reach.tolist():
            grid = 10.0 ** (math.floor(math.log10(max(high - low, abs(high) / 100, 1e-30))) - 3)
            words.append(f"{math.ceil(low / grid) * grid:g} to {math.floor(high / grid) * grid:g}")
        return words

    @property
    def end(self) -> int:
        """The sample from which the setpoints stand still."""
        return max(first_sample(it.points[-1, 0], self.scenario.dt) for it in self.scenario.output)

    @property
    def ramps(self) -> bool:
        """Whether there is a profile, at whose end the outputs go safe."""
        return self.end > 0 and any(each.profile is not None for each in self.scenario.output)

    @cached_property
    def columns(self) -> list[Column]:
        """The readings, the setpoints and the inputs."""
        units, names, count = self.scenario.units(), self.wiring.names, len(self.wiring.sensors)
        readings = [
            Column(
                name,
                units.get(name, ""),
                wire.sensor.low + wire.sensor.step / 2,
                wire.sensor.step,
                max(abs(wire.sensor.low), abs(wire.sensor.high)),
            )
            for name, wire in zip(names[:count], self.wiring.sensors, strict=True)
        ]
        followed = readings[: len(self.scenario.output)]
        setpoints = [
            each._replace(name="setpoint" if len(followed) == 1 else f"{each.name}_setpoint")
            for each in followed
        ]
        drives = [wire.actuator for wire in self.wiring.drives]
        inputs = [
            Column(name, units.get(name, ""), a.low, a.step, max(abs(a.low), abs(a.high)))
            for name, a in zip(names[count:], drives, strict=True)
        ]
        return [*readings, *setpoints, *inputs]

    @cached_property
    def labels(self) -> list[str]:
        """The columns' labels. Where two clash, the user's own name is the one that is kept."""
        count, outputs = len(self.wiring.sensors), len(self.scenario.output)
        order = sorted(range(len(self.columns)), key=lambda k: count <= k < count + outputs)
        ranked = [self.columns[k] for k in order]
        labels = column_labels([it.name for it in ranked], [it.unit for it in ranked])
        return [labels[order.index(k)] for k in range(len(order))]

    @property
    def thinning(self) -> int:
        """The ticks to one line, so that neither the port nor the processor falls behind."""
        dt, wiring = self.scenario.dt, self.wiring
        latency, _, frame = self.board.times(len(wiring.sensors), len(wiring.drives), wiring)
        letters = len(self._sample_line.encode()) + sum(it.width for it in self.columns) + 10
        sending = 10 * letters / self.baud / _OF_THE_PORT
        work = frame * (_PER_LETTER * letters + _PER_NUMBER * (len(self.columns) + 1))
        idle = 1e6 * dt - latency - frame * (0.5 + len(self.scenario.output))
        ticks = max(sending / dt, work / max(idle, frame / 4))
        return min(math.ceil(ticks), _MOST_THINNING)

    def source(self) -> str:
        """Return ``qddc_rig.h``."""
        setpoints = self._setpoints()
        # Neither byte is 0xFF, which is what an EEPROM holds when it is new.
        low, high = (byte % 0xFF for byte in hashlib.sha256(setpoints.encode()).digest()[:2])
        outputs, inputs = self.scenario.output, self.scenario.input
        texts = texts_source(
            self._sample_line,
            [each.name for each in outputs],
            [each.name for each in inputs],
            self.reach_in_words,
        )
        return "\n".join(
            [
                "// What the scenario asks of this board. To change it, export it again.\n",
                "#pragma once\n",
                self._timing(),
                setpoints,
                "// A stored place is taken up only by a sketch with the same setpoints.",
                f"#define QDDC_STAMP 0x{high:02X}{low:02X}U\n",
                self._printing(),
                texts,
            ]
        )

    @property
    def _sample_line(self) -> str:
        pairs = zip(self.labels, self.columns, strict=True)
        return " ".join([f"time={TIME}", *(f"{at}:{VALUE}{it.printed[1]}" for at, it in pairs)])

    def _timing(self) -> str:
        latest = math.floor(1e6 * min(self.controller.setup.latency, self.scenario.dt / 2) + 1e-6)
        port = "#define QDDC_UNO_PORT\n" if self.board is UNO else ""
        return f"""{port}#define QDDC_PERIOD {round(self.scenario.dt * 1e6)}UL  // µs
// A tick is late if its outputs change after the certificate's latency, in µs. So many of the last
// 100 may be.
#define QDDC_LATEST_US {latest}UL
#define QDDC_OVERRUNS {self.scenario.run.overruns}
#define QDDC_LOSES_ZERO {int(self.wiring.has_zero)}
"""

    def _setpoints(self) -> str:
        scenario, controller = self.scenario, self.controller
        legs = [_legs(each, scenario.dt) for each in scenario.output]
        firsts = accumulate(map(len, legs), initial=0)
        holds = [
            f"{it.sample}UL, {it.target!r}, {it.within(controller)!r}, {it.output}, {int(it.soak)}"
            for it in scenario.holds()
        ]
        near = [
            repr(max(_NEAR * float(np.ptp(each.points[:, 1])), 2 * float(accuracy)))
            if each.profile is not None
            else "INFINITY"
            for each, accuracy in zip(scenario.output, controller.accuracy, strict=True)
        ]
        return f"""// The setpoints over time, output by output. Times are in samples.
{_table("QddcLeg LEGS[]", (row for rows in legs for row in rows))}
static const uint16_t FIRST_LEGS[] QDDC_FLASH = {{{", ".join(map(str, firsts))}}};
static const uint32_t QDDC_END = {self.end}UL;
#define QDDC_RAMPS {int(self.ramps)}
// Where the clock stops. It gives up once an output has not come nearer by this share of its
// tolerance for that many ticks.
{_table("QddcHold HOLDS[]", [*holds, f"{NEVER}UL, 0, 0, 0, 0"])}
#define QDDC_GAIN {GAIN}f
#define QDDC_PATIENCE {min(patience(controller), NEVER)}UL
// How near each output must be for a profile to go on after a pause, and how often that is stored.
static const float NEAR[] QDDC_FLASH = {{{", ".join(near)}}};
#define QDDC_KEEP_EVERY {max(self.end // _PLACES, 1)}UL
// The setpoints that may be typed.
{_table("double REACH[][2]", (f"{low!r}, {high!r}" for low, high in self.reach.tolist()))}
"""

    def _printing(self) -> str:
        microseconds, thinning = round(self.scenario.dt * 1e6), self.thinning
        decimals = next(k for k in range(7) if microseconds % 10 ** (6 - k) == 0)
        reminder = max(_REMINDER_LINES, round(_REMINDER_SECONDS / self.scenario.dt / thinning))
        rows = (
            f"{float(it.zero)!r}, {float(it.step)!r}, 1e{it.decimals}, {it.printed[0]}"
            for it in self.columns
        )
        return f"""// The ticks to a line, and the lines after which a stop's cause is told again.
#define QDDC_THINNING {thinning}U
#define QDDC_REMINDER {reminder}U
#define QDDC_TIME_DECIMALS {decimals}
#define QDDC_TIME_PARTS {10**decimals}UL
{_table("QddcColumn COLUMNS[]", rows)}
"""


def _legs(output: OutputSection, dt: float) -> list[str]:
    """Return each row's first sample, the setpoint then, and its move in each sample after that."""
    times, values = output.points.T
    slopes = np.zeros(len(times))
    if output.profile is not None:
        slopes[:-1] = np.diff(values) / np.diff(times)
    legs = {0: (float(values[0]), 0.0)}
    for time, value, slope in zip(times.tolist(), values.tolist(), slopes.tolist(), strict=True):
        sample = first_sample(time, dt)  # of two rows within one period, the later counts
        legs[sample] = value + slope * (sample * dt - time), slope * dt
    return [f"{sample}UL, {value!r}, {slope!r}" for sample, (value, slope) in legs.items()]


def _table(declared: str, rows: Iterable[str]) -> str:
    body = "".join(f"    {{{row}}},\n" for row in rows)
    return f"static const {declared} QDDC_FLASH = {{\n{body}}};"
