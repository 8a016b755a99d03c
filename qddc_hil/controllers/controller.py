"""A control law together with what is proven of it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from qddc_hil.arrays import Array, assign, checked
from qddc_hil.controllers.certificates.certificate import Certificate, Distances, NormCertificate
from qddc_hil.controllers.certificates.family import FamilyTracking
from qddc_hil.controllers.certificates.norm import Norm
from qddc_hil.controllers.certificates.one_step import OneStep
from qddc_hil.controllers.certificates.tracking import Tracking
from qddc_hil.controllers.kinds import for_kind, only
from qddc_hil.controllers.laws.drives import Drives
from qddc_hil.controllers.laws.feed import Feed
from qddc_hil.controllers.laws.law import HAS_MEMORY, Law
from qddc_hil.controllers.laws.layout import Layout
from qddc_hil.controllers.laws.state_feedback import StateFeedback
from qddc_hil.controllers.laws.tracking import Follower, TrackingLaw, checked_measured
from qddc_hil.controllers.request import Request
from qddc_hil.controllers.setup import SizedSetup
from qddc_hil.controllers.shown.family import ShownFamily
from qddc_hil.controllers.shown.shown import Shown
from qddc_hil.controllers.shown.state_feedback import ShownOneStep, ShownStateFeedback
from qddc_hil.controllers.shown.tracking import ShownTracking
from qddc_hil.data.channels.quantizer import LogQuantizer
from qddc_hil.data.plants.assumptions import Assumptions
from qddc_hil.data.plants.process_model import ProcessFamily
from qddc_hil.digits import at_most
from qddc_hil.display import Brief, channel_facts, html_table
from qddc_hil.errors import InputError

# An estimated bound lies some three deviations of the noise out. This multiple of it, with the
# reading's own error, is no chance.
_GROSS = 3.0
_NO_DRIVES = Drives()


SHOWN: dict[type, type[Shown]] = {
    NormCertificate: ShownStateFeedback,
    OneStep: ShownOneStep,
    Tracking: ShownTracking,
    FamilyTracking: ShownFamily,
}

Value = TypeVar("Value")


class Claim(Generic[Value]):
    """A member of the certificate, which reads as the controller's own if its kind has it."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, controller: Controller | None, owner: type) -> Value:
        if controller is None:
            return cast(Value, self)
        try:
            value: Value = getattr(controller.certificate, self._name)
        except AttributeError:
            raise AttributeError(f"this controller has no attribute {self._name!r}") from None
        return value


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Controller(Brief):
    """The law u = u* + g_ρ(K(x − x*)), and its certificate.

    The sign is u = +Kx, where python-control has u = −Kx. With ``setup.delay`` the state x is the
    n readings followed by the m pending inputs, so K is m × (n + m). The fields of the
    certificate, such as ``rate``, can be read and given as if they were the controller's own.

    A controller from ``tune`` has integral action and memory instead: Δu = g_ρ(Kx), with x drawn
    from the history of its readings and inputs. Run it with ``start``.

    Get one from ``synthesize``, ``tune``, ``verify`` or ``load_controller``.

    Parameters
    ----------
    K : ndarray, shape (m, n) or (m, n + m)
        The gain, in input units per state unit.
    rho : ndarray, shape (m,)
        Each input's density.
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
    drives, feed
        With integral action: how the inputs follow from what the law moves, and its feed-forward.

    Attributes
    ----------
    rate : float
        The proven λ per step in V(x⁺) ≤ λV(x) + γ.
    region, excursion, accuracy : ndarray, shape (n,)
        How far from the setpoint each state may start, go and end, in its own units.
    warnings : tuple of str
        Ways in which the certificate, though true, may be of no use.
    feedback : control.StateSpace
        The law without its quantizers and limits, as C in u = −C·y, so with python-control's sign.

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
    drives: Drives = _NO_DRIVES
    feed: Feed | None = None

    # Every certificate has these.
    KIND = Claim[str]()
    rate = Claim[float]()
    rate_lower = Claim[float]()
    level = Claim[float]()
    arithmetic = Claim[Array]()
    sources = Claim[Mapping[str, float]]()
    mode = Claim[str]()
    method = Claim[str]()
    closes = Claim[bool]()
    decayed = Claim[Callable[[float], float]]()
    describe = Claim[Callable[[], list[tuple[str, str]]]]()
    distances = Claim[Callable[[Layout, SizedSetup], Distances]]()
    from_json = Claim[Callable[[Mapping[str, Any], Layout, int], Certificate]]()
    # A law on the measured state has these: see NormCertificate, OneStep and Response.
    v = Claim[Array]()
    T = Claim[Array]()
    norm = Claim[Norm]()
    rows = Claim[tuple[Array, Array]]()
    final_level = Claim[float]()
    largest = Claim[Callable[[float], Array]]()
    with_errors = Claim[Callable[[StateFeedback, Array, Array, Array, float], Certificate | None]]()
    gamma = Claim[float]()
    authority = Claim[Array]()
    settled = Claim[Array]()
    peak = Claim[Array]()
    overshoot = Claim[Array]()
    # A law with integral action has these: see Tracking and FamilyTracking. Response has a center.
    center = Claim[Array]()
    weights = Claim[Array]()
    blur = Claim[float]()
    bound_from = Claim[Callable[..., float]]()
    bound_of_move = Claim[Callable[[Array, float], float]]()
    resting_input = Claim[Callable[[Array, tuple[int, int]], Array]]()
    terms = Claim[Callable[[tuple[int, int]], tuple[Array, Array, Array]]]()
    setpoints = Claim[Callable[[SizedSetup], tuple[Array, Array]]]()
    family = Claim[ProcessFamily]()
    pace = Claim[Array]()
    parts = Claim[int]()
    scatter = Claim[Array]()
    recall = Claim[Array]()
    center_orders = Claim[tuple[int, int]]()
    reach = Claim[Array]()
    cautions = Claim[tuple[str, ...]]()

    def __init__(
        self,
        *,
        K: Array,
        rho: Array,
        setup: SizedSetup,
        assumptions: Assumptions,
        certificate: Certificate | None = None,
        request: Request | None = None,
        unaided: Array | None = None,
        levels: tuple[int | None, ...] | None = None,
        shaping: float = 1.0,
        drives: Drives = _NO_DRIVES,
        feed: Feed | None = None,
        **claims: Any,
    ) -> None:
        if certificate is None:
            certificate = OneStep(**claims)
        elif claims:
            certificate = replace(certificate, **claims)
        assign(self, K=K, rho=rho, setup=setup, assumptions=assumptions, certificate=certificate)
        assign(self, request=request, unaided=unaided, levels=levels, shaping=shaping)
        assign(self, drives=drives, feed=feed)

    def __dir__(self) -> list[str]:
        """Leave out the claims of other kinds, so that a prompt does not offer them."""
        claims = {name for name, each in vars(Controller).items() if isinstance(each, Claim)}
        return [name for name in super().__dir__() if name not in claims or hasattr(self, name)]

    def _facts(self) -> dict[str, object]:
        claims = {"warnings": len(self.warnings) or None, "rate": at_most(self.rate, 6)}
        return {**claims, **channel_facts(self.assumptions)}

    def _repr_html_(self) -> str:
        warnings = [("WARNING", sentence) for sentence in self.warnings]
        states, gains = self.shown.state_table(), self.shown.gain_table()
        facts = html_table((), warnings + self.shown.facts())
        return facts + html_table(states[0], states[1:]) + html_table(gains[0], gains[1:])

    @cached_property
    def law(self) -> Law:
        """What the controller does. Its certificate says which kind of law that is."""
        loop, more = (self.core.setup, self.core.assumptions), (self.drives, self.feed)
        return self.certificate.LAW(self.K, self.rho, *loop, self.levels, self.shaping, *more)

    @cached_property
    def core(self) -> Controller:
        """The feedback loop that the certificate is about: on the drives, with no feed-forward."""
        if not (self.drives or self.feed):
            return self
        given = replace(self.assumptions, inputs=self.drives.names(self.assumptions.inputs))
        setup = self.drives.loop(self.setup)
        return replace(self, setup=setup, assumptions=given, drives=_NO_DRIVES, feed=None)

    @cached_property
    def shown(self) -> Shown:
        """Its certificate in words, and how a run of it is shown."""
        kind = for_kind(SHOWN, self.certificate, "be shown")
        return kind(self.law, self.certificate, self.unaided)

    @property
    def layout(self) -> Layout:
        """What each entry of x is."""
        return self.law.layout

    @property
    def tracks(self) -> bool:
        """Whether the law has integral action, and follows a setpoint that moves."""
        return self.law.TRACKS

    @cached_property
    def state_law(self) -> StateFeedback:
        """The law of a controller with no memory."""
        return only(StateFeedback, self.law, HAS_MEMORY)

    @cached_property
    def tracking_law(self) -> TrackingLaw:
        """The law of a controller with integral action."""
        usage = "this controller has no memory to start: call it as controller(x)"
        return only(TrackingLaw, self.law, usage)

    def start(self, y: ArrayLike, u: ArrayLike, measured: ArrayLike | None = None) -> Follower:
        """Start a controller from ``tune`` on a plant at rest.

        Parameters
        ----------
        y, u : array_like, shape (outputs,) and (inputs,)
            The present readings, and the inputs that are acting, in their own units.
        measured : array_like, shape (disturbances,), optional
            The present values of the disturbances that it was tuned with.

        Returns
        -------
        callable
            ``law(y, setpoint)``, with ``measured=`` if it was given here, returns the inputs. Call
            it once per sample, at the log's period.
        """
        return self.tracking_law.running(y, u, checked_measured(self.tracking_law, measured))

    @cached_property
    def feedback(self) -> Any:
        """The linear part, as the python-control system C of u = −C·y at the control step."""
        return self.law.feedback()

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """A sentence for each way in which the certificate, though true, may be of no use."""
        return tuple(self.shown.warnings())

    @property
    def origin(self) -> Array:
        """The point that V is measured from: x*, followed by u* if there is a delay."""
        return self.state_law.origin

    @property
    def quantizers(self) -> tuple[LogQuantizer, ...]:
        """Each input's levels: around u*, or with integral action those of its moves."""
        return self.law.quantizers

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
        return self.state_law.quantize(z)
