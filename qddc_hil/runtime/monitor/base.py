"""What the loop knows of a monitor. Every one checks the timing, and keeps the tick's verdict."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

from qddc_hil.arrays import Array
from qddc_hil.controllers.controller import Controller
from qddc_hil.controllers.guard.faults import Fault
from qddc_hil.drivers.rig import Sample
from qddc_hil.runtime.monitor.gauge import Reading, reading_of
from qddc_hil.runtime.monitor.tally import Tally
from qddc_hil.runtime.run_options import OVERRUN_WINDOW, RunOptions
from qddc_hil.runtime.steps import Phase, Verdict
from qddc_hil.synthesis.kernel.sets.plant_set import PlantSet

# A record names the rules that judged it, so that a replay uses the same. The first had no number.
RULES = 2


class Last(NamedTuple):
    """The previous step. ``command`` is what must act next; ``usable`` that it is clean data."""

    tick: int
    reading: Reading
    u: Array
    command: Array | None
    lawful: bool
    usable: bool


class Monitor(ABC):
    """Call ``see``, perhaps ``swap``, then ``judge``, and after acting ``answered``, each tick.

    A monitor has no clock and no randomness: the same samples give the same verdicts. ``inside``
    says that the certificate is proven to apply. ``exceeded`` says that this step broke it in a way
    that is allowed for: it is no violation, and the envelope starts again. V lies between ``V_min``
    and ``V_max``, and is promised to be at most ``ceiling``.

    On the host it also runs the law, as ``running``. The defaults suit a law with no memory, a
    fixed setpoint and no guard.
    """

    # The kind of event for a step that is ``exceeded``, and its message around the reason.
    EXCEEDED: ClassVar[tuple[str, str]] = (
        "excess",
        "this step passed the estimated noise bound, as some will ({}); the bound on V goes on "
        "from what was measured",
    )

    inside: bool
    V_min: float
    V_max: float
    # What the guard has found at this tick, and whether it is close to finding something.
    fault = Fault.NONE
    doubtful = False
    # The input that the law starts from, if it takes over one.
    start: Array | None = None

    def __init__(
        self,
        controller: Controller,
        plants: PlantSet | None,
        options: RunOptions,
        board: bool = False,
        first_release: bool = False,
    ) -> None:
        """``first_release`` judges as that release did, for its records."""
        self.options, self.board, self._first_release = options, board, first_release
        self.refuted = self.exceeded = self.violation = self._stepping = False
        self.verdict, self.reason, self._contradiction = Verdict.OK, "", ""
        self._last: Last | None = None
        self._count, self._obeyed, self._faults = 0, True, Tally()
        self.controller, self.setpoint = controller, controller.setup.setpoint
        self.running = controller.law.running(self.setpoint, controller.setup.operating_input)
        # The drives that act from this tick, once it is answered.
        self.driven = controller.core.setup.operating_input
        # What was used of a board's own word on its law at this tick, for the record.
        self.news: dict[str, Any] = {}
        self._begin(plants)

    @abstractmethod
    def _begin(self, plants: PlantSet | None) -> None:
        """Get ready for the first sample. ``plants`` are those that the controller's data allow."""

    @property
    def phase(self) -> Phase:
        """The phase of a step that the law answers."""
        return Phase.REFUTED if self.refuted else Phase.CONTROL if self.inside else Phase.APPROACH

    @property
    @abstractmethod
    def ceiling(self) -> float:
        """The envelope on V, or infinity where there is none."""

    @property
    def instructive(self) -> bool:
        """Whether learning should have this step, though it is not certified."""
        # Leaving out the steps that passed an estimated bound would bias the next estimate.
        return self.exceeded

    def contradict(self, reason: str) -> None:
        """Make the next sample an alarm: no one plant explains all the samples together."""
        self._contradiction = reason

    @property
    def due(self) -> bool:
        """Whether the next sample is a control step that takes a setpoint, through ``aim``."""
        return False

    @property
    def ripe(self) -> bool:
        """Whether a board should now be asked for its law's memory."""
        return False

    @property
    def suspect(self) -> int:
        """The steps for which the guard has suspected the part that it found broken."""
        return 0

    @property
    def asking(self) -> list[int]:
        """The outputs whose readings the guard is questioning."""
        return []

    @property
    def astray(self) -> str:
        """Why a run that ends at this step is not certified, where more can be said than that its
        state has left the region.
        """
        return ""

    def starting_input(self, sample: Sample) -> Array | None:
        """Return the input from which a law with memory starts at ``sample``."""
        return None

    def steered(self, wanted: Array) -> Array:
        """Return the setpoint to aim at: the ``wanted`` one, but for the guard's questions."""
        return wanted

    def aim(self, setpoint: Array) -> None:
        """Take ``setpoint`` from the next control step on."""
        self.setpoint = setpoint

    def see(self, sample: Sample) -> None:
        """Check the transition that ends in ``sample`` against the controller in force."""
        self._check(*self._timed(sample))

    @abstractmethod
    def _check(self, follows: bool, lawful: bool) -> None:
        """Have the law ``_sense`` the sample, measure V, and ``_find`` any broken claim.

        The arguments are what ``_timed`` says of the sample.
        """

    def _sense(self) -> None:
        self._stepping = self.running.sense(self._reading.middle, self._sample.applied)

    def command(self, probe: Iterator[Array] | None) -> Array:
        """Return the law's answer to the sample, with a signal from ``probe`` where it may."""
        return self.running.command() if self._stepping else self.running.u

    def prepared(self, controller: Controller) -> Any:
        """Return what ``admits`` takes for ``controller``. It is made once, off the hot path."""
        return controller

    def admits(self, new: Any) -> bool:
        """Say whether it is safe to swap to ``new``."""
        return False

    def swap(self, controller: Controller, plants: PlantSet | None) -> None:
        """Put ``controller``, which ``admits`` has let in, in force from this tick."""
        raise NotImplementedError

    def judge(self) -> None:
        """Settle this tick's ``verdict``, and whether it is a ``violation``."""
        sample = self._sample
        self._obeyed = not (self.board and (sample.fault or self._board_erred()))
        if not self._obeyed:
            self._find(Verdict.TIMING, sample.fault or "the board's output is not its law's")
        if why := self._failure():
            self._find(Verdict.REGION, why)
            self.exceeded = False
        self.violation = self.verdict > Verdict.TIMING and not self.exceeded
        if self.verdict == Verdict.TIMING:
            faults = self._faults.add(self._count)
            if faults > self.options.overruns:
                self.violation = True
                self.reason += f" ({faults} timing faults in {OVERRUN_WINDOW} steps)"

    def answered(self, u: Array, command: Array | None) -> bool:
        """Note that ``u`` acts from this tick, and the host's ``command``, None on a board.

        Return whether the step is certified.
        """
        if self._stepping and not self.board:
            self.running.act(u if command is None else command)
        self.driven, sample = self._drives_of(u), self._sample
        delayed = command is not None and self.controller.setup.delay
        lawful = self._obeyed and (delayed or self._same(command, u))
        usable = self.inside and self._reading.bounded and not sample.fault
        self._last = Last(
            sample.tick, self._reading, u, command if delayed else None, lawful, usable
        )
        return self.inside and lawful and not (self.verdict or self.refuted or self.doubtful)

    def _drives_of(self, u: Array) -> Array:
        """Return the drives behind the inputs ``u``, which act from this tick."""
        return u

    def _timed(self, sample: Sample) -> tuple[bool, bool]:
        """Begin a tick. Say whether it follows the last one cleanly, and whether the law's input
        acted in between.
        """
        self._sample, self._reading, last = sample, reading_of(sample), self._last
        self.verdict, self.reason, self.exceeded = Verdict.OK, "", False
        self._count += 1
        if last is None:
            # With a delay, the input that is pending at the start is just a part of the state.
            if sample.fault and not self.controller.setup.delay:
                self._find(Verdict.TIMING, sample.fault)
        elif sample.tick != last.tick + 1:
            self._find(Verdict.TIMING, _gap(last.tick, sample.tick))
        elif sample.fault:
            self._find(Verdict.TIMING, sample.fault)
        else:
            lawful = last.lawful and self._same(last.command, sample.applied)
            if not (lawful or self.board):
                self._find(Verdict.TIMING, "the input that acted is not the law's command")
            return True, lawful
        return False, False

    def _failure(self) -> str | None:
        """Return why the law is plainly not getting the plant to its setpoint, if it is not."""
        return None

    def _board_erred(self) -> bool:
        """Say whether the board's output may be other than its law allows."""
        return True

    def _find(self, verdict: Verdict, reason: str) -> None:
        if verdict > self.verdict:
            self.verdict, self.reason = verdict, reason

    def _same(self, wanted: Array | None, applied: Array | None) -> bool:
        """Whether an input is the one wanted, if any was. Two routes to it may round apart."""
        if wanted is None or applied is None:
            return wanted is None
        first, second = wanted.tolist(), applied.tolist()
        return bool(first == second) or all(
            math.isclose(a, b, rel_tol=1e-13, abs_tol=1e-9 * actuator.step)
            for a, b, actuator in zip(first, second, self.controller.setup.actuators, strict=True)
        )


def _gap(last: int, tick: int) -> str:
    lost = tick - last - 1
    if lost < 1:
        return f"tick {tick} followed tick {last}"
    return f"{lost} {'ticks were' if lost > 1 else 'tick was'} lost after tick {last}"
