"""Pass a record's samples through the monitor again."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import cast

import numpy as np
from numpy.typing import NDArray

from qddc_hil.arrays import Array, checked
from qddc_hil.controllers.controller import Controller
from qddc_hil.data.logs.transitions import Transitions
from qddc_hil.display import Brief
from qddc_hil.drivers.rig import Progress, Sample
from qddc_hil.errors import InputError
from qddc_hil.runtime.deployment import check_match, plants_behind
from qddc_hil.runtime.kinds import kind_of
from qddc_hil.runtime.records.record import Record, load_record
from qddc_hil.runtime.run_options import RunOptions
from qddc_hil.runtime.steps import Event, Phase
from qddc_hil.synthesis.kernel.sets.plant_set import PlantSet


@dataclass(frozen=True, eq=False, repr=False)
class Replay(Brief):
    """Each step's verdict and certified flag as found now, and where the record differs."""

    verdict: NDArray[np.uint8]
    certified: NDArray[np.bool_]
    differences: NDArray[np.intp]

    def _facts(self) -> dict[str, object]:
        counts = {"steps": len(self.verdict), "certified": int(self.certified.sum())}
        return {**counts, "differences": len(self.differences)}


def replay(run: Record | str | os.PathLike[str]) -> Replay:
    """Judge every step of a run again, from its samples, its controllers and their data.

    Parameters
    ----------
    run : Record or path-like
        A record, or its folder.

    Returns
    -------
    Replay
        ``verdict`` and ``certified``, each of shape (steps,), and the rows at which the record says
        otherwise, as ``differences``.

    Raises
    ------
    InputError
        If the record is damaged.

    Examples
    --------
    >>> import qddc_hil as qddc
    >>> A, B = [[1.1]], [[1.0]]
    >>> info = qddc.RigInfo(dt=0.1, sensors=(qddc.RoundedSensor(),), actuators=(qddc.Actuator(),))
    >>> with qddc.SimulatedRig(qddc.LinearPlant(A, B, start=1.0), info) as rig:
    ...     result = qddc.run_loop(rig, qddc.synthesize((A, B), rho=0.8), steps=20)
    >>> qddc.replay(result.path)
    <Replay: steps 20; certified 20; differences 0>
    """
    record = run if isinstance(run, Record) else load_record(run)
    steps, info = record.steps, record.info
    try:
        options = RunOptions(**{"guard": False} | record.settings["run"])  # earlier runs had none
        board = record.settings["loop"] == "board"
    except (KeyError, TypeError, InputError):
        raise InputError(f"the run record {record.path} has damaged settings") from None
    first_release = "monitor" not in record.settings
    contradictions = {event.step: event.message for event in record.events_of("contradiction")}
    told = {event.step: event for event in record.events_of("board")}
    starts = {event.step: event.details.get("input", ()) for event in record.events_of("start")}
    verdicts, certified = np.zeros(len(steps), np.uint8), np.zeros(len(steps), np.bool_)
    monitor, in_force = None, -1
    setpoints, measured = record.setpoints, record.measured
    numbers = steps["controller"].tolist()
    for row in np.flatnonzero(steps["controller"] >= 0).tolist():
        step = steps[row]
        successor: tuple[Controller, PlantSet | None] | None = None
        if numbers[row] != in_force:
            in_force = numbers[row]
            controller = record.controllers[in_force]
            check_match(controller, info, board)
            successor = controller, None
            if isinstance(data := record.data(in_force), Transitions):
                successor = controller, plants_behind(controller, data)
            if monitor is None or numbers[row - 1] < 0:
                judge = kind_of(controller).monitor(board)
                monitor = judge(controller, successor[1], options, board, first_release)
                successor = None
        assert monitor is not None
        if row in contradictions:
            monitor.contradict(contradictions[row])
        monitor.aim(setpoints[row])
        if row in starts:
            monitor.start = checked("a recorded start", starts[row], step["u"].shape)
        applied = step["u"] if board or info.delay else None
        fault = "the rig reported a fault" if step["fault"] else ""
        progress = _progress(told[row], setpoints[row]) if row in told else None
        readings = int(step["tick"]), step["lo"], step["hi"]
        monitor.see(Sample(*readings, applied, fault, 0, progress, measured=measured[row]))
        if successor is not None:
            monitor.swap(*successor)
        monitor.judge()
        verdicts[row] = monitor.verdict
        if step["phase"] != Phase.SAFE:
            certified[row] = monitor.answered(step["u"], None if board else step["command"])
    differing = (verdicts != steps["verdict"]) | (certified != steps["certified"])
    return Replay(verdicts, certified, np.flatnonzero(differing))


def _progress(event: Event, setpoint: Array) -> Progress:
    """Return what a board said of its law, where the monitor could not foresee it."""
    phase, told = event.details.get("phase"), []
    for key, each in {"memory": 2, "pushed": 1, "drives": 1}.items():
        words = event.details.get(key, [])
        sized = isinstance(words, list) and len(words) in (0, each * len(setpoint))
        if not (sized and all(isinstance(word, int) and word >= 0 for word in [phase, *words])):
            raise InputError(f"the run record has a damaged board event at step {event.step}")
        told.append(tuple(words))
    return Progress(cast(int, phase), setpoint, *told)
