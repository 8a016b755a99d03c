"""A controller's feed-forward as C99, and in words."""

from __future__ import annotations

from typing import Any

import numpy as np

from qddc_hil.controllers.board.ladder import coded_sensors
from qddc_hil.controllers.controller import Controller
from qddc_hil.controllers.export.c_text import doubles
from qddc_hil.controllers.export.drives import scale_of
from qddc_hil.controllers.guard.design import measured_gains
from qddc_hil.controllers.guard.rules import SPAN
from qddc_hil.controllers.laws.feed import EVEN, LAGS, LARGEST_PUSH, OWED, Feed
from qddc_hil.data.channels.sensors import UniformSensor
from qddc_hil.errors import InputError
from qddc_hil.firmware.sketch import source


def feed_sizes(feed: Feed | None) -> str:
    """Return the header's counts of what is fed forward."""
    if feed is None:
        return "#define QDDC_SIGNALS 0 /* nothing is fed forward */\n"
    measured = f"#define QDDC_MEASURED {len(feed.disturbances)}\n" if feed.disturbances else ""
    return f"{measured}#define QDDC_SIGNALS {len(feed.shares)}\n#define QDDC_LAGS {LAGS}\n"


def feed_source(c: Controller, integer: bool) -> list[str]:
    """Return its tables and its code. With ``integer``, the drives and the gauges have codes."""
    feed, actuators = c.feed, c.core.setup.actuators
    if feed is None:
        return []
    zeros, units = np.transpose([scale_of(each, integer) for each in actuators])
    # A drive is at a limit once it is within half a step of it.
    stops = np.array([[each.low + each.step / 2, each.high - each.step / 2] for each in actuators])
    tables = {
        "shares": feed.shares,
        "taps": feed.taps.reshape(len(units), -1) / units[:, None],
        "steepest": feed.steepest,
        "stops": (stops - zeros[:, None]) / units[:, None],
        "largest_push": LARGEST_PUSH * np.array([it.high - it.low for it in actuators]) / units,
    }
    constants = f"#define EVEN {EVEN!r}\n#define OWED {OWED!r}\n"
    if feed.disturbances:
        constants += f"#define MOST_TAKEN {SPAN}\n"
        tables |= _of_disturbances(c, feed, integer)
    return [constants + doubles(tables, "QDDC_STORED double"), source("standalone/feed.c")]


def _of_disturbances(c: Controller, feed: Feed, integer: bool) -> dict[str, Any]:
    """Each counts from its usual value. A saturated gauge counts as at the end of its span."""
    scales, ends = np.tile([0.0, 1.0], (len(feed.usual), 1)), feed.bounds
    if integer:
        gauges = _coded_gauges(c, feed)
        scales = np.array([[each.low + each.step / 2, each.step] for each in gauges])
        ends = np.array([each.span for each in gauges]).clip(ends[:, :1], ends[:, 1:])
    scales[:, 0] -= feed.usual
    return {
        "gauges": scales,
        "believed_ends": ends - feed.usual[:, None],
        "pace": feed.pace,
        "takes": measured_gains(c),
    }


def _coded_gauges(c: Controller, feed: Feed) -> list[UniformSensor]:
    if len(c.setup.gauges) != len(feed.disturbances):
        raise InputError(f"it was tuned with no sensor for {', '.join(feed.disturbances)}")
    return coded_sensors(feed.disturbances, c.setup.gauges, (), ())


def feed_notes(c: Controller, integer: bool) -> list[str]:
    """Return what is fed forward, and what each measured value is."""
    feed, states = c.feed, c.assumptions.states
    if feed is None:
        return []
    signals = [*(f"ramps of the setpoint of {name}" for name in states), *feed.disturbances]
    fed = [name for s, name in enumerate(signals) if feed.taps[:, s].any()]
    notes = []
    if fed:
        notes.append(
            f"Fed forward, in floating point: {', '.join(fed)}. That pushes the law's moves, and "
            "widens the envelope until it has died away. The feedback is the one that was proven."
        )
    gauges = _coded_gauges(c, feed) if integer and feed.disturbances else []
    for i, name in enumerate(feed.disturbances):
        it = gauges[i] if gauges else None
        meaning = f"{it.bits} bits from {it.low:.9g} to {it.high:.9g}" if it else "in your units"
        low, high = feed.bounds[i].tolist()
        notes.append(
            f"measured[{i}] of qddc_measure is {name}, {meaning}. It is believed from {low:.4g} to "
            f"{high:.4g}{'' if feed.fed[i] else ', and is not fed forward'}."
        )
    return notes
