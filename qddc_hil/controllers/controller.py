"""A control law together with what is proven of it."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qddc_hil.arrays import Array, assign, checked
from qddc_hil.controllers.certificates.certificate import Certificate
from qddc_hil.controllers.certificates.one_step import OneStep
from qddc_hil.controllers.laws.layout import Layout
from qddc_hil.controllers.laws.state_feedback import Law, ladders
from qddc_hil.controllers.laws.tracking import Tracker, TrackingLaw, move_ladders
from qddc_hil.controllers.request import Request
from qddc_hil.controllers.setup import SizedSetup
from qddc_hil.controllers.words.shortcomings import shortcomings
from qddc_hil.data.channels.quantizer import LogQuantizer
from qddc_hil.data.plants.assumptions import Assumptions
from qddc_hil.digits import at_most
from qddc_hil.display import Brief, channel_facts, html_table
from qddc_hil.errors import InputError

# An estimated bound lies some three deviations of the noise out. This multiple of it, with the
# reading's own error, is no chance.
_GROSS = 3.0


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Controller(Brief):
    """The law u = u* + g_ρ(K(x − x*)), and its certificate.

    The sign is u = +Kx, where python-control has u = −Kx. With ``setup.delay`` the state x is the
    n readings followed by the m pending inputs, so K is m × (n + m). The fields of the
    certificate, such as ``rate``, can be read and given as if they were the controller's own.

    A controller from ``tune`` has integral action and memory instead: Δu = g_ρ(Kx), with x drawn
    from the history of its readings and inputs. Run it with ``start``.

    Get one from ``synthesize``, ``tune``, ``verify`` or ``load_controller``.

    Attributes
    ----------
    K : ndarray, shape (m, n) or (m, n + m)
        The gain, in input units per state unit.
    rho : ndarray, shape (m,)
        Each input's density.
    rate : float
        The proven λ per step in V(x⁺) ≤ λV(x) + γ.
    region, excursion, accuracy : ndarray, shape (n,)
        How far from the setpoint each state may start, go and end, in its own units.
    warnings : tuple of str
        Ways in which the certificate, though true, may be of no use.
    setup, assumptions, certificate
        The loop, what is assumed of the plant, and what is proven.
    request : Request or None
        What the design was asked for, if that is known.
    unaided : ndarray or None
        An estimate of how near the plants end with no feedback, where they do so about as fast.
    levels : tuple or None
        Each input's number of levels, from a file whose actuators would now be given fewer.
    shaping : float
        With integral action, the share of the way to its setpoint that the law's own goes per step.

    Examples
    --------
    >>> import qddc_hil as qddc
    >>> controller = qddc.synthesize(([[1.5]], [[1.0]]), rho=0.5)
    >>> controller.K.round(2).tolist(), controller([1.5]).tolist()
    ([[-1.5]], [-2.0])
    """

    K: Array
    rho: Array
    setup: SizedSetup
    assumptions: Assumptions
    certificate: Certificate
    request: Request | None = None
    unaided: Array | None = None
    levels: tuple[int | None, ...] | None = None
    shaping: float = 1.0

    def __init__(self, **given: Any) -> None:
        own = {each.name for each in fields(self)}
        claims = {name: given.pop(name) for name in given.keys() - own}
        if claims:
            certificate = given.get("certificate")
            given["certificate"] = (
                replace(certificate, **claims) if certificate else OneStep(**claims)
            )
        assign(self, **given)

    def __getattr__(self, name: str) -> Any:
        if name == "certificate" or name.startswith("_") or not hasattr(self.certificate, name):
            raise AttributeError(f"this controller has no attribute {name!r}")
        return getattr(self.certificate, name)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *vars(self.certificate)]

    def _facts(self) -> dict[str, object]:
        claims = {"warnings": len(self.warnings) or None, "rate": at_most(self.rate, 6)}
        return {**claims, **channel_facts(self.assumptions)}

    def _repr_html_(self) -> str:
        from qddc_hil.controllers.words import summary  # it imports this module

        warnings = [("WARNING", sentence) for sentence in self.warnings]
        states, gains = summary.state_table(self), summary.narrow_gain_table(self)
        facts = html_table((), warnings + summary.facts(self))
        return facts + html_table(states[0], states[1:]) + html_table(gains[0], gains[1:])

    @cached_property
    def layout(self) -> Layout:
        """What each entry of x is."""
        return layout_for(self.assumptions, self.setup)

    @property
    def tracks(self) -> bool:
        """Whether the law has integral action, and follows a setpoint that moves."""
        return self.assumptions.structure is not None

    @cached_property
    def law(self) -> Law:
        """The law of a controller with no memory."""
        if self.tracks:
            raise InputError(
                "this controller has memory, so it is started and then called once per sample: "
                "law = controller.start(y, u), and then u = law(y, setpoint)"
            )
        return Law(self.K, self.layout, self.setup, self.quantizers)

    @cached_property
    def tracking_law(self) -> TrackingLaw:
        """The law of a controller with integral action."""
        if self.assumptions.structure is None:
            raise InputError("this controller has no memory to start: call it as controller(x)")
        stride = self.assumptions.structure.stride
        return TrackingLaw(self.K, self.layout, self.setup, self.quantizers, stride, self.shaping)

    def start(self, y: ArrayLike, u: ArrayLike) -> Tracker:
        """Start a controller from ``tune`` on a plant at rest.

        Parameters
        ----------
        y, u : array_like, shape (outputs,) and (inputs,)
            The present readings, and the inputs that are acting, in their own units.

        Returns
        -------
        callable
            ``law(y, setpoint)`` returns the inputs. Call it once per sample, at the log's period.
        """
        return Tracker(self.tracking_law, y, u)

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """A sentence for each way in which the certificate, though true, may be of no use."""
        return shortcomings(self)

    @property
    def origin(self) -> Array:
        """The point that V is measured from: x*, followed by u* if there is a delay."""
        return self.law.origin

    @cached_property
    def quantizers(self) -> tuple[LogQuantizer, ...]:
        """Each input's levels: around u*, or with integral action those of its moves."""
        if self.tracks:
            return move_ladders(self.setup, self.rho)
        return ladders(self.setup, self.rho, self.levels)

    @property
    def accuracy(self) -> Array:
        """Each state ends within this distance of its setpoint."""
        return self.certificate.distances(self.layout, self.setup).accuracy

    @property
    def region(self) -> Array:
        """The bound holds from every start within these distances of the setpoint at once."""
        return self.certificate.distances(self.layout, self.setup).region

    @property
    def excursion(self) -> Array:
        """A state that starts in the region never goes farther than this from its setpoint."""
        return self.certificate.distances(self.layout, self.setup).excursion

    @cached_property
    def tolerated_excess(self) -> Array:
        """How far one step may pass each state's noise bound with no alarm; 0 if stated."""
        given = self.assumptions
        if not given.noise_estimated:
            return np.zeros(len(given.states))
        radius = np.array([sensor.radius for sensor in self.setup.sensors])
        return np.asarray((_GROSS - 1) * (given.noise + radius))

    def V(self, x: ArrayLike) -> Array:
        """Return V of one state, or of each row of ``x``.

        Parameters
        ----------
        x : array_like, shape (n,) or (rows, n)
            In the states' units. With a delay, the m pending inputs follow the n states.

        Returns
        -------
        ndarray, shape () or (rows,)

        Raises
        ------
        InputError
            If ``x`` has another width, or is not finite.

        Examples
        --------
        >>> import qddc_hil as qddc
        >>> controller = qddc.synthesize(([[1.5]], [[1.0]]), rho=0.5)
        >>> float(controller.V([0.0]))
        0.0
        """
        states = checked("x", x)
        if states.shape[-1:] != self.origin.shape:
            raise InputError(f"x must have {len(self.origin)} entries per state")
        return np.asarray(self.norm(states - self.origin))

    def __call__(self, x: ArrayLike) -> Array:
        """Return the input to apply, given the middle ``x`` of the readings.

        Parameters
        ----------
        x : array_like, shape (n,)
            In the states' units. With a delay, the m pending inputs follow the n states.

        Returns
        -------
        ndarray, shape (m,)
            In the inputs' units, as the actuators apply it.
        """
        return self.law(x)

    def quantize(self, z: Array) -> Array:
        """Return u* + g_ρ(z) as the actuators apply it.

        Parameters
        ----------
        z : ndarray, shape (m,)
            The distance from u*, in the inputs' units.

        Returns
        -------
        ndarray, shape (m,)
        """
        return self.law.quantize(z)


def layout_for(given: Assumptions, setup: SizedSetup) -> Layout:
    """Return the layout of a law's state for this plant and loop."""
    if given.structure is not None:
        return Layout.history(given.states, given.inputs, given.structure.orders)
    return Layout.measured(given.states, given.inputs, setup.delay)
