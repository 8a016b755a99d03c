"""A controller's V on intervals, and from one controller's coordinates to another's."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from qddc_hil.arrays import EPS, Array
from qddc_hil.controllers.certificates.certificate import NormCertificate
from qddc_hil.controllers.controller import Controller
from qddc_hil.drivers.rig import Sample
from qddc_hil.errors import DeviceError

# Rounding, in the monitor and in a simulated plant, stays below this share of the terms summed.
ROUNDING = 4096 * EPS
# Below this a simulated state is about to underflow, and no relative bound on rounding holds.
TINY = 1e-290


class Reading(NamedTuple):
    """A sample's intervals as middle ± radius. A saturated one has its edge as its middle."""

    middle: Array
    radius: Array
    bounded: bool


def reading_of(sample: Sample) -> Reading:
    """Return the middle and the radius of each of a sample's intervals."""
    lo, hi = sample.lo, sample.hi
    radius = (hi - lo) * 0.5
    sizes = radius.tolist()
    if sum(sizes) < math.inf and min(sizes) >= 0:
        return Reading(lo + radius, radius, True)
    if not (radius >= 0).all() or (np.isinf(lo) & np.isinf(hi)).any():
        raise DeviceError(f"the rig reported intervals that hold no number: {lo} to {hi}")
    edges = np.where(np.isinf(lo), hi, lo), np.where(np.isinf(hi), lo, hi)
    return Reading((edges[0] + edges[1]) / 2, radius, False)


class Gauge:
    """V(x) = maxᵢ |W(x − origin)|ᵢ with W = T/v, and the decay that is promised of it."""

    def __init__(self, controller: Controller) -> None:
        self.controller = controller
        self._certificate: NormCertificate = controller.certificate  # type: ignore[assignment]
        norm, self._plain = controller.norm, self._certificate.BOUNDS_V
        self.W, extent, self.level = norm.W, norm.extent, controller.level
        self._origin = controller.origin
        readings = controller.layout.span("reading")
        # Applied to (deviation, radius), the first half of these rows peaks at V_max, and the
        # second at a lower bound on V.
        spread = np.abs(self.W[:, readings])
        self._ends = np.block([[s * self.W, t * spread] for t in (1, -1) for s in (1, -1)])
        # A state on level V is at most |origin| + extent·V, so rounding moves V by at most
        # floor + share·V. An ADC's edges are rounded at the size of its whole range.
        size = np.abs(controller.origin)
        spans = np.abs([sensor.span for sensor in controller.setup.sensors])
        size[readings] += np.where(np.isfinite(spans), spans, 0.0).max(axis=1)
        self._floor = ROUNDING * norm.of_box(size) + TINY
        self._share = ROUNDING * norm.of_box(extent) + 1e-9

    def bounds(self, sample: Sample, reading: Reading, deviation: Array) -> tuple[float, float]:
        """Return (V_min, V_max), between which V lies for every state in the sample."""
        if reading.bounded:
            rows = self._ends.dot(np.concatenate((deviation, reading.radius))).tolist()
            half = len(rows) // 2
            least, most = max(rows[half:]), max(rows[:half])
        else:
            y, W = self.W @ deviation, self.W[:, : len(reading.middle)]
            ends = np.array([sample.lo, sample.hi]) - reading.middle
            terms = W * np.where(W == 0, 0.0, ends[:, None, :])
            low, high = y + terms.min(axis=0).sum(axis=1), y + terms.max(axis=0).sum(axis=1)
            least, most = float(np.maximum(low, -high).max()), math.inf
        pad = self._floor + self._share * (most if reading.bounded else abs(least))
        return max(least - pad, 0.0), most + pad

    def needed(self, V_min: float, sample: Sample, deviation: Array) -> float:
        """Return the least bound under which the state may be in ``sample``."""
        if self._plain:
            return V_min
        rows = self._least_rows(sample, deviation)
        if (rows > self._certificate.largest(math.inf)).any():
            return math.inf
        settled, overshoot = self._certificate.rows
        return max(float(((rows - settled) / overshoot).max()), 0.0)

    def least_start(self, V_min: float, sample: Sample, deviation: Array) -> float:
        """Return the least V from which the certificate would let the state get to ``sample``."""
        if self._plain:
            return V_min
        return float((self._least_rows(sample, deviation) / self.controller.peak).max())

    def _least_rows(self, sample: Sample, deviation: Array) -> Array:
        """Where W is diagonal, each row has an interval of its own. Return its nearer end."""
        nearest, count = np.abs(deviation), len(sample.lo)
        origin = self._origin[:count]
        nearest[:count] = np.maximum(np.maximum(sample.lo - origin, origin - sample.hi), 0)
        return np.asarray(self.W @ nearest * (1 - self._share) - self._floor)

    def ceiling(self, bound: float) -> float:
        """Return the largest V under ``bound``."""
        if self._plain or math.isinf(bound):
            return bound
        return float(self._certificate.largest(bound).max())

    def decayed(self, bound: float) -> float:
        """Return the bound on V one step after V ≤ ``bound`` ≤ level."""
        return self.controller.certificate.decayed(bound) + self._share * bound + self._floor

    def carried(self, old: Gauge, bound: float) -> float:
        """Bound this V wherever ``old`` has ``bound``.

        W(x − o) = (W·W_old⁻¹)·W_old(x − o_old) + W(o_old − o), row by row.
        """
        change = np.abs(np.linalg.solve(old.W.T, self.W.T)).T @ old._certificate.largest(bound)
        shift = np.abs(self.W @ (old.controller.origin - self.controller.origin))
        widening = 1 + self._share + old._share
        return float((change + shift).max()) * widening + self._floor
