"""The best fit as a motor's feed-forward: the input for friction, speed and acceleration."""

from __future__ import annotations

import numpy as np

from qddc_hil.controllers.pid.target import Motor, PidRig
from qddc_hil.data.logs.series import Series
from qddc_hil.digits import rounded
from qddc_hil.tuning.central_plant import PlantFacts

# A log runs both ways if it goes against its main direction by this share of its greatest speed.
_BOTH_WAYS = 0.1


def motor_of(facts: PlantFacts, series: Series, rig: PidRig) -> Motor | None:
    """Return None for a plant that is no motor: it runs away, or has no steady speed."""
    lags = facts.time_constants
    if facts.integrators > 1 or min([*lags, *(it for _, it in facts.oscillations)], default=1) < 0:
        return None
    assert facts.friction is not None and facts.dead_band is not None
    kv = 1 / abs(float(facts.gain[0, 0]))
    ka = kv * max(lags, default=0.0)
    friction = float(facts.friction[0])
    ks = friction + float(facts.dead_band[0])
    if facts.integrators:
        return Motor(rounded(ks), rounded(kv), rounded(ka), True)
    low, high = series.logged[0]
    if min(-low, high) < _BOTH_WAYS * max(-low, high):
        # In one direction friction is a constant, which the fit has taken for a load.
        ks = friction + np.sign(rig.setpoint) * (rig.sign * rig.resting - kv * rig.setpoint)
    bias = float(np.sign(rig.setpoint) * (ks - friction))
    return Motor(rounded(ks), rounded(kv), rounded(ka), False, bias)
