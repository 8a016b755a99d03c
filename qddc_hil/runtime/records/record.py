"""A run record: its layout on disk, and how to read it."""

from __future__ import annotations

import itertools
import json
import os
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qddc_hil.arrays import Array, checked
from qddc_hil.controllers.controller import Controller
from qddc_hil.controllers.file import load_controller
from qddc_hil.data.channels.channel_json import actuator_from_json, sensor_from_json
from qddc_hil.data.logs.log import Log
from qddc_hil.data.logs.transitions import Transitions
from qddc_hil.data.reading.readers import read_data, read_logs
from qddc_hil.display import Brief, channel_facts
from qddc_hil.drivers.rig import RigInfo
from qddc_hil.errors import InputError
from qddc_hil.runtime.collect import log_of
from qddc_hil.runtime.records.conduct import Conduct
from qddc_hil.runtime.steps import Event, Phase, Step, Verdict

# Version 2 adds measured disturbances. A run with none is still written as version 1.
FORMAT, VERSION = "qddc-run", 2
HEADER, STEPS, EVENTS = "run.json", "steps.bin", "events.jsonl"

# The scalar fields of a Step, in order, each with its code for both struct and NumPy.
SCALARS = {
    "tick": "q",
    "phase": "B",
    "verdict": "B",
    "certified": "?",
    "violation": "?",
    "fault": "?",
    "controller": "i",
    **dict.fromkeys(("time", "compute", "V_min", "V_max", "envelope"), "d"),
}

# What readers rely on in the details of each kind of event.
_DETAILS = {
    "deploy": "rate noise_estimated",
    "plants": "widths",
    "setpoint": "value",
    "end": "certified reason rates noise_estimated "
    "steps uncertified_steps violations overruns swaps",
}


def step_type(n: int, m: int, measured: int = 0) -> np.dtype[np.void]:
    """Return the layout of one step on disk: packed and little-endian."""
    scalars = [(name, f"<{code}") for name, code in SCALARS.items()]
    sizes = {"lo": n, "hi": n, "u": m, "command": m} | ({"measured": measured} if measured else {})
    return np.dtype([*scalars, *((name, "<d", (size,)) for name, size in sizes.items())])


def controller_files(folder: Path, index: int) -> tuple[Path, Path]:
    """Return where a controller and the data that prove it are kept."""
    stem = folder / "controllers" / str(index)
    return stem.with_suffix(".json"), stem.with_suffix(".data.npz")


def log_file(data_file: Path, index: int) -> Path:
    """Return where a controller with integral action keeps its log number ``index``."""
    return data_file.with_suffix(f".{index}.npz") if index else data_file


def data_for(
    controller: Controller, sources: list[Any], reading: Mapping[str, Any]
) -> Transitions | tuple[Log, ...]:
    """Read data in the form that ``controller`` is proven on: logs, for a plant over history."""
    if controller.assumptions.structure is None:
        return read_data(sources, **reading)
    return read_logs(sources, reading).logs


@dataclass(frozen=True, eq=False, repr=False)
class Record(Brief):
    """A run, finished or not.

    ``steps`` is a structured array with the fields of ``Step``, so ``steps["lo"]`` is steps × n.
    ``settings`` holds the seed and the run's options.
    """

    path: Path
    name: str
    started: str
    info: RigInfo
    settings: Mapping[str, Any]
    steps: NDArray[np.void]
    events: tuple[Event, ...]

    def _facts(self) -> dict[str, object]:
        outcome = {key: self.summary[key] for key in ("certified", "reason", "violations")}
        size = {"rows": len(self.steps), **channel_facts(self.info)}
        return {"name": self.name, **outcome, **size, "path": self.path}

    @cached_property
    def controllers(self) -> tuple[Controller, ...]:
        """Every controller deployed, in order; ``steps["controller"]`` indexes them."""
        count = len(self.events_of("deploy"))
        return tuple(load_controller(controller_files(self.path, k)[0]) for k in range(count))

    def data(self, index: int = -1) -> Transitions | tuple[Log, ...] | None:
        """Return the data behind a controller, by default the last; None if there are none.

        Parameters
        ----------
        index : int
            The controller's place in ``controllers``.

        Returns
        -------
        Transitions, tuple of Log, or None
            Logs for a controller with integral action.

        Raises
        ------
        IndexError
            If there is no such controller.
        """
        path = controller_files(self.path, range(len(self.controllers))[index])[1]
        if not path.exists():
            return None
        paths = itertools.takewhile(Path.exists, (log_file(path, k) for k in itertools.count()))
        return data_for(self.controllers[index], list(paths), {})

    @cached_property
    def setpoints(self) -> Array:
        """The setpoint at each step, steps × n. It is NaN where no law runs."""
        index, n = self.steps["controller"], len(self.info.states)
        fixed = [*(law.setup.setpoint for law in self.controllers), np.full(n, np.nan)]
        values: Array = np.array(fixed)[np.where(index < len(fixed), index, -1)]
        moves = self.events_of("setpoint")
        for event, end in zip(moves, [*(move.step for move in moves[1:]), None], strict=False):
            values[event.step : end] = checked("a recorded setpoint", event.details["value"], (n,))
        values[index < 0] = np.nan
        return values

    @property
    def measured(self) -> Array:
        """The value of each disturbance at each step, steps × disturbances."""
        return self.steps["measured"] if self.info.gauges else np.zeros((len(self.steps), 0))

    @property
    def t(self) -> Array:
        """Each step's time in seconds on the rig's clock, from the first."""
        ticks = self.steps["tick"]
        return np.asarray((ticks - ticks[:1]) * self.info.dt, dtype=np.float64)

    @property
    def summary(self) -> dict[str, Any]:
        """The run's outcome. One cut short is not ``complete`` or ``certified``."""
        reason = "the record has no end: the run was killed, or is still going"
        for end in self.events_of("end"):
            if end.step <= len(self.steps):
                stored = {"excesses": 0, "happened": "", **end.details}
                return {**stored, **self._overruled(end), "complete": True}
            reason = f"the record holds only {len(self.steps)} of its {end.step} steps"
        deployed = [event.details for event in self.events_of("deploy")]
        rates = [details["rate"] for details in deployed]
        estimated = any(details["noise_estimated"] for details in deployed)
        return {**self._conduct.summary(rates, estimated, reason), "complete": False}

    @cached_property
    def _conduct(self) -> Conduct:
        """The judgement that the recorder had reached at the last step."""
        conduct = Conduct(self.info, self.settings.get("units", {}))
        events, laws = deque(self.events), iter(self.controllers)
        for index, row in enumerate(self.steps):
            while events and events[0].step <= index:
                if (event := events.popleft()).kind == "deploy":
                    conduct.deploy(next(laws))
                conduct.event(event)
            conduct.step(Step(*row.item()[: len(Step._fields)]))
        return conduct

    def _overruled(self, end: Event) -> dict[str, Any]:
        """The first release called a run certified even if its state had left the region."""
        if end.details["certified"] and self.steps["phase"][-1:].tolist() != [Phase.CONTROL]:
            reason = "the run ended with its state not proven inside the region"
            return {"certified": False, "reason": reason}
        return {}

    def events_of(self, kind: str) -> list[Event]:
        """Return the events of one kind."""
        return [event for event in self.events if event.kind == kind]

    def columns(self) -> dict[str, NDArray[Any]]:
        """Return the steps as flat named columns, ready for ``pandas.DataFrame``."""
        columns = {"t": self.t, **{name: self.steps[name] for name in SCALARS}}
        for name, labels in (("phase", Phase), ("verdict", Verdict)):
            columns[name] = np.array([label.name.lower() for label in labels])[self.steps[name]]
        states, inputs = self.info.states, self.info.inputs
        for field, names in (("lo", states), ("hi", states), ("u", inputs), ("command", inputs)):
            for index, name in enumerate(names):
                columns[f"{name}.{field}"] = self.steps[field][:, index]
        measured = zip(self.info.disturbances, self.measured.T, strict=True)
        columns |= {f"{name}.measured": values for name, values in measured}
        if self.events_of("setpoint"):
            columns |= {f"{name}.setpoint": self.setpoints[:, j] for j, name in enumerate(states)}
        return columns

    def log(self) -> Log:
        """Return the samples as data for ``synthesize``, less those that a recovery dropped, and
        those from shortly before the guard found a broken part.
        """
        dropped = self.events_of("recover")
        sound = (each.details.get("sound") for each in self.events_of("alarm"))
        end = min((step for step in sound if isinstance(step, int)), default=None)
        return self.log_at(slice(dropped[-1].step if dropped else 0, end))

    def log_at(self, chosen: Any) -> Log:
        """Return the ``chosen`` steps as a log, on their true time."""
        late, steps = np.zeros(len(self.steps), dtype=bool), self.steps[chosen]
        for event in self.events_of("late"):
            late[[step for step in event.details["steps"] if step < len(late)]] = True
        u = np.hstack([steps["u"], self.measured[chosen]])
        return log_of(self.info, steps["tick"], steps["lo"], steps["hi"], u, late[chosen])


def _event(line: bytes) -> Event:
    event = Event(**json.loads(line))
    if not isinstance(event.step, int) or not isinstance(event.details, dict):
        raise ValueError(f"{EVENTS} holds a line that is no event")
    if missing := set(_DETAILS.get(event.kind, "").split()) - event.details.keys():
        raise ValueError(f"the {event.kind} event in {EVENTS} lacks {min(missing)!r}")
    return event


def load_record(path: str | os.PathLike[str]) -> Record:
    """Open the run record in the folder ``path``. A half-written last step or event is left out.

    ``pandas.DataFrame(load_record(path).columns())`` gives a table of the steps.

    Parameters
    ----------
    path : path-like
        The run's folder.

    Returns
    -------
    Record
        With ``steps``, ``events``, ``controllers`` and ``summary``.

    Raises
    ------
    InputError
        If the folder holds no record, a damaged one, or one of a newer version.

    Examples
    --------
    >>> import qddc_hil as qddc
    >>> A, B = [[1.1]], [[1.0]]
    >>> info = qddc.RigInfo(dt=0.1, sensors=(qddc.RoundedSensor(),), actuators=(qddc.Actuator(),))
    >>> with qddc.SimulatedRig(qddc.LinearPlant(A, B, start=1.0), info) as rig:
    ...     result = qddc.run_loop(rig, qddc.synthesize((A, B), rho=0.8), steps=20)
    >>> qddc.load_record(result.path).steps["lo"].shape
    (20, 1)
    """
    folder = Path(path)
    folder = folder.parent if folder.name == HEADER else folder
    if not (folder / HEADER).is_file():
        raise InputError(f"{folder} is not a run record: that is a folder with a {HEADER} in it")
    try:
        header = json.loads((folder / HEADER).read_text("utf-8"))
        if header["format"] != FORMAT:
            raise InputError(f"{folder / HEADER} is not the header of a run record")
        if header["version"] not in (1, VERSION):
            raise InputError(
                f"{folder} is a run record of version {header['version']}, and this qddc-hil "
                f"reads up to version {VERSION}: upgrade it"
            )
        rig = header["rig"]
        rig["sensors"] = tuple(map(sensor_from_json, rig["sensors"]))
        rig["actuators"] = tuple(map(actuator_from_json, rig["actuators"]))
        rig["gauges"] = tuple(map(sensor_from_json, rig.get("gauges", ())))
        info = RigInfo(**rig)
        layout = step_type(len(info.states), len(info.inputs), len(info.gauges))
        whole = (folder / STEPS).stat().st_size // layout.itemsize
        steps = np.fromfile(folder / STEPS, layout, whole)
        # Events last: in a run that is still going, they then cover every step that was read.
        lines = (folder / EVENTS).read_bytes().split(b"\n")[:-1]
        events = tuple(map(_event, lines))
        if (steps["phase"] >= len(Phase)).any() or (steps["verdict"] >= len(Verdict)).any():
            raise ValueError(f"{STEPS} holds an unknown phase or verdict")
        if steps["controller"].max(initial=-1) >= sum(event.kind == "deploy" for event in events):
            raise ValueError(f"{STEPS} names a controller that {EVENTS} does not")
        name, started, settings = header["name"], header["started"], header["settings"]
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"the run record {folder} is damaged: {error}") from None
    return Record(folder, name, started, info, settings, steps, events)
