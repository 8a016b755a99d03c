"""The data of earlier experiments on a rig, which a new one adds to."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qddc_hil.data.logs.log import Log
from qddc_hil.data.logs.series import Series
from qddc_hil.drivers.rig import RigInfo
from qddc_hil.errors import InputError
from qddc_hil.runtime.records.record import HEADER, Record, load_record
from qddc_hil.runtime.steps import Phase
from qddc_hil.synthesis.history.windows import Windows

# So many of the latest attempts are used, if each has that many samples.
_MOST_ATTEMPTS = 6
_SHORTEST = 60
# Two logs are of one plant if a model of both misses each by under this many times its own.
_SAME = 1.5


def earlier_logs(rig_key: str, info: RigInfo) -> tuple[Log, ...]:
    """Return the latest experiments under runs/ on the rig that has this key, the newest first."""
    logs: list[Log] = []
    names: dict[str, Any] = {"states": info.states, "sensors": info.sensors}
    names |= {"inputs": info.inputs + info.disturbances, "disturbances": info.disturbances}
    headers = sorted(Path("runs").glob(f"*/{HEADER}"), key=lambda path: -path.stat().st_mtime)
    for header in headers:
        with suppress(InputError, OSError):
            if len(logs) < _MOST_ATTEMPTS and rig_key.encode() in header.read_bytes():
                record = load_record(header)
                if len(steps := reusable_steps(record)):
                    logs.append(replace(record.log_at(steps), **names))
    return tuple(logs)


def reusable_steps(record: Record) -> NDArray[np.intp]:
    """Return the steps of a run's experiment that a later one may use.

    However a run was stopped, a sensor may have failed some time before. So unless it ended
    certified, those are only the steps that its experiment had found to be sound.
    """
    steps = np.flatnonzero(record.steps["phase"] == Phase.COLLECT)
    if not record.summary["certified"]:
        found = [event.details.get("sound", 0) for event in record.events_of("experiment")]
        steps = steps[: max(found, default=0)]
    return steps if len(steps) >= _SHORTEST else steps[:0]


def same_plant(log: Log, earlier: Sequence[Log]) -> bool:
    """Say whether one model explains ``log`` and the ``earlier`` ones about as well as two."""
    stride = max(min(len(log), sum(map(len, earlier))) // 80, 1)
    squares = []
    for logs in ([log], earlier, [log, *earlier]):
        series = Series.of(logs, late=False, bridge=True)
        table = Windows(replace(series, u=series.causes), stride).table((2, 3), stride > 1)
        if table.steps < 2 * table.columns.shape[-1]:
            return False
        columns, targets = table.columns[table.valid], table.targets[table.valid]
        residuals = targets - columns @ np.linalg.lstsq(columns, targets)[0]
        squares.append(np.square(residuals).sum(axis=0) / table.valid.shape[1])
    return bool((squares[2] <= _SAME * (squares[0] + squares[1]) + 1e-300).all())
