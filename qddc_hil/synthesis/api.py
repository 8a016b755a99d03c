"""From data or a known plant to a certified controller."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from qddc_hil.controllers.controller import Controller
from qddc_hil.controllers.request import Request
from qddc_hil.controllers.setup import Setup
from qddc_hil.data.channels.sensors import RoundedSensor
from qddc_hil.data.plants.assumptions import Premises, Prior
from qddc_hil.errors import InputError, Refusal
from qddc_hil.synthesis.design.certify import certify
from qddc_hil.synthesis.design.designer import Designer
from qddc_hil.synthesis.design.hidden_lag import check_no_lag
from qddc_hil.synthesis.design.operating_point import budget_for
from qddc_hil.synthesis.design.response_design import (
    SEARCH_SHARE,
    response_certified,
    response_design,
)
from qddc_hil.synthesis.design.response_search import ResponseSearch
from qddc_hil.synthesis.kernel.one_step.error_budget import Budget
from qddc_hil.synthesis.kernel.one_step.gain import Gain
from qddc_hil.synthesis.kernel.sets.plant_set import PlantSet
from qddc_hil.synthesis.plants.from_data import plants_under
from qddc_hil.synthesis.rate.given_gain import prove_rate
from qddc_hil.synthesis.rate.level_method import Memory
from qddc_hil.synthesis.remedies import diagnosed
from qddc_hil.synthesis.solvers.clock import OutOfTime
from qddc_hil.synthesis.stop import Stop, stopping, time_limited

_TOO_LATE = (
    "time ran out, or the search was stopped, before any design was proven. A longer time limit "
    "would help."
)


def synthesize(
    source: Any,
    rho: ArrayLike,
    *,
    mode: str = "auto",
    method: str = "exact",
    setup: Setup | None = None,
    rate: float | None = None,
    noise: ArrayLike | Literal["auto"] = 0.0,
    offset: bool = False,
    priors: Sequence[Prior] = (),
    gap: float = 1e-4,
    time_limit: float | None = None,
    progress: Callable[[float, float], None] | None = None,
) -> Controller:
    """Return a controller that is proven for every plant that ``source`` allows.

    The sign is u = +Kx, the opposite of python-control's.

    Parameters
    ----------
    source : Transitions, Log, list of those, PlantSet or known plant
        A known plant is (A, B), n × n and n × m, or a python-control system.
    rho : float or array_like, shape (m,)
        The quantizer's density, above 0 and at most 1. 1 means no quantization.
    mode : {"auto", "ss", "ess", "transformed"}
        The norm: ``ss`` is plain, ``ess`` weighted, and ``transformed`` in new coordinates.
        ``auto`` changes coordinates only where that is needed or clearly more accurate.
    method : {"exact", "sign", "aarc"}
        The last two are the paper's LPs.
    setup : Setup, optional
        If it has limits or an operating range, the gain is the most accurate found whose region
        covers the range. Otherwise it is the fastest.
    rate : float, optional
        Asks instead for the gain of least effort at this rate per step.
    noise, offset, priors
        What is assumed of the plant; see ``plant_set``.
    gap : float
        The search stops when its bounds on the rate are this far apart.
    time_limit : float, optional
        After this many seconds, or Ctrl-C, it stops with the best gain proven so far. The time
        covers the plant set, the proof and the diagnosis of a refusal.
    progress : callable, optional
        ``progress(lower, upper)`` sees the bounds on the rate.

    Returns
    -------
    Controller

    Raises
    ------
    Refusal
        If there is no certificate.
    InputError
        If an argument is unusable.

    Examples
    --------
    >>> import qddc_hil as qddc
    >>> round(qddc.synthesize(([[1.5]], [[1.0]]), rho=0.5).rate, 3)
    0.5
    """
    stop = stopping(gap, time_limit, progress)
    request = Request(mode, None if rate is None else float(rate), method)
    with time_limited(time_limit):
        plants = plants_under(Premises(noise, offset, priors), source)
        return advised(budget_for(plants, rho, setup or Setup()), request, stop)


def advised(budget: Budget, request: Request, stop: Stop) -> Controller:
    """Return ``designed``'s controller. Its refusal names the remedies that were found to work."""
    deadline = stop.remaining().deadline()
    try:
        return designed(budget, request, stop)
    except Refusal as refusal:
        if stop.interrupted or refusal.kind not in ("no-gain", "accuracy", "region"):
            raise
        raise diagnosed(refusal, budget, request, designed, deadline) from None


def designed(budget: Budget, request: Request, stop: Stop) -> Controller:
    """Return the controller that ``request`` asks for, or raise ``Refusal``."""
    mode, rate, method = request.mode, request.rate, request.method
    check_no_lag(budget)
    stop = stop.remaining()
    if method != "exact":
        controller = certify(budget, *_by_paper(budget, mode, method, stop, None), method)
        return replace(controller, request=request)
    if mode == "response":
        return replace(_by_response(budget, rate, stop), request=request)
    designer = Designer(budget, stop)
    try:
        return replace(_design(designer, mode, rate), request=request)
    except Refusal as refusal:
        settled = mode in ("ss", "ess") and refusal.best and refusal.best.rate_lower >= (rate or 1)
        if refusal.kind == "time-limit" or settled or not designer.expired:
            raise
        raise Refusal("time-limit", _TOO_LATE, refusal.best) from None


def _by_response(budget: Budget, rate: float | None, stop: Stop) -> Controller:
    search_ends = stop.deadline(SEARCH_SHARE)
    try:
        return response_design(budget, rate, _trades(budget), stop)
    except Refusal as refusal:
        if refusal.kind == "no-gain" and time.monotonic() > search_ends:
            raise Refusal("time-limit", _TOO_LATE) from None
        raise


def _design(designer: Designer, mode: str, rate: float | None) -> Controller:
    with suppress(OutOfTime):
        if rate is not None:
            return designer.gentlest(mode, rate)
        if not _trades(designer.budget):
            try:
                return certify(designer.budget, *designer.fastest(mode), "exact")
            except Refusal as refusal:
                # The sensors' range bounds the region, and the fastest gain may amplify their
                # error past it. A gentler one may not.
                if refusal.kind not in ("accuracy", "region"):
                    raise
        return designer.most_accurate(mode)
    return designer.so_far(mode, rate)


def fastest(
    plants: PlantSet,
    rho: ArrayLike,
    *,
    mode: str,
    method: str = "exact",
    stop: Stop | None = None,
    memory: Memory | None = None,
    decide: float | None = None,
) -> tuple[Gain, str]:
    """Return the gain with the least rate, which may exceed 1, and the mode that gave it."""
    if Request(mode, method=method).mode == "response":
        raise InputError("mode response is for synth and verify; this judges the one-step rate")
    ideal = Setup(sensors=[RoundedSensor()], setpoint=0.0, operating_input=0.0)
    budget = budget_for(plants, rho, ideal)
    if method != "exact":
        return _by_paper(budget, mode, method, stop or Stop(), decide)
    return Designer(budget, stop or Stop(), memory or Memory()).fastest(mode, decide)


def improve(
    controller: Controller,
    plants: PlantSet,
    *,
    memory: Memory | None = None,
    time_limit: float | None = None,
) -> Controller:
    """Return a controller for ``plants``, searched for near ``controller`` and at its setpoint."""
    budget = budget_for(plants, controller.rho, controller.setup)
    check_no_lag(budget)
    stop = stopping(1e-4, time_limit)
    if controller.mode == "response":
        rate = (controller.request or Request()).rate
        return response_design(budget, rate, _trades(budget), stop, [controller.K])
    return Designer(budget, stop, memory or Memory()).better_than(controller, _trades(budget))


def proven_again(found: Controller, plants: PlantSet) -> Controller:
    """Return the gain of ``found``, with its certificate proven afresh on ``plants``."""
    budget = budget_for(plants, found.rho, found.setup)
    if found.mode == "response":
        return response_certified(ResponseSearch(budget), found.K)
    gain = prove_rate(budget.closed, budget.rho, found.K, found.v, found.T)
    return certify(budget, gain, found.mode, found.method)


def _trades(budget: Budget) -> bool:
    """Whether speed must be traded: there are limits, or errors to weigh over a given range."""
    setup = budget.setup
    if np.isfinite(budget.reach).any() or np.isfinite(setup.state_limits).any():
        return True
    errors = (
        budget.sensor_error,
        budget.plants.assumptions.noise,
        budget.drift_radius,
        setup.probe,
    )
    return bool(budget.span.any()) and any(error.any() for error in errors)


def _by_paper(
    budget: Budget, mode: str, method: str, stop: Stop, decide: float | None
) -> tuple[Gain, str]:
    from qddc_hil.synthesis.rate.paper_lps import solve_paper_lp

    mode = "ess" if mode == "auto" else mode
    gain = solve_paper_lp(
        budget.closed, budget.rho, method, free_v=mode == "ess", stop=stop, decide=decide
    )
    return gain, mode
