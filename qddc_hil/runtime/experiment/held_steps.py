"""Random steps of the setpoint of a given PID, for a plant that must be held."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from qddc_hil.data.channels.actuator import Actuator
from qddc_hil.runtime.experiment.legs import Progress
from qddc_hil.runtime.experiment.watch import Watch

_FIRST_STEP = 0.05  # of the setpoint, as a share of the band
_GROWTH = 1.6  # the factor by which a step grows or shrinks
# A step is at least this many times the blur, so that its answer stands out from the noise.
_PLAIN = 3
# A step that has not been half followed in this many samples is given up.
_LONGEST = 2000


def held_steps(
    watch: Watch,
    actuator: Actuator,
    start: float,
    pid: Sequence[float],
    dt: float,
    middle: float,
    band: float,
    rng: np.random.Generator,
    progress: Progress,
) -> Iterator[float]:
    """Yield start + P·e + I·∫e − D·dy/dt, for steps that grow while y stays in its band."""
    P, I, D = pid  # noqa: E741
    size, centre, integral, way = max(_FIRST_STEP * band, 4 * watch.resolution), watch.y, 0.0, 1
    before = watch.readings[-1]
    while True:
        origin, way = watch.y, -way
        size = max(size, min(_PLAIN * watch.blur, band / 2))
        centre += min(max(middle - centre, -size), size)
        target = centre + way * size * rng.uniform(0.3, 1.0)
        samples, end, farthest, clamped = 0, float(_LONGEST), 0.0, 0
        while samples < end:
            y = watch.readings[-1]
            wanted = start + P * (target - y) + integral - D * (y - before) / dt
            u, before = min(max(wanted, actuator.low), actuator.high), y
            samples += 1
            if u == wanted:
                integral += I * (target - y) * dt
            else:
                clamped += 1
            farthest = max(farthest, abs(y - centre))
            if end == _LONGEST and abs(y - origin) >= abs(target - origin) / 2:
                end = min(samples * rng.uniform(1.5, 5), _LONGEST - 1)
            yield u
        progress.add(samples, centre == middle)
        if farthest > band or clamped > samples / 3:
            size /= _GROWTH
        elif farthest < band / 2.5 and not clamped:
            size *= _GROWTH
