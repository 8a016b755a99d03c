"""The choice of the point that a loop holds, and the typical sizes of its states."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from qddc_hil.arrays import Array
from qddc_hil.controllers.setup import Setup, SizedSetup
from qddc_hil.data.channels.quantizer import densities
from qddc_hil.errors import InputError, Refusal
from qddc_hil.options import option
from qddc_hil.synthesis.kernel.one_step.error_budget import Budget
from qddc_hil.synthesis.kernel.sets.plant_set import PlantSet


def budget_for(
    plants: PlantSet, rho: ArrayLike, setup: Setup, levels: tuple[int | None, ...] | None = None
) -> Budget:
    """Put ``plants`` in ``setup``, which takes the data's sensors and delay if it names none."""
    sized = setup.like(plants.sensors, plants.delay).sized(plants.n, plants.m)
    return Budget.of(plants, settle(plants, sized), densities(rho, plants.m), levels)


def settle(plants: PlantSet, setup: SizedSetup) -> SizedSetup:
    """Return ``setup`` with x* and u* filled in, and u* on its actuators' grids.

    Any choice is sound, since ``drift`` charges what is left over to the certificate.
    """
    n, names = plants.n, plants.assumptions.inputs
    point = _complete(plants, np.concatenate([setup.setpoint, setup.operating_input]))
    inputs = np.empty(plants.m)
    for k, (actuator, needed) in enumerate(zip(setup.actuators, point[n:].tolist(), strict=True)):
        inputs[k] = actuator.apply(needed)
        room = actuator.headroom(inputs[k])
        if room > 0 and actuator.clears_dead_zone(room):
            continue
        if actuator.bits == 1:
            raise Refusal(
                "region",
                f"{names[k]} is only on or off, and the law needs levels on both sides of the "
                "input that holds the setpoint. Drive it as a duty cycle, on for a share of each "
                f"control step, and give the bits of that share, such as {option('bits', 8)}.",
            )
        limits = f"its limits [{actuator.low:g}, {actuator.high:g}]"
        past = f" past its dead zone of {actuator.dead_zone:g} and" if room > 0 else ""
        if not np.isnan(setup.operating_input[k]) and actuator.headroom(needed) < 0:
            raise InputError(f"the operating input {names[k]} = {needed:g} is outside {limits}")
        raise Refusal(
            "region",
            f"holding the setpoint takes {names[k]} = {needed:.4g}, which leaves no room to move "
            f"both ways{past} within {limits}. Choose a setpoint that needs an input between them.",
        )
    states = _complete(plants, np.concatenate([setup.setpoint, inputs]))[:n]
    for array in (states, inputs):
        array.setflags(write=False)
    return replace(setup, setpoint=states, operating_input=inputs)


def _complete(plants: PlantSet, given: Array) -> Array:
    """Fill the NaNs in (x, u) so that the drift is least, on average over the set.

    Averaging over the set's vertices, not just its centre, keeps an undetermined equilibrium
    close to the data.
    """
    free = np.isnan(given)
    point = plants.regressor(*np.split(np.where(free, 0.0, given), [plants.n]))
    if not free.any() or not point.any():
        return point[: len(given)]
    blocks, axes = [], np.eye(len(point))
    for index, row in enumerate(plants.rows):
        members = row.supports(np.vstack([axes, -axes]))[1]
        spread = (members - row.center) / np.sqrt(len(members))
        resting = row.center - axes[index]
        doubt = plants.assumptions.noise[index] + np.linalg.norm(spread @ point)
        blocks.append((np.vstack([resting, spread]), doubt))
    certain = min((doubt for _, doubt in blocks if doubt > 0), default=1.0)
    system = np.vstack([block / (doubt or certain) for block, doubt in blocks])
    columns = system[:, : len(given)][:, free]
    scale = np.linalg.norm(columns, axis=0)
    scale[scale == 0] = 1.0
    point[np.flatnonzero(free)] = np.linalg.lstsq(columns / scale, -system @ point)[0] / scale
    return point[: len(given)]


def typical_sizes(budget: Budget, A: Array, B: Array) -> Array:
    """Return a typical size for each state: its operating range, or else what the inputs reach."""
    size = budget.closed.n
    inputs = np.where(np.isfinite(budget.reach), budget.reach, 1.0)
    damped = A / max(1.0, float(np.abs(np.linalg.eigvals(A)).max()))
    response, reached = B * inputs, np.zeros(size)
    for _ in range(4 * size):
        reached += np.abs(response).sum(axis=1)
        response = damped @ response
    reached = np.where(reached > 0, reached, reached.max() or 1.0)
    ranged = budget.span > 0
    if ranged.any():
        reached *= np.exp(np.mean(np.log(budget.span[ranged] / reached[ranged])))
    return np.where(ranged, budget.span, reached)
