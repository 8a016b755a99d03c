"""How the rate depends on the quantizer: the coarsest density that certifies, and a sweep.

Both are about the rate alone. Region and accuracy depend on a rig's limits; see ``synthesize``.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, as_completed
from contextlib import nullcontext
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from qddc_hil.arrays import checked
from qddc_hil.controllers.setup import Setup
from qddc_hil.data.channels.quantizer import densities
from qddc_hil.data.plants.assumptions import Premises, Prior
from qddc_hil.errors import InputError, Refusal
from qddc_hil.synthesis.api import fastest
from qddc_hil.synthesis.design.certify import no_gain
from qddc_hil.synthesis.design.operating_point import budget_for
from qddc_hil.synthesis.executors import executor_for
from qddc_hil.synthesis.kernel.sets.plant_set import PlantSet
from qddc_hil.synthesis.plants.from_data import plants_under
from qddc_hil.synthesis.rate.level_method import Memory
from qddc_hil.synthesis.stop import Stop, stopping, time_limited

# min_rho tries multiples of 1/STEPS, so four decimals print exactly the density that was proven.
STEPS = 10_000

# Neighbouring densities that one task solves, each warm from the last.
_BATCH = 5


@dataclass(frozen=True)
class DensityPoint:
    """With density ``rho`` on every input, a gain found in ``mode`` has the proven ``rate``.

    No gain in the same coordinates beats ``rate_lower``.
    """

    rho: float
    rate: float
    rate_lower: float
    mode: str

    @property
    def certified(self) -> bool:
        """Whether the rate is below 1."""
        return self.rate < 1


@dataclass(frozen=True)
class Coarsest(DensityPoint):
    """What ``min_rho`` found. ``complete`` is false if it was stopped, so that less may do."""

    complete: bool


def min_rho(
    source: Any,
    *,
    mode: str = "auto",
    method: str = "exact",
    noise: ArrayLike | Literal["auto"] = 0.0,
    offset: bool = False,
    priors: Sequence[Prior] = (),
    gap: float = 1e-4,
    time_limit: float | None = None,
    progress: Callable[[float, float], None] | None = None,
) -> Coarsest:
    """Return the least ρ, to four decimals and shared by all inputs, that is proven to certify.

    In new coordinates the search ends within 2%, and since they are a heuristic's choice, a smaller
    ρ may exist.

    Parameters
    ----------
    source, mode, method, noise, offset, priors
        As in ``synthesize``.
    gap : float
        The rate is held below 1 − ``gap`` where ρ = 1 allows that, so that a synthesis which stops
        at that gap certifies too.
    time_limit : float, optional
        After this many seconds, or Ctrl-C, the answer is the least ρ proven so far.
    progress : callable, optional
        ``progress(lower, upper)`` sees the bracket on ρ.

    Returns
    -------
    Coarsest
        With ``rho``, its ``rate``, and whether the search was ``complete``.

    Raises
    ------
    Refusal
        If not even ρ = 1 certifies.
    InputError
        If an argument is unusable.

    Examples
    --------
    >>> import qddc_hil as qddc
    >>> round(qddc.min_rho(([[2.0]], [[1.0]])).rho, 3)
    0.333
    """
    stop = stopping(gap, time_limit)
    deadline, memory = stop.remaining().deadline(), Memory()
    with time_limited(time_limit):
        plants = plants_under(Premises(noise, offset, priors), source)
    searches = method == "exact" and mode in ("auto", "transformed")
    untouched = deepcopy(plants) if searches else plants

    def left() -> Stop:
        seconds = max(deadline - time.monotonic(), 1e-3)
        return stop if math.isinf(deadline) else replace(stop, time_limit=seconds)

    def attempt(step: int, decide: float) -> DensityPoint:
        rho = step / STEPS
        if not searches:
            return _point(plants, rho, mode, method, left(), memory, decide)
        if mode == "auto":
            point = _point(plants, rho, "ess", method, left(), memory, decide)
            if point.rate < decide or stopped():
                return point
        # Where the search for coordinates ends depends on the vertices that earlier solves met.
        # Starting cold, as a synthesis does, lets a synthesis at this ρ find them again.
        return _point(deepcopy(untouched), rho, mode, method, left(), Memory(), 1.0)

    def stopped() -> bool:
        return stop.interrupted or time.monotonic() >= deadline

    target = 1 - gap
    best = attempt(STEPS, target)
    if not best.certified:
        # That solve ended at its verdict. A refusal should state the best rate.
        gain, used = fastest(plants, 1.0, mode=mode, method=method, stop=left(), memory=memory)
        best = DensityPoint(1.0, gain.rate, gain.rate_lower, used)
        if not best.certified:
            if method == "aarc" and gain.rate_lower < 1:
                cause = Refusal("no-gain", "method aarc finds no gain; method exact may.")
            else:
                budget = budget_for(plants, 1.0, Setup(setpoint=0.0, operating_input=0.0))
                cause = no_gain(budget, gain, used)
            raise Refusal(cause.kind, f"even at rho = 1, with no quantizer, {cause}", gain)
    if best.rate >= target:
        target = 1.0

    # A gain that works at one density works at every finer one, so bisection applies.
    low, high = 0, STEPS

    def narrow() -> bool:
        # A search for coordinates is slow, and its own scatter would swamp any finer step.
        return high - low <= max(1, high // 50 if best.mode == "transformed" else 0)

    try:
        while not (narrow() or stopped()):
            if progress is not None:
                progress(low / STEPS, high / STEPS)
            middle = (low + high) // 2
            point = attempt(middle, target)
            if point.rate < target:
                high, best = middle, point
            elif not stopped():
                low = middle
    except KeyboardInterrupt:
        pass
    return Coarsest(best.rho, best.rate, best.rate_lower, best.mode, complete=narrow())


def sweep(
    source: Any,
    rhos: ArrayLike | None = None,
    *,
    mode: str = "auto",
    method: str = "exact",
    noise: ArrayLike | Literal["auto"] = 0.0,
    offset: bool = False,
    priors: Sequence[Prior] = (),
    gap: float = 1e-4,
    time_limit: float | None = None,
    executor: Executor | None = None,
    on_point: Callable[[DensityPoint], None] | None = None,
) -> list[DensityPoint]:
    """Return the least rate at each density in ``rhos``, in their order. Rates may exceed 1.

    Parameters
    ----------
    source, mode, method, noise, offset, priors, gap
        As in ``synthesize``.
    rhos : array_like, shape (k,), optional
        By default 0.05, 0.1, …, 1.
    time_limit : float, optional
        Seconds for each density.
    executor : concurrent.futures.Executor, optional
        Runs the solves, and stays open. By default they run in local processes.
    on_point : callable, optional
        Sees each result as it comes in.

    Returns
    -------
    list of DensityPoint
        Each with ``rho``, ``rate``, ``rate_lower`` and ``certified``.

    Raises
    ------
    Refusal
        If the data give no plant set.
    InputError
        If an argument is unusable.

    Examples
    --------
    >>> import qddc_hil as qddc
    >>> from concurrent.futures import ThreadPoolExecutor
    >>> with ThreadPoolExecutor(1) as pool:
    ...     points = qddc.sweep(([[2.0]], [[1.0]]), [0.2, 0.6], mode="ss", executor=pool)
    >>> [round(point.rate, 2) for point in points]
    [1.33, 0.5]
    """
    wanted = checked("rhos", np.arange(1, 21) / 20 if rhos is None else rhos, (None,))
    if not len(wanted):
        raise InputError("rhos must hold at least one density")
    ordered = np.unique(densities(wanted, len(wanted)))[::-1].tolist()
    stop = stopping(gap, time_limit)
    plants = plants_under(Premises(noise, offset, priors), source)
    found = {}
    with executor_for() if executor is None else nullcontext(executor) as pool:
        tasks = [
            pool.submit(_batch, plants, ordered[first : first + _BATCH], mode, method, stop)
            for first in range(0, len(ordered), _BATCH)
        ]
        try:
            for task in as_completed(tasks):
                for point in task.result():
                    found[point.rho] = point
                    if on_point is not None:
                        on_point(point)
        except BaseException:
            if executor is not None:  # the caller's executor goes on, so leave it no work of ours
                for task in tasks:
                    task.cancel()
            raise
    return [found[rho] for rho in wanted.tolist()]


def _batch(
    plants: PlantSet, rhos: list[float], mode: str, method: str, stop: Stop
) -> list[DensityPoint]:
    memory = Memory()
    return [_point(plants, rho, mode, method, stop, memory, None) for rho in rhos]


def _point(
    plants: PlantSet,
    rho: float,
    mode: str,
    method: str,
    stop: Stop,
    memory: Memory,
    decide: float | None,
) -> DensityPoint:
    try:
        gain, used = fastest(
            plants, rho, mode=mode, method=method, stop=stop, memory=memory, decide=decide
        )
    except Refusal:  # one of the paper's LPs had no answer; the other densities still count
        return DensityPoint(rho, math.inf, 0.0, mode)
    return DensityPoint(rho, float(gain.rate), float(gain.rate_lower), used)
