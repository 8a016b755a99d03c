"""Run a controller on a rig, or a whole scenario."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from qddc_hil.arrays import Array, checked
from qddc_hil.controllers.controller import Controller
from qddc_hil.controllers.laws.drives import Drives
from qddc_hil.data.logs.log import Log
from qddc_hil.data.logs.transitions import Transitions
from qddc_hil.data.tables.text import PathLike
from qddc_hil.drivers.rig import BoardRig, Rig, RigInfo
from qddc_hil.errors import DeviceError, InputError
from qddc_hil.options import option, worded_for
from qddc_hil.runtime.board_fit import fitted_to
from qddc_hil.runtime.board_loop import BoardLoop
from qddc_hil.runtime.collect import Excitation, Exciter, LogBuilder
from qddc_hil.runtime.deployment import Proven, check_match
from qddc_hil.runtime.earlier import earlier_logs
from qddc_hil.runtime.experiment.experiment import Bounds, Experiment
from qddc_hil.runtime.identify import identify
from qddc_hil.runtime.kinds import kind_of
from qddc_hil.runtime.loop import HostLoop
from qddc_hil.runtime.monitor.base import RULES
from qddc_hil.runtime.recipes import Data
from qddc_hil.runtime.records.recorder import Recorder, check_output
from qddc_hil.runtime.recovery import ATTEMPTS, recover
from qddc_hil.runtime.run_options import LearningOptions, RunOptions
from qddc_hil.runtime.scenario.opening import load_scenario, open_rig
from qddc_hil.runtime.scenario.scenario import Scenario
from qddc_hil.runtime.session import Ended, Plan, RunResult, Session, as_driven, on_board
from qddc_hil.runtime.setpoints import Source, checked_setpoint
from qddc_hil.runtime.steps import Observer, Phase


def run_loop(
    rig: Rig,
    controller: Controller,
    steps: int,
    *,
    setpoint: ArrayLike | Source | None = None,
    data: Transitions | Log | Sequence[Log] | None = None,
    response: Literal["safe", "log", "recover"] = "safe",
    approach: int = RunOptions().approach,
    overruns: int = RunOptions().overruns,
    guard: bool = True,
    learning: LearningOptions | None = None,
    excitation: Excitation | None = None,
    seed: int = 0,
    output: PathLike | None = None,
    observer: Observer | None = None,
) -> RunResult:
    """Run ``controller`` on an open rig for ``steps`` ticks under the monitor, and record it.

    However the run ends, the rig is left safe and the record whole.

    Parameters
    ----------
    rig : Rig
        An open rig.
    controller : Controller
        One that is certified for this rig.
    steps : int
        Ticks to run.
    setpoint : array_like or callable, optional
        For a controller from ``tune``: its setpoint, or ``setpoint(seconds)``, which is asked at
        each control step and may answer None to keep the last. By default the middle of its range.
    data : Transitions, Log or list of Log, optional
        The controller's data. With them the monitor also alarms at a sample that no plant explains,
        and ``learning`` is possible.
    response : {"safe", "log", "recover"}
        After a violation go safe and stop, log it, or recover. A controller from ``tune`` then
        holds the plant while it is tuned again, and any other runs ``excitation``.
    approach : int
        The most ticks to reach the region.
    overruns : int
        The most timing faults among 100 steps.
    guard : bool
        For a controller from ``tune``: whether a failed sensor or actuator, or a changed plant, is
        a violation.
    learning : LearningOptions, optional
        Turns on re-synthesis during the run.
    excitation : Excitation, optional
        The collection that a recovery runs. For a controller from ``tune``, only its limits count.
    seed : int
        Seeds the probing and the excitation.
    output : path-like, optional
        The record's folder, which must be new or empty. By default a new one under ``runs/``.
    observer : Observer, optional
        Sees each step and event.

    Returns
    -------
    RunResult
        With ``certified``, the counts, the last ``controller`` and the ``record``. A violation is
        reported here, and not raised.

    Raises
    ------
    InputError
        If the controller is not certified for this rig, or ``output`` is not empty.

    Examples
    --------
    >>> import qddc_hil as qddc
    >>> A, B = [[1.1]], [[1.0]]
    >>> info = qddc.RigInfo(dt=0.1, sensors=(qddc.RoundedSensor(),), actuators=(qddc.Actuator(),))
    >>> with qddc.SimulatedRig(qddc.LinearPlant(A, B, start=1.0), info) as rig:
    ...     result = qddc.run_loop(rig, qddc.synthesize((A, B), rho=0.8), steps=20)
    >>> result.certified, result.violations
    (True, 0)
    """
    steps = int(steps) if isinstance(steps, Integral) else steps
    options = RunOptions(
        steps=steps, response=response, approach=approach, overruns=overruns, guard=guard
    )
    proven = _proven(controller, data)
    plan = Plan(
        proven=proven,
        recipe=kind_of(controller).recipe.like(proven.controller),
        run=options,
        learning=learning,
        excitation=excitation,
        seed=_checked_seed(seed),
        setpoint=_source(setpoint, proven.controller.tracks, proven),
    )
    _check(plan, rig.info, on_board(rig))
    return _run(rig, plan, output, observer)


def run_scenario(
    scenario: Scenario | PathLike,
    *,
    controller: Controller | None = None,
    data: Transitions | Log | Sequence[Log] | None = None,
    setpoint: ArrayLike | Source | None = None,
    fresh: bool = False,
    seed: int | None = None,
    output: PathLike | None = None,
    observer: Observer | None = None,
) -> RunResult:
    """Open the scenario's rig, collect data, synthesize a controller and run it.

    Parameters
    ----------
    scenario : Scenario or path-like
        A scenario, or its file.
    controller : Controller, optional
        Runs at once, with no collection or synthesis.
    data, setpoint : optional
        As in ``run_loop``. This setpoint replaces the scenario's schedule.
    fresh : bool
        An experiment leaves out the data of earlier attempts on this rig, which it otherwise finds
        under ``runs/``.
    seed : int, optional
        Replaces the scenario's.
    output : path-like, optional
        The record's folder, which must be new or empty. By default a new one under ``runs/``.
    observer : Observer, optional
        Sees each step and event.

    Returns
    -------
    RunResult
        With ``certified``, the counts, the last ``controller`` and the ``record``. A violation is
        reported here, and not raised.

    Raises
    ------
    Refusal
        If the collected data give no certificate.
    InputError
        If the scenario is unusable, or the controller does not fit it.
    DeviceError
        If the device cannot be opened.

    Examples
    --------
    >>> import qddc_hil as qddc
    >>> qddc.run_scenario("scenarios/servo.toml").certified
    True
    """
    if not isinstance(scenario, Scenario):
        scenario = load_scenario(scenario)
    if seed is not None:
        scenario = scenario.model_copy(update={"seed": _checked_seed(seed)})
    if controller is None and data is not None:
        raise InputError("data go with a controller; without one, the run collects its own")
    proven = None if controller is None else _proven(controller, data)
    recipe, schedule = scenario.recipe(), scenario.schedule()
    if controller is not None and not isinstance(recipe, own := kind_of(controller).recipe):
        raise InputError(
            f"this controller is for a scenario whose sensors are each an {own.SENSORS}"
        )
    info, excitation = scenario.rig_info(), scenario.collection()
    experiments = proven is None and isinstance(excitation, Bounds) and not fresh
    plan = Plan(
        proven=proven,
        recipe=recipe,
        run=scenario.run_options(),
        learning=scenario.learning,
        excitation=excitation,
        seed=scenario.seed,
        name=scenario.name,
        units=scenario.units(),
        setpoint=_source(setpoint, schedule is not None, proven) or schedule,
        holds=scenario.holds(after_experiment=proven is None) if setpoint is None else (),
        foreseen=_foreseen(scenario) if setpoint is None else None,
        until_settled=scenario.until_settled(),
        earlier=earlier_logs(scenario.rig_key(), info) if experiments else (),
        rig_key=scenario.rig_key(),
    )
    # Whatever can be refused is refused before a device is touched.
    _check(plan, info, board=scenario.rig.kind != "sim" and not info.delay)
    check_output(output)
    with worded_for(scenario=True, tuning=bool(scenario.output)), contextlib.ExitStack() as stack:
        rig = stack.enter_context(open_rig(scenario))
        if scenario.remote is not None and plan.setpoint is not None:
            remote = scenario.remote.listener(scenario.rig, rig, plan.setpoint)
            plan = replace(plan, setpoint=stack.enter_context(remote))
        return _run(rig, plan, output, observer)


def _proven(controller: Controller, data: Data | None) -> Proven:
    if not isinstance(controller, Controller):
        raise InputError("only a Controller can run: get one from synthesize or load_controller")
    recipe = kind_of(controller).recipe
    return Proven(controller) if data is None else recipe.proven_on(controller, data)


def _foreseen(scenario: Scenario) -> Array | None:
    """Return each output's (low, high) of the setpoints that a scenario will ask for."""
    if not scenario.output:
        return None
    covered = [each.covered for each in scenario.output]
    return np.array([(middle - span, middle + span) for middle, span in covered])


def _source(
    setpoint: ArrayLike | Source | None, tracks: bool, proven: Proven | None
) -> Source | None:
    if setpoint is not None and not tracks:
        raise InputError(
            "only a controller with integral action takes a setpoint as it runs: get one from tune"
        )
    if setpoint is None or callable(setpoint):
        return setpoint
    value = checked("setpoint", setpoint)
    if proven is not None:
        checked_setpoint(value, proven.controller)
    return lambda seconds: value


def _checked_seed(seed: int) -> int:
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"seed must be a whole number, not negative; got {seed!r}")
    return int(seed)


def _check(plan: Plan, info: RigInfo, board: bool) -> None:
    if plan.proven is not None:
        check_match(plan.proven.controller, info, board)
        if plan.learning is not None and plan.proven.data is None:
            raise InputError(
                f"learning adds to the controller's data, so give those too ({option('data')})"
            )
    if plan.learning is not None:
        plan.recipe.check_learning()
    if not isinstance(plan.learning, LearningOptions | None):
        raise InputError(f"learning must be LearningOptions or None; got {plan.learning!r}")
    if plan.run.response == "recover":
        plan.recipe.prepare_recovery(can_excite=plan.excitation is not None)


def _run(rig: Rig, plan: Plan, output: PathLike | None, observer: Observer | None) -> RunResult:
    board, excitation, left_out = on_board(rig), plan.excitation, ""
    exciter: Exciter | Experiment | None = None
    drives = Drives()
    if isinstance(excitation, Bounds):
        drives = Drives.plain(len(rig.info.states), rig.info.inputs, rig.info.actuators)
        exciter = Experiment(as_driven(rig.info, drives), excitation, plan.seed)
    elif excitation is not None:
        exciter = Exciter(rig.info, excitation, plan.seed)
    settings = {
        "seed": plan.seed,
        "loop": "board" if board else "host",
        "run": plan.run.model_dump(),
        "learning": None if plan.learning is None else plan.learning.model_dump(),
        "units": plan.units,
        "monitor": RULES,
        "rig_key": plan.rig_key,
    }
    try:
        if board and isinstance(rig, BoardRig):  # before the plant is moved
            plan, left_out = fitted_to(rig, plan)
        recorder = Recorder(rig.info, output, plan.name, settings, observer)
    except BaseException:
        with contextlib.suppress(DeviceError):
            rig.safe()
        raise
    session = Session(rig, recorder, plan, exciter, drives)
    with contextlib.closing(recorder), _ending(session):
        recorder.observer.start(rig.info, plan.ticks)
        if left_out:
            recorder.event("note", left_out)
        if (proven := plan.proven) is None:
            if count := sum(map(len, plan.earlier)):
                recorder.event("note", f"using {count:,} samples from earlier attempts as well")
            proven = identify(session, LogBuilder(rig.info), Phase.COLLECT, plan.recipe)
        elif rig.info.delay and (first_input := proven.controller.law.first_input) is not None:
            rig.preload(first_input)
        _control(session, proven)
    assert session.controller is not None
    return RunResult(
        **session.summary(),
        controller=session.controller,
        path=recorder.path,
        tuning=session.tuning,
    )


def _control(session: Session, proven: Proven) -> None:
    """Run one controller after another, with a recovery between them, until the run ends."""
    kind = BoardLoop if on_board(session.rig) else HostLoop
    until_settled = session.plan.until_settled
    late_alarms = 0
    while True:
        loop = kind(session, proven)
        loop.run()
        # A run of no given length must end, even if its plant never stays as it was tuned for.
        if until_settled is not None and session.steering.seconds >= until_settled:
            late_alarms += 1
            if late_alarms > ATTEMPTS:
                return
        proven = recover(session, loop.past)


@contextlib.contextmanager
def _ending(session: Session) -> Iterator[None]:
    """However the block ends, make the rig safe first, and then finish the record."""
    try:
        with contextlib.suppress(Ended):
            yield
        session.rig.safe()
    except BaseException as error:
        # A device that cannot be told goes safe by itself, and the first failure is the cause.
        with contextlib.suppress(DeviceError):
            session.rig.safe()
        session.doubt = "interrupted" if isinstance(error, KeyboardInterrupt) else str(error)
        session.doubt = session.doubt or repr(error)
        error.add_note(f"The run so far is recorded in {session.recorder.path}")
        vars(error)["record_path"] = session.recorder.path
        raise
    finally:
        with contextlib.suppress(DeviceError):
            session.note_health()
        session.note_late_ticks()
        summary = session.summary()
        session.recorder.event("end", summary["reason"] or "ended certified", **summary)
