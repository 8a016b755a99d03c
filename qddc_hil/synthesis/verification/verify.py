"""Prove a controller's claims again, or judge a user's own gain."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qddc_hil.arrays import Array
from qddc_hil.controllers.certificates.one_step import OneStep
from qddc_hil.controllers.certificates.response import Response
from qddc_hil.controllers.certificates.tracking import Tracking
from qddc_hil.controllers.controller import Controller
from qddc_hil.controllers.file import claimed_controller
from qddc_hil.controllers.kinds import for_kind
from qddc_hil.controllers.setup import Setup, overridden
from qddc_hil.data.channels.quantizer import densities
from qddc_hil.data.plants.assumptions import Premises, Prior
from qddc_hil.errors import InputError
from qddc_hil.options import worded_for
from qddc_hil.synthesis.kernel.sets.plant_set import PlantSet
from qddc_hil.synthesis.plants.assumed import plants_as_assumed, same_assumptions
from qddc_hil.synthesis.plants.from_data import plants_under
from qddc_hil.synthesis.stop import Stop, stopping
from qddc_hil.synthesis.verification.claims import (
    check_description,
    check_intact,
    check_strength,
)
from qddc_hil.synthesis.verification.one_step import confirm_one_step
from qddc_hil.synthesis.verification.response import confirm_response

_GAIN_KEYS = ("K", "rho", "v", "T", "rate")


class Asked(NamedTuple):
    """The arguments of ``verify``. None leaves one as the controller has it."""

    rho: ArrayLike | None
    setup: Setup | None
    noise: ArrayLike | Literal["auto"] | None
    offset: bool | None
    priors: Sequence[Prior] | None
    mode: str | None
    stop: Stop


def verify(
    controller: Controller | Mapping[str, Any] | ArrayLike,
    source: Any,
    *,
    rho: ArrayLike | None = None,
    mode: str | None = None,
    setup: Setup | None = None,
    noise: ArrayLike | Literal["auto"] | None = None,
    offset: bool | None = None,
    priors: Sequence[Prior] | None = None,
    gap: float = 1e-4,
    time_limit: float | None = None,
    progress: Callable[[float, float], None] | None = None,
) -> Controller:
    """Return the controller as proven on ``source``, or raise ``Refusal``.

    Parameters
    ----------
    controller : Controller, mapping or array_like
        A ``Controller`` or the JSON of its file, whose every claim is then proven afresh under the
        assumptions that it states. Or your own gain: K (m × n, for u = +Kx, so negate
        python-control's), or a mapping with ``K`` and any of ``rho``, ``v``, ``T`` and a claimed
        ``rate``. Without ``v``, the best norm that can be found is used.
    source
        The data or the known plant, as in ``synthesize``. For a controller from ``tune``, its logs.
    rho, setup : optional
        As in ``synthesize``. With other ones than its own, a controller's gain and norm are then
        judged in that loop. Whatever ``setup`` does not name stays as the controller has it, except
        that a new setpoint gets a new operating input.
    mode : {"auto", "response"}, optional
        The kind of certificate to judge a gain by. By default a controller's own, and for your own
        gain the one-step one.
    noise, offset, priors : optional
        As in ``plant_set``. By default, those that the controller states.
    gap, time_limit, progress
        As in ``synthesize``.

    Returns
    -------
    Controller

    Raises
    ------
    Refusal
        If a claim is false, or the gain has no certificate.
    InputError
        If an argument is unusable.

    Examples
    --------
    >>> import qddc_hil as qddc
    >>> round(qddc.verify([[-1.5]], ([[1.5]], [[1.0]]), rho=0.5).rate, 3)
    0.5
    """
    stop = stopping(gap, time_limit, progress)
    if mode not in (None, "auto", "response"):
        raise InputError(f"verify judges a gain in mode auto or response; got {mode!r}")
    file = None
    if isinstance(controller, Mapping) and "format" in controller:
        file, controller = controller, claimed_controller(controller)
    if not isinstance(controller, Controller):
        # Imported here, so that confirming a controller loads no search for a gain or a norm.
        from qddc_hil.synthesis.verification.own_gain import judge

        premises = Premises(0.0 if noise is None else noise, offset or False, priors or ())
        plants = plants_under(premises, source)
        fields = controller if isinstance(controller, Mapping) else {"K": controller}
        if unread := ", ".join(str(key) for key in fields if key not in _GAIN_KEYS):
            plants = _noted(plants, f"only the gain is judged; these keys are not read: {unread}")
        return judge(fields, plants, rho, setup or Setup(), mode == "response", stop)
    again = for_kind(VERIFIERS, controller.certificate, "be verified")
    return again(controller, file, source, Asked(rho, setup, noise, offset, priors, mode, stop))


@worded_for(tuning=True)
def _on_history(
    controller: Controller, file: Mapping[str, Any] | None, source: Any, asked: Asked
) -> Controller:
    if asked.mode == "auto" or asked.offset is not None or asked.priors:
        raise InputError(
            "a controller with integral action has mode response, always allows for an offset, "
            "and takes no priors"
        )
    from qddc_hil.synthesis.verification.tracking import verify_tracking

    return verify_tracking(controller, file, source, asked.rho, asked.setup, asked.noise)


def _on_states(
    confirm: Callable[[Controller, Mapping[str, Any] | None, PlantSet, Stop], Controller],
    controller: Controller,
    file: Mapping[str, Any] | None,
    source: Any,
    asked: Asked,
) -> Controller:
    rho, setup, noise, offset, priors, mode, stop = asked
    stated, own_kind = controller.assumptions, controller.mode == "response"
    response = own_kind if mode is None else mode == "response"
    plants = plants_as_assumed(stated, source, noise=noise, offset=offset, priors=priors)
    density = controller.rho if rho is None else densities(rho, plants.m)
    if setup is None and response == own_kind and np.array_equal(density, controller.rho):
        return confirm(controller, file, plants, stop)
    if same_assumptions(stated, plants.assumptions):
        confirm(controller, file, plants, stop)
    else:
        # Neither the plant set nor the loop is the one that the stored bound speaks of.
        check_intact(file)
        check_strength(controller)
        check_description(controller, file, plants.assumptions)
        plants = _noted(
            plants,
            "the controller's stored bound is for another plant set and another loop, and was not "
            "proven again; this certificate is a new one",
        )
    from qddc_hil.synthesis.verification.own_gain import judge

    wanted = overridden(controller.setup, setup or Setup())
    return judge(_law_in(wanted, controller), plants, density, wanted, response, stop)


VERIFIERS: dict[type, Callable[[Controller, Mapping[str, Any] | None, Any, Asked], Controller]] = {
    OneStep: partial(_on_states, confirm_one_step),
    Response: partial(_on_states, confirm_response),
    Tracking: _on_history,
}


def _noted(plants: PlantSet, note: str) -> PlantSet:
    found = plants.assumptions
    return replace(plants, assumptions=replace(found, notes=(*found.notes, note)))


def _law_in(setup: Setup, controller: Controller) -> dict[str, Array]:
    """Return the controller's gain, and its norm if that still fits the state of the loop."""
    if setup.delay == controller.setup.delay:
        if controller.mode == "response":  # its box is no norm that shrinks
            return {"K": controller.K}
        return {"K": controller.K, "v": controller.v, "T": controller.T}
    if controller.setup.delay:
        raise InputError(
            "the controller feeds back its pending input, so it cannot run without its delay of "
            "one step. Synthesize another for a loop with no delay"
        )
    # The same law with a delay gives the pending input no weight.
    return {"K": np.pad(controller.K, ((0, 0), (0, len(controller.K))))}
