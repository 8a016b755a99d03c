"""``qddc tune``: a log or a rig to a controller that follows a setpoint."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import qddc_hil as qddc
from qddc_hil.cli.data_options import DataOptions, numbers, typed, valued, with_data_options
from qddc_hil.cli.loop_options import LoopOptions
from qddc_hil.cli.output import JsonFlag, Outcome, note
from qddc_hil.cli.pages import record_of
from qddc_hil.cli.run import interrupted, summed_up, watched
from qddc_hil.cli.signals import signals_as_ctrl_c
from qddc_hil.cli.solving import ControllerOutput, TimeLimitOption, check_destination, show_doing
from qddc_hil.cli.tuned import NO_TUNING, tuning_outcome
from qddc_hil.errors import InputError, Refusal
from qddc_hil.options import worded_for

if TYPE_CHECKING:
    from qddc_hil.controllers.pid.targets import PidRequest
    from qddc_hil.runtime.scenario.scenario import Scenario

# A scenario in place of the logs leaves only these flags of the design open.
_BESIDE_A_RIG = frozenset(
    (
        "--stride",
        "--orders",
        "--noise",
        "--rho",
        "--undo",
        "--ramps",
        "--for",
        "--pid",
        "--pid-period",
    )
)
_Text = str | None
_CHANGED = {
    **dict.fromkeys(("model", "offset", "prior", "jitter", "operating_input")),
    "paths": Annotated[
        list[Path] | None,
        typer.Argument(metavar="LOG|SCENARIO", help="Time logs or run folders, or one .toml file."),
    ],
    "states": Annotated[
        _Text, valued("--outputs", "A,B", "The outputs, by name or number from 1.")
    ],
    "inputs": Annotated[
        _Text, valued("--inputs", "C,D", "One input for each output, or two opposed ones for one.")
    ],
    "limits": Annotated[_Text, valued("--limits", "LOW:HIGH", "Each input's limits.")],
    "setpoint": Annotated[
        _Text, valued("--setpoint", "R", "The setpoint [near the log's middle].")
    ],
    "operating_range": Annotated[
        _Text, valued("--range", "X", "The setpoint may move this far [as far as can be covered].")
    ],
    "state_limits": Annotated[
        _Text, valued("--state-limits", "LOW:HIGH", "Keep the outputs within these.")
    ],
    "noise": Annotated[
        _Text,
        valued("--noise", "W", "The bound on the disturbance in one control step [estimated]."),
    ],
    "stride": Annotated[
        int | None, valued("--stride", "K", "One control step is K samples [chosen].")
    ],
    "delay": Annotated[
        bool | None,
        typer.Option("--delay/--no-delay", help="The logged commands acted one sample late."),
    ],
    "loop_delay": Annotated[
        bool | None,
        typer.Option(
            "--loop-delay/--no-loop-delay",
            help="The controller's commands act one sample late [as in the data].",
        ),
    ],
}


def _tune(
    data: DataOptions,
    loop: LoopOptions,
    output: ControllerOutput = None,
    speed: Annotated[
        _Text,
        valued(
            "--speed",
            "gentle|normal|fast",
            "The margins: a peak sensitivity of 1.3, 1.6 or 2 [normal].",
        ),
    ] = None,
    orders: Annotated[
        _Text,
        valued(
            "--orders",
            "NA,NB",
            "Past outputs and inputs that the law keeps [8,1]; with --noise, the plant's too.",
        ),
    ] = None,
    rho: Annotated[_Text, valued("--rho", "R", "The quantizer's density, in (0, 1] [0.8].")] = None,
    undo: Annotated[
        bool | None,
        typer.Option(
            "--undo/--no-undo", help="Undo a dead band, friction, a curve or unequal sides [undo]."
        ),
    ] = None,
    ramps: Annotated[
        bool | None,
        typer.Option("--ramps/--no-ramps", help="Feed a ramp of the setpoint forward [ramps]."),
    ] = None,
    fresh: Annotated[
        bool, typer.Option("--fresh", help="Leave out a rig's earlier experiments.")
    ] = False,
    firmware: Annotated[
        _Text,
        valued(
            "--for",
            "TARGET",
            "Print the PID to paste into klipper, marlin, esphome, arduino, simple-pid, wpilib or "
            "isa.",
        ),
    ] = None,
    pid: Annotated[
        _Text, valued("--pid", "KP,KI,KD", "Judge your present gains, in the target's units.")
    ] = None,
    pid_period: Annotated[
        float | None,
        valued("--pid-period", "SECONDS", "How often the PID runs [as the target or the log]."),
    ] = None,
    time_limit: TimeLimitOption = None,
    json: JsonFlag = False,
) -> Outcome:
    """From a log or a rig to a controller that follows a setpoint.

    Given a scenario, it runs its own experiment on the rig, and then the controller. It writes the
    controller, and a page that shows the fit, the closed loop and its margins. With one output it
    gives PID gains too.
    """
    from qddc_hil.controllers.pid.targets import PidRequest

    pids = PidRequest.of(firmware, None if pid is None else numbers("--pid", pid), pid_period)
    paths = data.paths or []
    asked = typed(speed=speed, stride=data.stride, time_limit=time_limit, undo=undo, ramps=ramps)
    if orders is not None:
        asked["orders"] = _whole("--orders", orders)
    asked |= typed(rho=None if rho is None else numbers("--rho", rho), noise=data.noise_bound())
    if not paths:
        raise InputError("give a log, with --outputs, --inputs and --limits, or a scenario")
    target = output or Path(f"{paths[0].resolve().stem}.controller.json")
    check_destination(target, [*paths, loop.scenario])
    if paths[0].suffix.lower() != ".toml":
        if fresh:
            raise InputError("--fresh goes with a scenario")
        return _from_logs(data, loop, asked, pids, target)
    if len(paths) > 1 or typed(**vars(data), **vars(loop)).keys() - {"paths", "stride", "noise"}:
        raise InputError(
            "a scenario describes its rig and its setpoint itself, so change them there. To tune "
            "from logs for its rig, give it as --scenario"
        )
    with worded_for(flags=_BESIDE_A_RIG, scenario=True):
        return _on_rig(qddc.load_scenario(paths[0]), asked, pids, fresh, target)


tune = with_data_options(_tune, _CHANGED)


def _from_logs(
    data: DataOptions, loop: LoopOptions, asked: dict[str, Any], pids: PidRequest, target: Path
) -> Outcome:
    from qddc_hil.controllers.request import OF_A_TUNING, Request
    from qddc_hil.data.plants.assumptions import Premises
    from qddc_hil.synthesis.stop import stopping
    from qddc_hil.tuning.api import tuned_files

    scenario = loop.load_scenario()
    if scenario is not None:
        asked = scenario.tune.model_dump(exclude_none=True) | asked
    files = data.logs()
    if scenario is None and loop.limits is None:
        if files.limits is None:
            raise InputError("give each input's limits, such as --limits 0:100")
        loop = replace(loop, limits=",".join(f"{low}:{high}" for low, high in files.limits))
    setup = loop.tracking_setup(files.logs[0].driven, scenario) or qddc.Setup()
    if scenario is not None:
        from qddc_hil.runtime.scenario.data_fit import fitted_logs, with_sensor_lags

        files = replace(files, logs=fitted_logs(files.logs, scenario))
        files = with_sensor_lags(files, scenario)
    premises = Premises(
        asked.get("noise", "auto"), stride=asked.get("stride"), orders=asked.get("orders")
    )
    usual = Request("response", undo=True, ramps=True)
    request = replace(usual, **{key: asked[key] for key in asked.keys() & OF_A_TUNING})
    stop = stopping(1e-4, asked.get("time_limit"))
    try:
        with show_doing() as progress:
            tuning = tuned_files(
                files, premises, asked.get("rho", 0.8), setup, request, stop, progress, pids
            )
    except Refusal as refusal:
        return tuning_outcome(getattr(refusal, "tuning", None), target, _units(scenario), refusal)
    return tuning_outcome(tuning, target, _units(scenario))


def _on_rig(
    scenario: Scenario, asked: dict[str, Any], pids: PidRequest, fresh: bool, target: Path
) -> Outcome:
    if not scenario.output:
        raise InputError(
            "tune needs a scenario whose sensors are each an [[output]]; `qddc new` lists some to "
            "start from. One with [[state]] is for `qddc run`"
        )
    pids.check(len(scenario.output), scenario.dt)
    scenario, units = scenario.tuned_with(asked), _units(scenario)
    with signals_as_ctrl_c():
        try:
            result = watched(scenario, fresh=fresh)
        except BaseException as error:
            _tell_of_reuse(record_of(error))
            if isinstance(error, KeyboardInterrupt):
                stopped = interrupted(error)
                return replace(stopped, fields={**NO_TUNING, **stopped.fields})
            if not isinstance(error, Refusal):
                raise
            tuning = getattr(error, "tuning", None)
            return tuning_outcome(tuning, target, units, error, rig=scenario)
    # A controller that failed on its own rig is not offered as the result.
    tuning = result.tuning and replace(result.tuning, pid_request=pids)
    tuned = tuning_outcome(
        tuning, target, units, failure=result.reason, rig=scenario, happened=result.happened
    )
    ran = summed_up(result.record, tuned.text)
    return replace(ran, fields={**tuned.fields, **ran.fields})


def _tell_of_reuse(record: Path | None) -> None:
    from qddc_hil.runtime.earlier import reusable_steps

    with suppress(InputError):  # the error that ended the run matters more
        if record is not None and (count := len(reusable_steps(qddc.load_record(record)))):
            note(f"The next attempt uses its first {count:,} samples too.")


def _units(scenario: Scenario | None) -> dict[str, str]:
    return scenario.units() if scenario else {}


def _whole(name: str, text: str) -> list[int]:
    values = numbers(name, text)
    if len(values) != 2 or not all(value.is_integer() for value in values):
        raise InputError(f"{name} takes two whole numbers, such as 2,3; got {text!r}")
    return [int(value) for value in values]
