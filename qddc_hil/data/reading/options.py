"""The options that say how data are read, checked and kept as JSON values."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from qddc_hil.arrays import Array, checked, checked_flag
from qddc_hil.data.reading.stamps import DATE_ORDERS
from qddc_hil.errors import InputError
from qddc_hil.options import either, option

Reading = Mapping[str, Any]

# What ``change_only`` is kept as where it was not given, and some log was found to be so.
DETECTED = "auto"

# The name of an input that has no column of its own name.
UNNAMED_INPUT = "input"

_LONGEST_LAG = 1  # in samples: a family has members at both ends of a lag, and none between
_COLUMNS = ("states", "inputs", "disturbances")
_FOR_TIME_LOGS = ("resolution", "saturation", "time", "date_order", "step")
_KINDS: dict[str, Any] = {
    **dict.fromkeys(("time", "encoding", "decimal", "date_order"), str),
    **dict.fromkeys((*_COLUMNS, "span", "step"), list),
    **dict.fromkeys(("resolution", "saturation", "before", "lag"), list | float | int),
    **dict.fromkeys(("dt", "jitter"), float | int),
    "stride": int,
}


def checked_options(options: Reading) -> dict[str, Any]:
    """Return the options that were given, as JSON values."""
    reading = {key: value for key, value in options.items() if value is not None}
    for key, value in reading.items():
        if key in _COLUMNS and isinstance(value, str | tuple):
            reading[key] = value.split(",") if isinstance(value, str) else list(value)
        elif key in ("resolution", "before"):
            reading[key] = checked(key, value).tolist()
        elif key == "lag":
            reading[key] = _checked_lags(value)
        elif key == "saturation":
            reading[key] = _open_ended(checked(key, value, allow_inf=True, allow_nan=True))
        elif key == "span":
            reading[key] = _checked_spans(value)
        elif key == "step":
            reading[key] = _checked_steps(value)
        elif isinstance(value, np.generic):
            reading[key] = value.item()
        if key == "change_only" and isinstance(value, str) and value == DETECTED:
            continue
        if key in ("delay", "change_only", "duty"):
            reading[key] = checked_flag(key, value)
        elif isinstance(value, bool) or not isinstance(reading[key], _KINDS.get(key, ())):
            raise InputError(f"the reading option {key} cannot be {value!r}")
    if "step" in reading and len(reading.setdefault("inputs", [UNNAMED_INPUT])) > 1:
        raise InputError(f"{option('step')} describes one input, but several are named")
    for key in reading.keys() & _COLUMNS:
        reading[key] = [str(n) if type(n) is int else n for n in reading[key]]
        if not reading[key] or not all(isinstance(n, str) and n.strip() for n in reading[key]):
            raise InputError(f"{key} must be a list of column names; got {reading[key]!r}")
    for key, choices in (("decimal", (".", ",")), ("date_order", DATE_ORDERS)):
        if reading.get(key, choices[0]) not in choices:
            raise InputError(f"{key} must be one of {' '.join(choices)}; got {reading[key]!r}")
    if not 0 < reading.get("dt", 1) < 1e300:
        raise InputError(f"dt must be a positive number of seconds; got {reading['dt']}")
    return reading


def check_unused(reading: Reading, stored_reading: Reading) -> None:
    """Refuse the options for plain readings, where the data state their own intervals."""
    unused = (*_FOR_TIME_LOGS, "change_only") if reading.get("change_only") else _FOR_TIME_LOGS
    for key in unused:
        if key in reading and reading[key] != stored_reading.get(key):
            raise InputError(
                f"{option(key)} applies to a time log of plain readings, read with "
                f"{option('states')} and {option('inputs')}; these data state their own intervals"
            )


def log_hint() -> str:
    """Return the advice for a file that was read as a table of transitions, and is none."""
    return (
        f". If this is a time log, name its columns with {option('states')} and {option('inputs')}"
    )


def step_hint() -> str:
    """Return the advice for a log that lacks its input."""
    example = either(command=option("step", "0:100@20"), python=option("step", (0, 100, 20)))
    return f"say what its step was: {example} is from 0 to 100, 20 s after the first row"


def with_infinities(name: str, pairs: Any) -> Array:
    """Return pairs (low, high) as numbers, with an open end infinite."""
    ends = checked(name, pairs, allow_inf=True, allow_nan=True)
    if ends.shape[-1:] != (2,):
        return ends
    return np.where(np.isnan(ends), (-np.inf, np.inf), ends)


def _open_ended(ends: Array) -> Any:
    """JSON has no infinity, so None stands for an open end."""
    values = ends.astype(object)
    values[~np.isfinite(ends)] = None
    return values.tolist()


def _checked_lags(value: Any) -> Any:
    lags = checked("lag", value)
    if not ((lags >= 0) & (lags <= _LONGEST_LAG)).all():
        raise InputError(f"lag is from 0 to {_LONGEST_LAG} samples; got {value!r}")
    return lags.tolist()


def _checked_steps(value: Any) -> Any:
    steps = np.atleast_2d(checked("step", value))
    if steps.shape[1:] != (3,) or not len(steps):
        raise InputError(f"step takes (from, to, seconds), or several of those; got {value!r}")
    level, latest = steps[0, 0], -np.inf
    for before, after, at in steps.tolist():
        if at < 0 or at <= latest:
            raise InputError(
                f"the times of {option('step')} count up from the log's first row; got {at:g} s"
            )
        if before == after:
            raise InputError(f"the step at {at:g} s goes from {before:g} to the same value")
        if before != level:
            raise InputError(
                f"the step at {at:g} s starts from {before:g}, but the one before ends at {level:g}"
            )
        level, latest = after, at
    return steps.tolist()


def _checked_spans(value: Any) -> Any:
    spans = np.atleast_2d(with_infinities("span", value))
    if spans.shape[1:] != (2,) or not len(spans):
        raise InputError(f"span takes a pair (from, to) of seconds, or several; got {value!r}")
    for start, end in spans.tolist():
        if not start < end:
            raise InputError(f"a span must end after it starts; got {start:g}:{end:g}")
    return _open_ended(spans)
