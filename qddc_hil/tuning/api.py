"""From a log and the limits of its inputs to a controller with integral action."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

from numpy.typing import ArrayLike

from qddc_hil.arrays import rising_pairs
from qddc_hil.controllers.pid.target import Target
from qddc_hil.controllers.pid.targets import TARGETS, PidRequest
from qddc_hil.controllers.request import Request
from qddc_hil.controllers.setup import Setup
from qddc_hil.data.channels.actuator import Actuator
from qddc_hil.data.logs.series import common_period
from qddc_hil.data.plants.assumptions import Premises
from qddc_hil.data.reading.readers import LogFiles, read_logs
from qddc_hil.data.reading.sources import Source
from qddc_hil.errors import InputError
from qddc_hil.options import worded_for
from qddc_hil.synthesis.history.evidence import Evidence
from qddc_hil.synthesis.stop import Stop, stopping
from qddc_hil.tuning.logged_setup import as_logged
from qddc_hil.tuning.result import Tuning, tuned


def tune(
    log: Source | Sequence[Source],
    *,
    limits: ArrayLike | None = None,
    outputs: Sequence[str | int] | str | None = None,
    inputs: Sequence[str | int] | str | None = None,
    disturbances: Sequence[str | int] | str | None = None,
    setpoint: ArrayLike | None = None,
    range: ArrayLike | None = None,
    bits: int | None = None,
    rho: ArrayLike = 0.8,
    speed: Literal["gentle", "normal", "fast"] = "normal",
    stride: int | None = None,
    orders: tuple[int, int] | None = None,
    noise: ArrayLike | Literal["auto"] = "auto",
    setup: Setup | None = None,
    time_limit: float | None = None,
    progress: Callable[[str], None] | None = None,
    target: str | None = None,
    pid: ArrayLike | None = None,
    pid_period: float | None = None,
    duty: bool | None = None,
    undo: bool = True,
    ramps: bool = True,
    **reading: Any,
) -> Tuning:
    """Design a controller with integral action from a time log, and prove what it will do.

    Parameters
    ----------
    log : path-like, Log, or a list of them
        Logs of one rig. The range and the reach are for the load of the first.
    limits : array_like, shape (2,) or (inputs, 2)
        Each input's (low, high). They are needed, here or in ``setup``, unless the file is
        Klipper's or SysId's. Those also name their columns, and Klipper's give the setpoint.
    outputs, inputs : sequence of str or int, optional
        The columns of a file, by name or by number from 1. There is one input for each output,
        or two for a single one, as in heating and cooling. Those are never on together.
    disturbances : sequence of str or int, optional
        Further columns, or inputs of a ``Log``, that act on the plant and that you only measure.
    setpoint, range : array_like, shape (outputs,), optional
        The setpoint may be moved anywhere within ``range`` of ``setpoint``. By default that is
        near the middle of the log, where the inputs have room, and the range is whatever is proven.
    bits : int, optional
        Those of each input's DAC or PWM.
    rho : float or array_like, shape (inputs,)
        The density of the levels by which an input moves.
    speed : {"gentle", "normal", "fast"}
        The margins: a peak sensitivity of 1.3, 1.6 or 2 on the best fit.
    stride, orders, noise : optional
        The samples in a control step, the numbers of past outputs and inputs that the law keeps,
        and the bound on the disturbance in one control step. Each is chosen unless it is given.
        With both ``orders`` and ``noise``, those are the plant's orders too and the result is a
        proof. Otherwise it is a statistical claim.
    setup : Setup, optional
        The whole loop. The arguments above replace what they name in it.
    time_limit : float, optional
        Seconds after which the best design so far is proven.
    progress : callable, optional
        Called with a few words on what is being tried.
    target : str, optional
        The firmware whose own law and units the result's ``pid`` is for: "klipper", "marlin",
        "esphome", "arduino", "simple-pid", "wpilib" or "isa".
    pid : array_like, shape (3,), optional
        Your present gains, as the target takes them. The result's ``given`` judges them.
    pid_period : float, optional
        How often the PID runs, in seconds, if not as the target or the log says.
    duty : bool, optional
        Whether the input is a heater's duty cycle, so that a log of only on and off shows all the
        levels between. That is the default for Klipper and Marlin.
    undo, ramps : bool
        Whether the law undoes a dead band, friction, a curve or unequal sides that the log shows,
        and whether it feeds a ramp of its setpoint forward.
    **reading
        Other keywords of ``read_data``. The resolution is found from the readings by default.

    Returns
    -------
    Tuning
        With the ``controller``, the ``expected`` error, the ``margins``, the ``reach`` and the
        best-fit ``plant``, and with one output a ``pid``. ``write_report`` makes a page of it.

    Raises
    ------
    Refusal
        If there is no certificate. Its ``tuning`` can be given to ``write_report`` too.
    InputError
        If the log or an argument is unusable.

    Examples
    --------
    >>> import qddc_hil as qddc
    >>> import numpy as np
    >>> u, y = np.repeat(np.random.default_rng(0).uniform(0, 100, 20), 6), [40.0]
    >>> for power in u[:-1]:
    ...     y.append(0.9 * y[-1] + 0.05 * power + 2)
    >>> log = qddc.Log.from_readings(np.round(y, 1), u, resolution=0.1, dt=1)
    >>> controller = qddc.tune(log, limits=(0, 100), setpoint=45, range=5).controller
    >>> law = controller.start(45.0, 50.0)
    >>> bool(controller.accuracy[0] < 1), bool(law(45.0, 48.0)[0] > 50)
    (True, True)
    """
    premises, stop = Premises(noise, stride=stride, orders=orders), stopping(1e-4, time_limit)
    request = Request("response", speed=speed, undo=undo, ramps=ramps)
    pids = PidRequest.of(target, pid, pid_period)
    columns = {"states": outputs, "inputs": inputs, "disturbances": disturbances}
    reading |= {key: names for key, it in columns.items() if (names := _names(it))} | {"duty": duty}
    files = logs_in(log, reading)
    loop = _loop(as_logged(setup or Setup(), files), files.logs[0].driven, limits, bits)
    named = {"setpoint": setpoint, "operating_range": range}
    loop = replace(loop, **{key: value for key, value in named.items() if value is not None})  # type: ignore[arg-type]
    return tuned_files(files, premises, rho, loop, request, stop, progress, pids)


def logs_in(sources: Source | Sequence[Source], reading: Mapping[str, Any]) -> LogFiles:
    """Read logs for a model over history, whose stride is its own and no option of reading."""
    with worded_for(tuning=True):
        files = read_logs(sources, reading, guess_resolution=True)
    return replace(files, reading={key: it for key, it in files.reading.items() if key != "stride"})


@worded_for(tuning=True)
def tuned_files(
    files: LogFiles,
    premises: Premises,
    rho: ArrayLike,
    setup: Setup,
    request: Request,
    stop: Stop,
    progress: Callable[[str], None] | None,
    pids: PidRequest,
) -> Tuning:
    """Return the tuning for logs that have been read."""
    setup = as_logged(setup, files)
    pids.check(len(files.logs[0].states), common_period(files.logs))
    if any(kind.PWM for kind in (pids.kind, TARGETS.get(files.firmware or "", Target))):
        files = replace(files, reading={"duty": True, **files.reading})
    evidence = Evidence.of(files.logs, premises, setup.delay, files.reading)
    return replace(tuned(evidence, rho, setup, request, stop, progress, files), pid_request=pids)


def _names(columns: Sequence[str | int] | str | int | None) -> list[str | int] | None:
    if isinstance(columns, str | int):
        return list(columns.split(",")) if isinstance(columns, str) else [columns]
    if not isinstance(columns, Iterable | None):
        raise InputError(f"columns are named by their names or numbers, not by {columns!r}")
    return None if columns is None else list(columns)


def _loop(setup: Setup, count: int, limits: ArrayLike | None, bits: int | None) -> Setup:
    """Return ``setup`` with these limits and bits on its ``count`` actuators."""
    if limits is None and not setup.actuators:
        raise InputError("give each input's limits, such as limits=(0, 100)")
    given = list(setup.actuators) or [Actuator()]
    actuators = given * count if len(given) == 1 else given
    if limits is not None:
        pairs = zip(actuators, rising_pairs("limits", limits, len(actuators)).tolist(), strict=True)
        actuators = [replace(each, low=low, high=high) for each, (low, high) in pairs]
    if bits is not None:
        actuators = [replace(each, bits=bits) for each in actuators]
    return replace(setup, actuators=actuators)
