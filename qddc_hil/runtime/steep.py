"""Whether the inputs have the power for the ramps of a profile, by the best fit."""

from __future__ import annotations

import itertools

import numpy as np

from qddc_hil.controllers.certificates.tracking import Tracking
from qddc_hil.controllers.controller import Controller
from qddc_hil.controllers.kinds import only
from qddc_hil.digits import round_down
from qddc_hil.runtime.setpoints import Schedule


def too_steep(schedule: Schedule, controller: Controller, dt: float) -> list[str]:
    """Return a sentence on each output's first ramp that takes an input past its limit."""
    proven, law = only(Tracking, controller.certificate), controller.tracking_law
    orders, names = law.structure.orders, law.assumptions.states
    ends = np.array([(each.low, each.high) for each in law.setup.actuators]).T
    sentences = []
    for j, more in enumerate(proven.ramp_inputs(orders) * law.stride * dt):
        rows = schedule.points[j].tolist() if schedule.ramps[j] else []
        for (start, first), (end, last) in itertools.pairwise(rows):
            needed = more * (last - first) / (end - start)
            resting = np.array([proven.resting_input(schedule(it), orders) for it in (start, end)])
            rooms = np.where(needed > 0, ends[1], ends[0]) - resting
            shares = np.divide(rooms, needed, out=np.ones(rooms.shape), where=needed != 0)
            if (share := float(shares.min())) < 1:
                rate = round_down(max(share, 0.0) * abs(last - first) / (end - start) * 60, 2)
                sentences.append(
                    f"The ramp of {names[j]} from {first:g} to {last:g}, which begins at {start:g} "
                    f"s, is steeper than its input allows: that is about {rate:g} a minute at its "
                    "hardest point. The output will fall behind there."
                )
                break
    return sentences
